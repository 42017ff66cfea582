// Register-tiled inner loops, for either kind of pack.
//
// Local packs are not const, since GCC would then keep a pair of vectors in memory.
#pragma once

#include "cpu/packs.h"
#include "kernels/matrix.h"

namespace fullqr::FULLQR_TARGET {

// Long sums are added in runs of this many packs, so that their error grows far slower than the
// number of rows.
constexpr Index summation_run = 256;

template <class Packs, class E>
RealOf<E> sum_squares(Matrix<E> x, RealOf<E> scale) {
  using Pack = typename Packs::Pack;
  constexpr Index run = summation_run * Packs::rows;
  RealOf<Pack> sum{};
  for (Index start = 0; start < x.rows; start += run) {
    const E* column = x.data + start;
    RealOf<Pack> part{}, other{};  // taking turns halves the chain of dependent additions
    Packs::sweep(column, min(run, x.rows - start), [&](Index i, auto mask) FULLQR_LAMBDA {
      const auto next = part + abs2(select(mask, Packs::get(column + i), Pack{}) * scale);
      part = other;
      other = next;
    });
    sum += part + other;
  }
  return Packs::total(sum);
}

// dots[j] = v^H C(:, j) for the first N columns of C.
template <class Packs, int N, class E>
FULLQR_INLINE void dot_tile(E* dots, const E* v, Matrix<E> C) {
  using Pack = typename Packs::Pack;
  constexpr Index run = summation_run * Packs::rows;
  Pack sums[N] = {};
  for (Index start = 0; start < C.rows; start += run) {
    Pack parts[N] = {};
    Packs::sweep(v + start, min(run, C.rows - start), [&](Index i, auto mask) FULLQR_LAMBDA {
      Pack x = Packs::get(v + start + i);
      FULLQR_UNROLL
      for (int j = 0; j < N; ++j) {
        Pack next = multiply_add<true>(parts[j], x, Packs::get(&C(start + i, j)));
        parts[j] = select(mask, next, parts[j]);
      }
    });
    FULLQR_UNROLL
    for (int j = 0; j < N; ++j) sums[j] = sums[j] + parts[j];
  }
  FULLQR_UNROLL
  for (int j = 0; j < N; ++j) dots[j] = Packs::total(sums[j]);
}

template <class Packs, class E>
__attribute__((noinline)) void dot_columns(E* dots, const E* v, Matrix<E> C) {
  Index j = 0;
  for (; j + 4 <= C.cols; j += 4) dot_tile<Packs, 4>(dots + j, v, C.columns(j, 4));
  for (; j < C.cols; ++j) dot_tile<Packs, 1>(dots + j, v, C.columns(j, 1));
}

// C -= v tau v^H C for the first N columns of C.
template <class Packs, int N, class E>
FULLQR_INLINE void reflect_tile(const E* v, E tau, Matrix<E> C) {
  using Pack = typename Packs::Pack;
  E weights[N];
  dot_tile<Packs, N>(weights, v, C);
  FULLQR_UNROLL
  for (int j = 0; j < N; ++j) weights[j] = -(tau * weights[j]);
  Packs::sweep(v, C.rows, [&](Index i, auto mask) FULLQR_LAMBDA {
    Pack x = Packs::get(v + i);
    FULLQR_UNROLL
    for (int j = 0; j < N; ++j) {
      Pack old = Packs::get(&C(i, j));
      Packs::put(&C(i, j), select(mask, multiply_add(old, x, weights[j]), old));
    }
  });
}

template <class Packs, class E>
__attribute__((noinline)) void reflect_columns(const E* v, E tau, Matrix<E> C) {
  constexpr int most = is_complex<E> ? 2 : 4;
  for (Index j = 0; j < C.cols; j += most) {
    with_size<most>(C.cols - j, [&](auto n) FULLQR_LAMBDA {
      reflect_tile<Packs, decltype(n)::value>(v, tau, C.columns(j, n));
    });
  }
}

// sums[i][j] += the sum over `terms` values of l of a(i, l) B(l, j), where a(i, l) is a pack.
template <bool ConjA, int M, int N, class Pack, class A, class E, bool ConjB>
FULLQR_INLINE void accumulate(Pack (&sums)[M][N], A a, View<E, ConjB> B, Index terms) {
  for (Index l = 0; l < terms; ++l) {
    Pack x[M];
    FULLQR_UNROLL
    for (int i = 0; i < M; ++i) x[i] = a(i, l);
    FULLQR_UNROLL
    for (int j = 0; j < N; ++j) {
      E y = *B.at(l, j);
      FULLQR_UNROLL
      for (int i = 0; i < M; ++i) sums[i][j] = multiply_add<ConjA, ConjB>(sums[i][j], x[i], y);
    }
  }
}

// Updates M packs of N columns of C with A B, where A is a matrix of packs.
template <class Packs, int M, int N, class E, class Pack, bool ConjA, bool ConjB>
FULLQR_INLINE void multiply_tile(Matrix<E> C, Update update, View<Pack, ConjA> A,
                                 View<E, ConjB> B) {
  Pack sums[M][N] = {};
  accumulate<ConjA>(sums, [&](int i, Index l) FULLQR_LAMBDA { return *A.at(i, l); }, B, A.cols);
  const auto sign = constant<RealOf<E>>(is_negative(update) ? -1 : 1);
  const auto finish = [&](bool reads, int last) FULLQR_LAMBDA {
    FULLQR_UNROLL
    for (int j = 0; j < N; ++j) {
      FULLQR_UNROLL
      for (int i = 0; i < M; ++i) {
        E* c = &C(i * Packs::rows, j);
        const int count = i == M - 1 ? last : Packs::rows;
        Packs::put(c, (reads ? Packs::get(c, count) : Pack{}) + sums[i][j] * sign, count);
      }
    }
  };
  const int last = static_cast<int>(C.rows) - (M - 1) * Packs::rows;
  if (Packs::rows > 1 && last < Packs::rows) return finish(accumulates(update), last);
  accumulates(update) ? finish(true, Packs::rows) : finish(false, Packs::rows);
}

// Columns [j0, j0 + N) of X U^-1 for M packs of rows, given the columns [first, j0).
template <class Packs, int M, int N, class E, bool Conj>
FULLQR_INLINE void solve_tile(Matrix<E> X, View<E, Conj> U, View<E> inverse, Index first,
                              Index j0) {
  using Pack = typename Packs::Pack;
  Pack sums[M][N] = {};
  const auto solved = [&](int i, Index l)
                          FULLQR_LAMBDA { return Packs::get(&X(i * Packs::rows, first + l)); };
  accumulate<false>(sums, solved, U.block(first, j0, j0 - first, N), j0 - first);
  FULLQR_UNROLL
  for (int j = 0; j < N; ++j) {
    FULLQR_UNROLL
    for (int i = 0; i < M; ++i) {
      E* p = &X(i * Packs::rows, j0 + j);
      Pack x = Packs::get(p) - sums[i][j];
      if (inverse.data) x = x * inverse(j0 + j, 0);
      Packs::put(p, x);
      FULLQR_UNROLL
      for (int l = j + 1; l < N; ++l) sums[i][l] = multiply_add(sums[i][l], x, U(j0 + j, j0 + l));
    }
  }
}

// A tile's sums and one pack per row of the tile must fit in the registers.
template <class E>
constexpr int tile_packs = (vector_registers == 32 ? 4 : 2) / (is_complex<E> ? 2 : 1);

// The same for a tile of four columns: twelve sums and their operands just fill 16 registers.
template <class E>
constexpr int narrow_tile_packs = tile_packs<E> == 2 && !is_complex<E> ? 3 : tile_packs<E>;

// X = X U^-1 for at most narrow_tile_packs packs of rows that are zero before column `first`.
template <class Packs, class E, bool Conj>
__attribute__((noinline)) void solve_strip(Matrix<E> X, View<E, Conj> U, View<E> inverse,
                                           Index first) {
  const Index packs = (X.rows + Packs::rows - 1) / Packs::rows;
  with_size<narrow_tile_packs<E>>(packs, [&](auto m) FULLQR_LAMBDA {
    constexpr int M = decltype(m)::value;
    Index j = first;
    for (; j + 4 <= X.cols; j += 4) solve_tile<Packs, M, 4>(X, U, inverse, first, j);
    for (; j < X.cols; ++j) solve_tile<Packs, M, 1>(X, U, inverse, first, j);
  });
}

}  // namespace fullqr::FULLQR_TARGET
