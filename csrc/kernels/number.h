// Arithmetic that reads the same for scalars and SIMD vectors, real and complex.
//
// Each build of the kernels has its own namespace, FULLQR_TARGET, so that the linker cannot merge
// an inline function compiled for one instruction set into the code of another.
#pragma once

#include <cmath>
#include <type_traits>

#include "kernels/table.h"

namespace fullqr::FULLQR_TARGET {

// What the operators do not cover. cpu/vector.h specializes this for vectors.
template <class R>
struct Arithmetic {
  using Scalar = R;
  static FULLQR_FN R sqrt(R x) { return std::sqrt(x); }
  static FULLQR_FN R rsqrt(R x) { return 1 / std::sqrt(x); }
  static FULLQR_FN R copysign(R x, R sign) { return std::copysign(x, sign); }
};

template <class R>
struct Complex {
  R re, im;
};

template <class E>
struct Parts {
  using Real = E;
};
template <class R>
struct Parts<Complex<R>> {
  using Real = R;
};

template <class E>
using RealOf = typename Parts<E>::Real;
template <class E>
using ScalarOf = typename Arithmetic<RealOf<E>>::Scalar;
template <class E>
constexpr bool is_complex = !std::is_same_v<E, RealOf<E>>;
template <class E>
constexpr bool has_lanes = !std::is_arithmetic_v<RealOf<E>>;
// The result of a comparison, and the index of a row or column, for each problem that an E holds.
template <class E>
using MaskOf = decltype(RealOf<E>{} < RealOf<E>{});
template <class E>
using PlaceOf = std::conditional_t<has_lanes<E>, RealOf<E>, std::uint32_t>;
template <class E>
constexpr bool is_single = sizeof(ScalarOf<E>) == sizeof(float);
template <class E>
constexpr double epsilon = is_single<E> ? 0x1p-23 : 0x1p-52;
// The least normal number.
template <class E>
constexpr double tiny = is_single<E> ? 0x1p-126 : 0x1p-1022;

// clang-format off
template <class R> FULLQR_FN R real(R x) { return x; }
template <class R> FULLQR_FN R real(Complex<R> x) { return x.re; }
template <class R> FULLQR_FN R conj(R x) { return x; }
template <class R> FULLQR_FN Complex<R> conj(Complex<R> x) { return {x.re, -x.im}; }
template <class R> FULLQR_FN R abs2(R x) { return x * x; }
template <class R> FULLQR_FN R abs2(Complex<R> x) { return x.re * x.re + x.im * x.im; }
template <class R> FULLQR_FN R sqrt(R x) { return Arithmetic<R>::sqrt(x); }
template <class R> FULLQR_FN R copysign(R x, R sign) { return Arithmetic<R>::copysign(x, sign); }
template <class R> FULLQR_FN R abs(R x) { return Arithmetic<R>::copysign(x, R{}); }
template <class R> FULLQR_FN R max(R x, R y) { return x < y ? y : x; }
template <class R> FULLQR_FN R min(R x, R y) { return y < x ? y : x; }
// The larger of the real and imaginary parts: a magnitude that cannot overflow.
template <class R> FULLQR_FN R magnitude(R x) { return abs(x); }
template <class R> FULLQR_FN R magnitude(Complex<R> x) { return max(abs(x.re), abs(x.im)); }
// clang-format on

template <class E>
FULLQR_FN E from_real(RealOf<E> x) {
  if constexpr (is_complex<E>) {
    return {x, RealOf<E>{}};
  } else {
    return x;
  }
}

template <class E>
FULLQR_FN E constant(double value) {
  return from_real<E>(static_cast<ScalarOf<E>>(value) - RealOf<E>{});
}

// Whether a comparison holds in any lane.
template <class Mask>
FULLQR_FN bool any(Mask mask) {
  if constexpr (std::is_arithmetic_v<Mask>) {
    return mask;
  } else {
    return Arithmetic<Mask>::any(mask);
  }
}

template <class Mask, class E>
FULLQR_FN E select(Mask mask, E x, E y) {
  if constexpr (is_complex<E>) {
    return {select(mask, x.re, y.re), select(mask, x.im, y.im)};
  } else if constexpr (std::is_arithmetic_v<Mask>) {
    return mask ? x : y;
  } else {
    return Arithmetic<Mask>::select(mask, x, y);
  }
}

template <class R>
FULLQR_FN Complex<R> operator+(Complex<R> x, Complex<R> y) {
  return {x.re + y.re, x.im + y.im};
}

template <class R>
FULLQR_FN Complex<R> operator-(Complex<R> x, Complex<R> y) {
  return {x.re - y.re, x.im - y.im};
}

template <class R>
FULLQR_FN Complex<R> operator-(Complex<R> x) {
  return {-x.re, -x.im};
}

// In these products the left factor may be a vector and the right one a scalar.
template <class R, class S>
FULLQR_FN Complex<R> operator*(Complex<R> x, Complex<S> y) {
  return {x.re * y.re - x.im * y.im, x.re * y.im + x.im * y.re};
}

template <class R, class S>
FULLQR_FN Complex<R> operator*(Complex<R> x, S y) {
  return {x.re * y, x.im * y};
}

// sum + x y, either factor conjugated, in the order that compiles to fused multiply-adds.
template <bool ConjX = false, bool ConjY = false, class X, class Y>
FULLQR_FN X multiply_add(X sum, X x, Y y) {
  if constexpr (is_complex<X>) {
    if constexpr (ConjX) x = conj(x);
    if constexpr (ConjY) y = conj(y);
    return {sum.re + x.re * y.re - x.im * y.im, sum.im + x.re * y.im + x.im * y.re};
  } else {
    return sum + x * y;
  }
}

// Needs |x|^2 in range.
template <class E>
FULLQR_FN E reciprocal(E x) {
  if constexpr (is_complex<E>) {
    return conj(x) * reciprocal(abs2(x));
  } else {
    return constant<E>(1) / x;
  }
}

}  // namespace fullqr::FULLQR_TARGET
