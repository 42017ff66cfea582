// Adds what fit/team.h describes to either CPU team.
#pragma once

#include "cpu/column_team.h"
#include "cpu/elementary.h"
#include "cpu/lane_team.h"

namespace fullqr::FULLQR_TARGET {

template <class Base, class Packs>
class FitTeam : public Base {
  using E = typename Packs::Element;
  using Pack = typename Packs::Pack;

  struct Cursor {
    Index row;

    FULLQR_INLINE Pack operator()(const E* column, Index step = 1) const {
      return Packs::get(column + row * step);
    }
    FULLQR_INLINE void put(E* column, Pack x) const { Packs::put(column + row, x); }
  };

 public:
  using Base::Base;
  static constexpr Index pack = Packs::rows;

  template <class F>
  __attribute__((flatten)) void sweep(Index m, F f) const {
    this->pace_.spend(m);
    for (Index i = 0; i < m; i += pack) f(Cursor{i});
  }

  template <class F>
  __attribute__((flatten)) E sum(Index m, F f) const {
    const Index whole = m - m % pack;
    Pack total{};
    for (Index start = 0; start < whole; start += summation_run * pack) {
      const Index end = min(whole, start + summation_run * pack);
      Pack part{};
      for (Index i = start; i < end; i += pack) part += f(Cursor{i});
      total += part;
    }
    if constexpr (pack > 1) {
      const auto rest = lanes_between<E>(0, static_cast<int>(m - whole));
      if (whole < m) total += select(rest, f(Cursor{whole}), Pack{});
    }
    return Packs::total(total);
  }

  static FULLQR_INLINE E inner(const ScalarOf<E>* row, const E* x, Index n) {
    const auto term = [=](Index j, int count) FULLQR_LAMBDA {
      if constexpr (std::is_arithmetic_v<E>) {
        return load(row + j, count) * load(x + j, count);
      } else {
        return row[j] * x[j];
      }
    };
    constexpr int ways = 4;  // sums that do not wait for each other
    Pack sums[ways] = {};
    Index j = 0;
    for (; j + ways * pack <= n; j += ways * pack) {
      FULLQR_UNROLL
      for (int l = 0; l < ways; ++l) sums[l] += term(j + l * pack, pack);
    }
    for (; j < n; j += pack) sums[0] += term(j, static_cast<int>(min(pack, n - j)));
    return Packs::total((sums[0] + sums[1]) + (sums[2] + sums[3]));
  }
};

// A fit in each lane, and one fit with vectors along its points.
template <class T>
using LaneFitTeam = FitTeam<LaneTeam<T>, LanePacks<T>>;
template <class T>
using ColumnFitTeam = FitTeam<ColumnTeam<T>, ColumnPacks<T>>;

}  // namespace fullqr::FULLQR_TARGET
