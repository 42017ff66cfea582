// Exchanges of rows and columns, which may differ from lane to lane.
#pragma once

#include "kernels/matrix.h"

namespace fullqr::FULLQR_TARGET {

template <class E>
FULLQR_FN PlaceOf<E> place(Index i) {
  if constexpr (has_lanes<E>) {
    return constant<RealOf<E>>(static_cast<double>(i));
  } else {
    return static_cast<PlaceOf<E>>(i);
  }
}

// Exchanges column j with the column `other`, which is no earlier one. With `rows`, the same for
// rows.
template <class Team, class E, class Place>
FULLQR_OUTLINED void exchange(Team& team, Matrix<E> A, Index j, Place other, bool rows = false) {
  const Index length = rows ? A.cols : A.rows;
  const Index along = rows ? A.stride : 1, across = rows ? 1 : A.stride;
  const auto with = [&](Index l, auto chosen) {
    E *const x = A.data + j * across, *const y = A.data + l * across;
    team.each(length, 1, [=](Index i, Index) {
      const E old = x[i * along];
      x[i * along] = select(chosen, y[i * along], old);
      y[i * along] = select(chosen, old, y[i * along]);
    });
  };
  if constexpr (has_lanes<E>) {
    for (Index l = j + 1; l < (rows ? A.rows : A.cols); ++l) {
      if (const auto chosen = other == place<E>(l); any(chosen)) with(l, chosen);
    }
  } else if (other != place<E>(j)) {
    with(other, true);
  }
}

// A permutation, as the exchanges of each j in turn with others[j].
template <class Team>
struct Exchanges {
  using E = typename Team::Element;
  Matrix<PlaceOf<E>> others;

  FULLQR_FN void on_rows(Team& team, Matrix<E> A) const {
    for (Index j = 0; j < others.rows; ++j) exchange(team, A, j, others[j], true);
  }
  FULLQR_FN void undo_on_rows(Team& team, Matrix<E> A) const {
    for (Index j = others.rows - 1; j >= 0; --j) exchange(team, A, j, others[j], true);
  }
  FULLQR_FN void on_columns(Team& team, Matrix<E> A) const {
    for (Index j = 0; j < others.rows; ++j) exchange(team, A, j, others[j]);
  }
  FULLQR_FN void undo_on_columns(Team& team, Matrix<E> A) const {
    for (Index j = others.rows - 1; j >= 0; --j) exchange(team, A, j, others[j]);
  }
};

}  // namespace fullqr::FULLQR_TARGET
