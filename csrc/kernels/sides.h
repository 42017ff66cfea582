// Moves right-hand sides between operands and workspace, some columns at a time.
#pragma once

#include "kernels/householder.h"

namespace fullqr::FULLQR_TARGET {

// Fills C with the columns of an input from `first` on, and with zeros where that is absent.
template <class Team, class E>
FULLQR_FN void take_sides(Team& team, Matrix<E> C, View<E> source, Index first) {
  const Index rows = source.data ? source.rows : 0;
  if (rows) team.copy(C.block(0, 0, rows, C.cols), source.block(0, first, rows, C.cols));
  if (rows < C.rows) fill(team, C.block(rows, 0, C.rows - rows, C.cols), 0);
}

template <class Team, class Output, class E>
FULLQR_FN void give_sides(Team& team, const Output& port, Matrix<E> C, Index first) {
  if (port) team.copy(team.target(port).columns(first, C.cols), C.view());
}

// Writes the squared norms of C's columns to a row, from `first` on.
template <class Team, class E>
FULLQR_FN void give_squares(Team& team, Matrix<E> row, Matrix<E> C, Index first) {
  for (Index j = 0; j < C.cols; ++j) {
    const auto sum = team.sum_squares(C.column(j), constant<RealOf<E>>(1));
    team.each(1, 1, [=](Index, Index) { row(0, first + j) = from_real<E>(sum); });
  }
}

template <class Team, class... Outputs>
FULLQR_FN void flush_present(Team& team, const Outputs&... ports) {
  ((ports ? team.flush(ports) : void()), ...);
}

// Writes a comparison to a 1 x 1 output, as 1 or 0.
template <class Team, class Output, class Mask>
FULLQR_FN void write_flag(Team& team, const Output& port, Mask mask) {
  using E = typename Team::Element;
  const Matrix<E> flag = team.target(port);
  team.each(1, 1, [=](Index, Index) { flag[0] = select(mask, constant<E>(1), E{}); });
  team.flush(port);
}

}  // namespace fullqr::FULLQR_TARGET
