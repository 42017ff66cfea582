// The two ways to fill a vector. A pack is what one register (two, if complex) holds of a column.
#pragma once

#include <cstdint>

#include "cpu/twin.h"

namespace fullqr::FULLQR_TARGET {

struct AllLanes {};

template <class P>
FULLQR_INLINE P select(AllLanes, P x, P) {
  return x;
}

// One matrix per lane: an element is a vector already, and a pack is one row.
template <class S, int Ways = 1>
struct LanePacks {
  using Element = std::conditional_t<Ways == 1, VectorOf<S>, Twin<VectorOf<S>>>;
  using Pack = Element;
  static constexpr int rows = 1;

  static FULLQR_INLINE Pack get(const Element* p, int = 1) { return *p; }
  static FULLQR_INLINE void put(Element* p, Pack x, int = 1) { *p = x; }
  template <class P>
  static FULLQR_INLINE P total(P x) {
    return x;
  }
  template <class F>
  static FULLQR_INLINE void sweep(const Element*, Index n, F f) {
    for (Index i = 0; i < n; ++i) f(i, AllLanes{});
  }
};

// One matrix: a pack is consecutive rows.
template <class S>
struct ColumnPacks {
  using Element = S;
  using Pack = VectorOf<S>;
  static constexpr int rows = width<S>;

  static FULLQR_INLINE Pack get(const S* p, int count = rows) { return load(p, count); }
  static FULLQR_INLINE void put(S* p, Pack x, int count = rows) { store(p, x, count); }
  template <class P>
  static FULLQR_INLINE auto total(P x) {
    return sum_lanes(x);
  }

  // Calls f(offset, mask) for the aligned packs that cover column[0, n). Workspace columns are
  // padded to whole vectors, so the lanes outside the mask may be read and written back.
  template <class F>
  static FULLQR_INLINE void sweep(const S* column, Index n, F f) {
    using T = RealOf<S>;
    const auto address = reinterpret_cast<std::uintptr_t>(column);
    const int skip = static_cast<int>(address / sizeof(S) % rows);
    Index i = -skip;
    if (skip) {
      f(i, lanes_between<T>(skip, static_cast<int>(min<Index>(skip + n, rows))));
      i += rows;
    }
    for (; i + rows <= n; i += rows) f(i, AllLanes{});
    if (i < n) f(i, lanes_between<T>(0, static_cast<int>(n - i)));
  }
};

// Calls f with min(n, Most) as a compile-time constant, for n > 0.
template <int Most, class F>
FULLQR_INLINE void with_size(Index n, F f) {
  if constexpr (Most > 1) {
    if (n < Most) return with_size<Most - 1>(n, f);
  }
  f(std::integral_constant<int, Most>{});
}

}  // namespace fullqr::FULLQR_TARGET
