// SIMD vectors. Everything that depends on the instruction set is in this file.
#pragma once

#include <cstring>
#include <utility>

#if defined(__SSE2__)
#include <immintrin.h>
#endif

#include "kernels/number.h"

#define FULLQR_INLINE __attribute__((always_inline)) inline
#define FULLQR_LAMBDA __attribute__((always_inline))
#define FULLQR_UNROLL _Pragma("GCC unroll 16")

namespace fullqr::FULLQR_TARGET {

#if defined(__AVX512F__)
constexpr int vector_bytes = 64, vector_registers = 32;
#elif defined(__AVX2__)
constexpr int vector_bytes = 32, vector_registers = 16;
#elif defined(__aarch64__)
constexpr int vector_bytes = 16, vector_registers = 32;
#else
constexpr int vector_bytes = 16, vector_registers = 16;
#endif

template <class T>
struct VectorType {
  typedef T type __attribute__((vector_size(vector_bytes)));
};
template <class T>
using Vector = typename VectorType<T>::type;
template <class T>
using Mask = decltype(Vector<T>{} < Vector<T>{});

// A vector of real or complex scalars E, the latter as a vector for each part.
template <class E>
using VectorOf = std::conditional_t<is_complex<E>, Complex<Vector<RealOf<E>>>, Vector<RealOf<E>>>;
template <class E>
constexpr int width = vector_bytes / sizeof(ScalarOf<E>);

template <class T>
struct VectorArithmetic {
  using Scalar = T;

  static FULLQR_INLINE Vector<T> sqrt(Vector<T> x) {
#pragma omp simd
    for (int i = 0; i < width<T>; ++i) x[i] = std::sqrt(x[i]);
    return x;
  }

  // For positive normal numbers, to a few units in the last place.
  static FULLQR_INLINE Vector<T> rsqrt(Vector<T> x) {
#if defined(__AVX512F__)
    // Newton's method from 14 bits is several times quicker than a root and a division.
    Vector<T> r;
    if constexpr (is_single<T>) r = _mm512_maskz_rsqrt14_ps(0xffff, x);
    if constexpr (!is_single<T>) r = _mm512_maskz_rsqrt14_pd(0xff, x);
    for (int i = 0; i < (is_single<T> ? 1 : 2); ++i) r += r * T{0.5} * (1 - x * r * r);
    return r;
#else
    return 1 / sqrt(x);
#endif
  }

  static FULLQR_INLINE Vector<T> copysign(Vector<T> x, Vector<T> sign) {
    const auto bit = reinterpret_cast<Mask<T>>(-Vector<T>{});
    return reinterpret_cast<Vector<T>>((reinterpret_cast<Mask<T>>(x) & ~bit) |
                                       (reinterpret_cast<Mask<T>>(sign) & bit));
  }

  static FULLQR_INLINE Vector<T> select(Mask<T> mask, Vector<T> x, Vector<T> y) {
#if defined(__SSE2__) && !defined(__SSE4_2__)
    // GCC 12 merges nested selections into 64-bit comparisons that SSE2 lacks, and then crashes.
    asm("" : "+x"(mask));
    return reinterpret_cast<Vector<T>>((reinterpret_cast<Mask<T>>(x) & mask) |
                                       (reinterpret_cast<Mask<T>>(y) & ~mask));
#else
    return mask ? x : y;
#endif
  }

