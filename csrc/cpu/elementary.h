// The exponential, logarithm, sine and cosine of vectors, to about one unit in the last place.
#pragma once

#include <array>

#include "cpu/vector.h"
#include "fit/functions.h"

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

// log 2 in two parts, the first so short that its product with an exponent is exact.
template <class V>
FULLQR_INLINE V log2_head() {
  return constant<V>(is_single<V> ? 0.693359375 : 0.6931471803691238);
}
template <class V>
FULLQR_INLINE V log2_tail() {
  return constant<V>(is_single<V> ? -2.1219444005469057e-4 : 1.9082149292705877e-10);
}

// Results below 8 times the least normal number are flushed to zero.
template <class V>
FULLQR_INLINE V vector_exp(V x) {
  using Bits = Mask<ScalarOf<V>>;
  constexpr bool single = is_single<V>;
  const V low = constant<V>(single ? -85.25 : -706.3), high = constant<V>(single ? 89 : 710);
  const V shift = constant<V>(rounding_shift<V>), clamped = min(max(x, low), high);
  const V n = (clamped * constant<V>(1.4426950408889634) + shift) - shift;
  const V r = (clamped - n * log2_head<V>()) - n * log2_tail<V>();
  // 2^(n - 1), so that the largest n stays in range.
  const V biased = n + constant<V>(rounding_shift<V> + (single ? 126 : 1022));
  const Bits field = reinterpret_cast<Bits>(biased) & (single ? 0xff : 0x7ff);
  const V power = reinterpret_cast<V>(field << (single ? 23 : 52));
  // Even and odd terms apart, which halves the chain of dependent operations.
  constexpr int terms = single ? 4 : 7;
  const V tail = r * r * (taylor<2, 2, terms - 1>(r * r) + r * taylor<3, 2, terms - 1>(r * r));
  return select(x < low, V{}, (constant<V>(2) + constant<V>(2) * (r + tail)) * power);
}

// The sum of x^j / (First + 2 j) over Terms values of j.
template <int First, int Terms, class V>
FULLQR_INLINE V odd_series(V x) {
  if constexpr (Terms == 1) {
    return constant<V>(1.0 / First);
  } else {
    return constant<V>(1.0 / First) + x * odd_series<First + 2, Terms - 1>(x);
  }
}

// With x = 2^n (1 + f) and s = f / (2 + f), the logarithm is n log 2 + 2 atanh(s).
template <class V>
FULLQR_INLINE V vector_log(V x) {
  using Bits = Mask<ScalarOf<V>>;
  constexpr bool single = is_single<V>;
  constexpr int digits = single ? 23 : 52;
  const V one = constant<V>(1), shift = constant<V>(rounding_shift<V>);
  const auto subnormal = x < constant<V>(tiny<V>);
  const Bits bits = reinterpret_cast<Bits>(select(subnormal, x * constant<V>(1 / epsilon<V>), x));
  const Bits exponent_field = reinterpret_cast<Bits>(constant<V>(INFINITY));
  const V mantissa = reinterpret_cast<V>((bits & ~exponent_field) | reinterpret_cast<Bits>(one));
  const V biased =
      reinterpret_cast<V>((bits & exponent_field) >> digits | reinterpret_cast<Bits>(shift));
  const auto high = mantissa > constant<V>(1.4142135623730951);
  const V n = (biased - constant<V>(rounding_shift<V> + (single ? 127 : 1023))) +
              select(high, one, V{}) - select(subnormal, constant<V>(digits), V{});
  const V f = select(high, mantissa * constant<V>(0.5), mantissa) - one, s = f / (2 + f);
  const V tail = 2 * s * s * odd_series<3, single ? 4 : 10>(s * s);
  const V value = n * log2_head<V>() + (f - (s * (f - tail) - n * log2_tail<V>()));
  const V special = select(x == V{}, constant<V>(-INFINITY), select(x < V{}, constant<V>(NAN), x));
  return select((x > V{}) & (x < constant<V>(INFINITY)), value, special);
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

template <class V>
struct VectorFunctions {
  static FULLQR_INLINE V exp(V x) { return vector_exp(x); }
  static FULLQR_INLINE V log(V x) { return vector_log(x); }
  static FULLQR_INLINE V cos(V x) { return vector_phase(x).cosine; }
  static FULLQR_INLINE V sin(V x) { return vector_phase(x).sine; }

  template <class F>
  static FULLQR_INLINE V each(F f, V x, V y) {
    for (int i = 0; i < width<V>; ++i) x[i] = f(x[i], y[i]);
    return x;
  }
};

// clang-format off
template <> struct Functions<Vector<float>> : VectorFunctions<Vector<float>> {};
template <> struct Functions<Vector<double>> : VectorFunctions<Vector<double>> {};
// clang-format on

}  // namespace fullqr::FULLQR_TARGET
