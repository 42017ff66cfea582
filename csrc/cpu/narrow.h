// Copies and products with a side much shorter than a vector. Vectors run along the long side.
#pragma once

#include "cpu/runtime.h"
#include "cpu/tiles.h"
#include "kernels/entries.h"

namespace fullqr::FULLQR_TARGET {

// Up to this many rows or columns leave at least half of every ordinary pack empty.
template <class E>
constexpr int narrow = width<E> / 2;

// Entry e of N vectors laid end to end is to be entry `from(e)` of N others. They hold a matrix
// with N columns, first by rows and then by columns, or if `Merge` the other way round.
template <int N, int W, bool Merge>
struct Regrouping {
  static constexpr int from(int e) { return Merge ? e % N * W + e / N : e % W * N + e / W; }

  // The shuffle that adds the lanes from vector `source` to what vector `target` has from earlier
  // ones.
  static constexpr int pick(int target, int source, int lane) {
    const int e = from(target * W + lane);
    return e / W == source ? W + e % W : source == 1 ? e % W : lane;
  }
};

template <bool Merge, int N, int Target, int Source = N - 1, class V>
FULLQR_INLINE V regrouped(const V (&x)[N]) {
  if constexpr (Source == 0) {
    return x[0];
  } else {
    const auto pick = [](int i) { return Regrouping<N, width<V>, Merge>::pick(Target, Source, i); };
    V earlier = regrouped<Merge, N, Target, Source - 1>(x);
    if constexpr (is_complex<V>) {
      return {shuffle(earlier.re, x[Source].re, pick), shuffle(earlier.im, x[Source].im, pick)};
    } else {
      return shuffle(earlier, x[Source], pick);
    }
  }
}

// Transposes a matrix of N columns and a vector's worth of rows, as a Regrouping.
template <bool Merge, int N, class V, int... I>
FULLQR_INLINE void regroup(V (&x)[N], std::integer_sequence<int, I...>) {
  V result[N] = {regrouped<Merge, N, I>(x)...};
  ((x[I] = result[I]), ...);
}

// The N columns of A, from row i on. Either they are contiguous, or all of A is.
template <int N, class E>
FULLQR_INLINE void load_columns(VectorOf<E> (&x)[N], const View<E>& A, Index i) {
  const Index step = A.row_stride == 1 ? A.col_stride : width<E>;
  FULLQR_UNROLL
  for (int j = 0; j < N; ++j) x[j] = load(A.at(i, 0) + j * step);
  if (A.row_stride != 1) regroup<false>(x, std::make_integer_sequence<int, N>{});
}

// Writes them as the rows of a matrix without gaps.
template <int N, class E>
FULLQR_INLINE void store_rows(E* out, VectorOf<E> (&x)[N]) {
  regroup<true>(x, std::make_integer_sequence<int, N>{});
  FULLQR_UNROLL
  for (int j = 0; j < N; ++j) store(out + j * width<E>, x[j]);
}

// Whether A has a few columns, and rows that follow each other without gaps.
template <class E, bool Conj>
bool is_interleaved(const View<E, Conj>& A) {
  return A.cols <= narrow<E> && A.col_stride == 1 && A.row_stride == A.cols;
}

template <class E, bool Conj>
View<E> unconjugated(const View<E, Conj>& A) {
  return {A.data, A.rows, A.cols, A.row_stride, A.col_stride};
}

// C = A or its conjugate, where A is interleaved and has whole packs of rows.
template <class E>
__attribute__((noinline)) void split_columns(const Matrix<E> C, const View<E> A, bool conjugate) {
  with_size<narrow<E>>(A.cols, [&](auto size) FULLQR_LAMBDA {
    constexpr int N = decltype(size)::value;
    for (Index i = 0; i < A.rows; i += width<E>) {
      VectorOf<E> x[N];
      load_columns(x, A, i);
      FULLQR_UNROLL
      for (int j = 0; j < N; ++j) store(&C(i, j), conjugate ? conj(x[j]) : x[j]);
    }
  });
}

// The reverse: the columns of A are contiguous, and `out` becomes interleaved.
template <class E>
__attribute__((noinline)) void merge_columns(E* out, const View<E> A, bool conjugate) {
  with_size<narrow<E>>(A.cols, [&](auto size) FULLQR_LAMBDA {
    constexpr int N = decltype(size)::value;
    for (Index i = 0; i < A.rows; i += width<E>) {
      VectorOf<E> x[N];
      FULLQR_UNROLL
      for (int j = 0; j < N; ++j) x[j] = conjugate ? conj(load(A.at(i, j))) : load(A.at(i, j));
      store_rows(out + i * N, x);
    }
  });
}

// `out` becomes interleaved, and holds B A^T for a square A that is stored by rows. B is
// interleaved or has contiguous columns, and has whole packs of rows. The bits are those of
// `multiply_tile`.
template <class E>
__attribute__((noinline)) void mix_columns(E* out, const E* A, const View<E> B) {
  using Pack = VectorOf<E>;
  const auto spread = [](E a) FULLQR_LAMBDA -> Pack {
    if constexpr (is_complex<E>) return {a.re - RealOf<Pack>{}, a.im - RealOf<Pack>{}};
    if constexpr (!is_complex<E>) return a - Pack{};
  };
  with_size<narrow<E>>(B.cols, [&](auto size) FULLQR_LAMBDA {
    constexpr int N = decltype(size)::value;
    for (Index i = 0; i < B.rows; i += width<E>) {
      Pack x[N], sums[N] = {};
      load_columns(x, B, i);
      FULLQR_UNROLL
      for (int l = 0; l < N; ++l) {
        FULLQR_UNROLL
        for (int j = 0; j < N; ++j) sums[j] = multiply_add(sums[j], spread(A[j * N + l]), x[l]);
      }
      store_rows(out + i * N, sums);
    }
  });
}

// Updates M x N entries of C with A B, where the rows of A and the columns of B are contiguous.
template <int M, int N, class E, bool ConjA, bool ConjB>
FULLQR_INLINE void inner_tile(Matrix<E> C, Update update, View<E, ConjA> A, View<E, ConjB> B) {
  using Pack = VectorOf<E>;
  constexpr int w = width<E>;
  Pack sums[M][N] = {};
  const auto add_terms = [&](Index l, int count) FULLQR_LAMBDA {
    Pack x[M];
    FULLQR_UNROLL
    for (int i = 0; i < M; ++i) x[i] = load(A.at(i, 0) + l, count);
    FULLQR_UNROLL
    for (int j = 0; j < N; ++j) {
      Pack y = load(B.at(0, j) + l, count);
      FULLQR_UNROLL
      for (int i = 0; i < M; ++i) sums[i][j] = multiply_add<ConjA, ConjB>(sums[i][j], x[i], y);
    }
  };
  Index l = 0;
  for (; l + w <= A.cols; l += w) add_terms(l, w);
  if (l < A.cols) add_terms(l, static_cast<int>(A.cols - l));
  FULLQR_UNROLL
  for (int j = 0; j < N; ++j) {
    FULLQR_UNROLL
    for (int i = 0; i < M; ++i) update_entry(C(i, j), update, sum_lanes(sums[i][j]));
  }
}

// The same for all of C, which has few rows. `first` is the place of its first column in the matrix
// whose shape is `wanted`.
template <class E, bool ConjA, bool ConjB>
__attribute__((noinline)) void inner_products(Matrix<E> C, Update update, View<E, ConjA> A,
                                              View<E, ConjB> B, Shape wanted, Index first) {
  constexpr int most = is_complex<E> ? 2 : 4;
  constexpr Index run = cpu::inner_run_bytes / Index{sizeof(E)};
  cpu::Pace pace;
  for (Index l = 0; l < A.cols; l += run) {
    const Index terms = min(run, A.cols - l);
    for (Index j = 0; j < C.cols; j += most) {
      const Index rows = wanted == Shape::upper ? min(C.rows, first + j + most) : C.rows;
      for (Index i = 0; i < rows; i += 2) {
        with_size<2>(rows - i, [&](auto m) FULLQR_LAMBDA {
          with_size<most>(C.cols - j, [&](auto n) FULLQR_LAMBDA {
            inner_tile<decltype(m)::value, decltype(n)::value>(
                C.block(i, j, m, n), update, A.block(i, l, m, terms), B.block(l, j, terms, n));
          });
        });
      }
    }
    update = is_negative(update) ? Update::subtract : Update::add;
    pace.spend(terms * C.cols);
  }
}

}  // namespace fullqr::FULLQR_TARGET