  static FULLQR_INLINE bool any(Mask<T> mask) {
#if defined(__AVX512F__)
    const auto bits = reinterpret_cast<__m512i>(mask);
    return _mm512_test_epi32_mask(bits, bits);
#elif defined(__AVX2__)
    return _mm256_movemask_epi8(reinterpret_cast<__m256i>(mask));
#else
    const auto halves = reinterpret_cast<Mask<double>>(mask);
    return halves[0] | halves[1];
#endif
  }
};

// clang-format off
template <> struct Arithmetic<Vector<float>> : VectorArithmetic<float> {};
template <> struct Arithmetic<Vector<double>> : VectorArithmetic<double> {};
template <> struct Arithmetic<Mask<float>> : VectorArithmetic<float> {};
template <> struct Arithmetic<Mask<double>> : VectorArithmetic<double> {};
// clang-format on

template <class V, class Pick, int... I>
FULLQR_INLINE V shuffle(V x, V y, Pick pick, std::integer_sequence<int, I...>) {
#ifdef __clang__
  return __builtin_shufflevector(x, y, pick(I)...);
#else
  return __builtin_shuffle(x, y, Mask<ScalarOf<V>>{pick(I)...});
#endif
}

// Lane i of the result is lane pick(i) of x followed by y.
template <class V, class Pick>
FULLQR_INLINE V shuffle(V x, V y, Pick pick) {
  return shuffle(x, y, pick, std::make_integer_sequence<int, width<V>>{});
}

// True in the lanes [begin, end).
template <class T>
FULLQR_INLINE Mask<T> lanes_between(int begin, int end) {
  using Lane = std::remove_reference_t<decltype(Mask<T>{}[0])>;
  Mask<T> lane{};
  FULLQR_UNROLL
  for (int i = 0; i < width<T>; ++i) lane[i] = i;
  return (lane >= static_cast<Lane>(begin)) & (lane < static_cast<Lane>(end));
}

template <class V, int Half = width<V> / 2>
FULLQR_INLINE auto sum_lanes(V x) {
  if constexpr (is_complex<V>) {
    return Complex<ScalarOf<V>>{sum_lanes(x.re), sum_lanes(x.im)};
  } else if constexpr (Half == 0) {
    return ScalarOf<V>{x[0]};
  } else {
    return sum_lanes<V, Half / 2>(x + shuffle(x, x, [](int i) { return i ^ Half; }));
  }
}

// Transposes the square whose rows are the vectors, by exchanging ever smaller blocks.
template <class V, int Size = width<V> / 2>
FULLQR_INLINE void transpose(V (&rows)[width<V>]) {
  constexpr int w = width<V>;
  const auto exchange = [](auto& x, auto& y) FULLQR_LAMBDA {
    const auto top = shuffle(x, y, [](int i) { return i & Size ? w + i - Size : i; });
    y = shuffle(x, y, [](int i) { return i & Size ? w + i : i + Size; });
    x = top;
  };
  FULLQR_UNROLL
  for (int i = 0; i < w; ++i) {
    if (i & Size) continue;
    if constexpr (is_complex<V>) {
      exchange(rows[i].re, rows[i + Size].re);
      exchange(rows[i].im, rows[i + Size].im);
    } else {
      exchange(rows[i], rows[i + Size]);
    }
  }
  if constexpr (Size > 1) transpose<V, Size / 2>(rows);
}

// Reads `count` scalars, at most a vector's worth, and nothing after them. The rest is zero.
template <class E>
FULLQR_INLINE VectorOf<E> load(const E* p, int count = width<E>) {
  constexpr int w = width<E>;
  if constexpr (is_complex<E>) {
    const auto* parts = &p->re;
    const auto low = load(parts, min(2 * count, w));
    const auto high = 2 * count > w ? load(parts + w, 2 * count - w) : decltype(low){};
    return {shuffle(low, high, [](int i) { return 2 * i; }),
            shuffle(low, high, [](int i) { return 2 * i + 1; })};
  } else {
    Vector<E> x{};
    if (count == w) {
      std::memcpy(&x, p, sizeof x);
      return x;
    }
#if defined(__AVX512F__)
    const unsigned lanes = (1u << count) - 1;
    if constexpr (is_single<E>) return _mm512_maskz_loadu_ps(static_cast<__mmask16>(lanes), p);
    if constexpr (!is_single<E>) return _mm512_maskz_loadu_pd(static_cast<__mmask8>(lanes), p);
#elif defined(__AVX2__)
    const auto lanes = reinterpret_cast<__m256i>(lanes_between<E>(0, count));
    if constexpr (is_single<E>) return _mm256_maskload_ps(p, lanes);
    if constexpr (!is_single<E>) return _mm256_maskload_pd(p, lanes);
#else
    FULLQR_UNROLL
    for (int i = 0; i < w - 1; ++i) {
      if (i < count) x[i] = p[i];
    }
    return x;
#endif
  }
}

// Writes the first `count` lanes.
template <class E>
FULLQR_INLINE void store(E* p, VectorOf<E> x, int count = width<E>) {
  constexpr int w = width<E>;
  if constexpr (is_complex<E>) {
    auto* parts = &p->re;
    store(parts, shuffle(x.re, x.im, [](int i) { return i / 2 + i % 2 * w; }), min(2 * count, w));
    if (2 * count <= w) return;
    const auto high = shuffle(x.re, x.im, [](int i) { return (w + i) / 2 + i % 2 * w; });
    store(parts + w, high, 2 * count - w);
  } else if (count == w) {
    std::memcpy(p, &x, sizeof x);
  } else {
#if defined(__AVX512F__)
    const unsigned lanes = (1u << count) - 1;
    if constexpr (is_single<E>) _mm512_mask_storeu_ps(p, static_cast<__mmask16>(lanes), x);
    if constexpr (!is_single<E>) _mm512_mask_storeu_pd(p, static_cast<__mmask8>(lanes), x);
#elif defined(__AVX2__)
    // In pieces, since AMD's cores take up to 42 steps over a masked store.
    const auto bits = reinterpret_cast<__m256i>(x);
    const int bytes = count * static_cast<int>(sizeof(E));
    auto* out = reinterpret_cast<char*>(p);
    __m128i rest = _mm256_castsi256_si128(bits);
    if (bytes & 16) {
      std::memcpy(std::exchange(out, out + 16), &rest, 16);
      rest = _mm256_extracti128_si256(bits, 1);
    }
    if (bytes & 8) {
      _mm_storeu_si64(std::exchange(out, out + 8), rest);
      rest = _mm_unpackhi_epi64(rest, rest);
    }
    if (bytes & 4) _mm_store_ss(reinterpret_cast<float*>(out), _mm_castsi128_ps(rest));
#else
    FULLQR_UNROLL
    for (int i = 0; i < w - 1; ++i) {
      if (i < count) p[i] = x[i];
    }
#endif
  }
}

}  // namespace fullqr::FULLQR_TARGET
