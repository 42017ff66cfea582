// Two vectors that act as one of twice the width. For tiny matrices that halves the cost of running
// the loops, and gives the core a second chain of roots and divisions to work on. Kernels compiled
// for each fixed size gain no more than this, since they wait for that chain.
#pragma once

#include "cpu/vector.h"

namespace fullqr::FULLQR_TARGET {

template <class V>
struct Twin {
  V low, high;
};

#define FULLQR_TWIN_OPERATOR(op)                           \
  template <class V>                                       \
  FULLQR_INLINE auto operator op(Twin<V> x, Twin<V> y) {   \
    using Result = decltype(x.low op y.low);               \
    return Twin<Result>{x.low op y.low, x.high op y.high}; \
  }
// clang-format off
FULLQR_TWIN_OPERATOR(+) FULLQR_TWIN_OPERATOR(-) FULLQR_TWIN_OPERATOR(*) FULLQR_TWIN_OPERATOR(/)
FULLQR_TWIN_OPERATOR(<) FULLQR_TWIN_OPERATOR(<=) FULLQR_TWIN_OPERATOR(>) FULLQR_TWIN_OPERATOR(==)
FULLQR_TWIN_OPERATOR(!=) FULLQR_TWIN_OPERATOR(&) FULLQR_TWIN_OPERATOR(|)
#undef FULLQR_TWIN_OPERATOR

template <class V> FULLQR_INLINE Twin<V> operator-(Twin<V> x) { return {-x.low, -x.high}; }
template <class V> FULLQR_INLINE Twin<V> operator!(Twin<V> x) { return {!x.low, !x.high}; }
template <class V> FULLQR_INLINE Twin<V> operator-(ScalarOf<V> x, Twin<V> y) { return {x - y.low, x - y.high}; }
template <class V> FULLQR_INLINE void operator+=(Twin<V>& x, Twin<V> y) { x = x + y; }
template <class V> FULLQR_INLINE Twin<V> max(Twin<V> x, Twin<V> y) { return {max(x.low, y.low), max(x.high, y.high)}; }
// clang-format on

template <class V>
FULLQR_INLINE Twin<V> min(Twin<V> x, Twin<V> y) {
  return {min(x.low, y.low), min(x.high, y.high)};
}

template <class V>
struct Arithmetic<Twin<V>> {
  using Half = Arithmetic<V>;
  using Scalar = typename Half::Scalar;

  static FULLQR_INLINE Twin<V> sqrt(Twin<V> x) { return {Half::sqrt(x.low), Half::sqrt(x.high)}; }
  static FULLQR_INLINE Twin<V> copysign(Twin<V> x, Twin<V> sign) {
    return {Half::copysign(x.low, sign.low), Half::copysign(x.high, sign.high)};
  }
  template <class X>
  static FULLQR_INLINE X select(Twin<V> mask, X x, X y) {
    return {Half::select(mask.low, x.low, y.low), Half::select(mask.high, x.high, y.high)};
  }
  static FULLQR_INLINE bool any(Twin<V> mask) { return Half::any(mask.low | mask.high); }
};

}  // namespace fullqr::FULLQR_TARGET
