// The transcendental functions of fitting, for scalars. cpu/elementary.h has them for vectors.
#pragma once

#include "kernels/number.h"

namespace fullqr::FULLQR_TARGET {

template <class V>
struct Functions {
  static FULLQR_FN V exp(V x) { return std::exp(x); }
  static FULLQR_FN V log(V x) { return std::log(x); }
  static FULLQR_FN V cos(V x) { return std::cos(x); }
  static FULLQR_FN V sin(V x) { return std::sin(x); }

  // A function of the C library, for each scalar.
  template <class F>
  static FULLQR_FN V each(F f, V x, V y) {
    return f(x, y);
  }
};

// The logarithm of the rounded sum, corrected to first order for that rounding.
template <class V>
FULLQR_FN V log_of_1_plus(V x) {
  const V sum = constant<V>(1) + x, correction = (x - (sum - constant<V>(1))) / sum;
  return Functions<V>::log(sum) + select(correction == correction, correction, V{});
}

}  // namespace fullqr::FULLQR_TARGET
