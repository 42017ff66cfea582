// The exponential, sine and cosine of vectors, to about one unit in the last place.
#pragma once

#include <array>

#include "cpu/vector.h"

namespace fullqr::FULLQR_TARGET {

// 1 / i!
constexpr std::array<double, 18> taylor_coefficients = [] {
  std::array<double, 18> values{1};
  for (std::size_t i = 1; i < values.size(); ++i) values[i] = values[i - 1] / i;
  return values;
}();

// The sum of x^j / (First + j Step)! over Terms values of j.
template <int First, int Step, int Terms, class V>
FULLQR_INLINE V taylor(V x) {
  constexpr double coefficient = taylor_coefficients[First];
  if constexpr (Terms == 1) {
    return constant<V>(coefficient);
  } else {
    return constant<V>(coefficient) + x * taylor<First + Step, Step, Terms - 1>(x);
  }
}

// Adding this rounds a number of moderate size to an integer, which then sits in the low bits.
template <class V>
constexpr double rounding_shift = is_single<V> ? 0x1.8p23 : 0x1.8p52;

// Results below 8 times the least normal number are flushed to zero.
template <class V>
FULLQR_INLINE V vector_exp(V x) {
  using Bits = Mask<ScalarOf<V>>;
  constexpr bool single = is_single<V>;
  const V low = constant<V>(single ? -85.25 : -706.3), high = constant<V>(single ? 89 : 710);
  const V shift = constant<V>(rounding_shift<V>), clamped = min(max(x, low), high);
  const V n = (clamped * constant<V>(1.4426950408889634) + shift) - shift;
  // log 2 in two parts, the first so short that its product with n is exact.
  const V r = (clamped - n * constant<V>(single ? 0.693359375 : 0.6931471803691238)) -
              n * constant<V>(single ? -2.1219444005469057e-4 : 1.9082149292705877e-10);
  // 2^(n - 1), so that the largest n stays in range.
  const V biased = n + constant<V>(rounding_shift<V> + (single ? 126 : 1022));
  const Bits field = reinterpret_cast<Bits>(biased) & (single ? 0xff : 0x7ff);
  const V power = reinterpret_cast<V>(field << (single ? 23 : 52));
  // Even and odd terms apart, which halves the chain of dependent operations.
  constexpr int terms = single ? 4 : 7;
  const V tail = r * r * (taylor<2, 2, terms - 1>(r * r) + r * taylor<3, 2, terms - 1>(r * r));
  return select(x < low, V{}, (constant<V>(2) + constant<V>(2) * (r + tail)) * power);
}

template <class V>
struct Phase {
  V cosine, sine;
};

template <class V>
FULLQR_INLINE Phase<V> vector_phase(V x) {
  constexpr bool single = is_single<V>;
  const V shift = constant<V>(rounding_shift<V>);
  const V shifted = x * constant<V>(0.6366197723675814) + shift, n = shifted - shift;
  // pi / 2 in three parts. The products with n are exact up to the limit below.
  const V r = ((x - n * constant<V>(single ? 1.5703125 : 1.5707963267341256)) -
               n * constant<V>(single ? 4.837512969970703e-4 : 6.077100506303966e-11)) -
              n * constant<V>(single ? 7.549789954891882e-8 : 2.0222662487959506e-21);
  constexpr int terms = single ? 5 : 9;
  const V cosine = taylor<0, 2, terms>(-r * r), sine = r * taylor<1, 2, terms>(-r * r);
  const auto quadrant = reinterpret_cast<Mask<ScalarOf<V>>>(shifted);
  const auto odd = (quadrant & 1) != 0, opposite = (quadrant & 2) != 0;
  const V c = select(odd, -sine, cosine), s = select(odd, cosine, sine);
  Phase<V> phase{select(opposite, -c, c), select(opposite, -s, s)};
  const auto large = abs(x) > constant<V>(single ? 0x1p13 : 0x1p20);
  if (any(large)) {
    for (int i = 0; i < width<V>; ++i) {
      if (!large[i]) continue;
      phase.cosine[i] = std::cos(x[i]);
      phase.sine[i] = std::sin(x[i]);
    }
  }
  return phase;
}

}  // namespace fullqr::FULLQR_TARGET
