// The team for one matrix at a time, with vectors along its columns. Given threads of its own, it
// splits each large step among them, in a way that does not change the result.
#pragma once

#include "cpu/team.h"

namespace fullqr::FULLQR_TARGET {

template <class E>
class ColumnTeam : public CpuTeam<ColumnPacks<E>> {
  using Packs = ColumnPacks<E>;
  using Pack = typename Packs::Pack;
  static constexpr int w = width<E>;
  static constexpr Index size = sizeof(E);
  static constexpr Index strip = tile_packs<E> * w;  // rows of a register tile
  static constexpr int tile_columns = is_complex<E> ? 4 : 6;
  // Terms of a product taken at once: a packed strip of A fills half of a 32 KiB cache.
  static constexpr Index depth = 16384 / (strip * size);
  // Multiply-adds that repay a fork and join of about two microseconds several times over.
  static constexpr Index parallel_work = 16384 * w / (is_complex<E> ? 4 : 1);

 public:
  ColumnTeam(cpu::Queue& queue, int threads) : CpuTeam<Packs>(queue), threads_(threads) {}

  bool next() { return this->advance(1); }

  // Reflectors are applied one by one while the matrix is near the core, and else by panels.
  Index panel(Index m, Index n) const {
    if (m * n * size <= 2 * cpu::cache_bytes(1)) return n;
    return n >= 8 * strip ? strip : max<Index>(strip / 2, 8);
  }

  Port<E> input(const Operand& operand) const { return {operand, {}}; }
  View<E> read(const Port<E>& port) const { return port.in_place(this->problem_); }

  Port<E> output(const Operand& a) { return a.row_stride == 1 ? input(a) : staged_output(a); }
  Port<E> staged_output(const Operand& a) { return {a, this->matrix(a.rows, a.cols)}; }
  Matrix<E> target(const Port<E>& port) const {
    const Operand& a = port.operand;
    if (port.buffer.data) return port.buffer;
    return {port.start(this->problem_), a.rows, a.cols, a.col_stride};
  }

  void flush(const Port<E>& port) const {
    const Operand& a = port.operand;
    const Matrix<E> B = port.buffer;
    if (!B.data) return;
    E* out = port.start(this->problem_);
    if (a.row_stride == 1) return copy({out, a.rows, a.cols, a.col_stride}, B.view());
    copy({out, a.cols, a.rows, a.row_stride}, View<E>{B.data, B.cols, B.rows, B.stride, 1});
  }

  template <class F>
  FULLQR_INLINE void each(Index m, Index n, F f) const {
    for (Index j = 0; j < n; ++j) {
#pragma omp simd
      for (Index i = 0; i < m; ++i) f(i, j);
    }
  }

  template <bool Conj>
  __attribute__((noinline)) void copy(Matrix<E> C, View<E, Conj> A) const {
    // Blocks that stay in the cache while they are read along one axis and written along the other.
    const Index height = A.row_stride == 1 ? 4096 : 64, breadth = 64;
    tiles(C.rows, height, C.cols, breadth, 8, [&](Index i0, Index m, Index j0, Index n) {
      const Matrix<E> block = C.block(i0, j0, m, n);
      gather(A.block(i0, j0, m, n), [=](Index i, Index j, Pack x, int count)
                                        FULLQR_LAMBDA { store(&block(i, j), x, count); });
    });
  }

  template <class A, class B>
  FULLQR_INLINE void multiply(Matrix<E> C, Update update, const A& a, const B& b,
                              Shape wanted = Shape::full) const {
    multiply_views(C, update, a.view(), b.view(), wanted);
  }

  void reflect(Matrix<E> v, E tau, Matrix<E> C) const {
    if (threads_ == 1) return reflect_columns<Packs>(v.data, tau, C);
    const Index share = max<Index>((C.cols + threads_ - 1) / threads_, 1);
    tiles(1, 1, C.cols, share, 8 * C.rows, [&](Index, Index, Index j, Index n) {
      reflect_columns<Packs>(v.data, tau, C.columns(j, n));
    });
  }

  template <bool Conj>
  __attribute__((noinline)) void solve(Matrix<E> X, View<E, Conj> U, View<E> inverse,
                                       Shape shape) const {
    tiles(X.rows, strip, 1, 1, X.cols * X.cols / 2, [&](Index i, Index m, Index, Index) {
      solve_strip<Packs>(X.block(i, 0, m, X.cols), U, inverse, shape == Shape::upper ? i : 0);
    });
  }

 private:
  // Calls f(i, rows, j, columns) on the tiles of an m x n grid whose entries cost `work` each.
  template <class F>
  FULLQR_INLINE void tiles(Index m, Index height, Index n, Index breadth, Index work, F f) const {
    const auto tile = [&](Index i, Index j) __attribute__((noinline)) {
      f(i, min(height, m - i), j, min(breadth, n - j));
    };
    if (threads_ == 1 || m * n * work < parallel_work || (m <= height && n <= breadth)) {
      for (Index j = 0; j < n; j += breadth) {
        for (Index i = 0; i < m; i += height) tile(i, j);
      }
      return;
    }
    const Index down = (m + height - 1) / height, count = down * ((n + breadth - 1) / breadth);
    const Index chunk = max<Index>(count / (8 * threads_), 1);
#pragma omp parallel for num_threads(threads_) schedule(dynamic, chunk)
    for (Index t = 0; t < count; ++t) tile(t % down * height, t / down * breadth);
  }

  // Calls sink(i, j, pack, count) for the packs of A, whatever its strides.
  template <bool Conj, class Sink>
  static FULLQR_INLINE void gather(const View<E, Conj> A, Sink sink) {
    const auto emit = [&](Index i, Index j, Pack x, int count)
                          FULLQR_LAMBDA { sink(i, j, Conj ? conj(x) : x, count); };
    const auto remaining = [](Index n) { return static_cast<int>(min<Index>(w, n)); };
    if (A.row_stride == 1) {
      for (Index j = 0; j < A.cols; ++j) {
        Index i = 0;
        for (; i + w <= A.rows; i += w) emit(i, j, load(A.at(i, j)), w);
        const int count = remaining(A.rows - i);
        if (count) emit(i, j, load(A.at(i, j), count), count);
      }
    } else if (A.col_stride == 1) {
      const auto square = [&](Index i, int m, Index j, int n) FULLQR_LAMBDA {
        Pack rows[w];
        FULLQR_UNROLL
        for (int l = 0; l < w; ++l) rows[l] = l < m ? load(A.at(i + l, j), n) : Pack{};
        transpose(rows);
        FULLQR_UNROLL
        for (int l = 0; l < w; ++l) {
          if (l < n) emit(i, j + l, rows[l], m);
        }
      };
      for (Index i = 0; i < A.rows; i += w) {
        const int m = remaining(A.rows - i);
        Index j = 0;
        for (; m == w && j + w <= A.cols; j += w) square(i, w, j, w);
        for (; j < A.cols; j += w) square(i, m, j, remaining(A.cols - j));
      }
    } else {
      for (Index j = 0; j < A.cols; ++j) {
        for (Index i = 0; i < A.rows; i += w) {
          E entries[w] = {};
          const int count = remaining(A.rows - i);
          for (int l = 0; l < count; ++l) entries[l] = *A.at(i + l, j);
          emit(i, j, load(entries), count);
        }
      }
    }
  }

  template <bool ConjA, bool ConjB>
  __attribute__((noinline)) void multiply_views(const Matrix<E>& C, Update update,
                                                const View<E, ConjA>& A, const View<E, ConjB>& B,
                                                Shape wanted) const {
    // A tile of C stays in the first two cache levels; there is one at least for every thread.
    const Index strips = max<Index>((C.rows + strip - 1) / strip, 1);
    const Index splits = (threads_ + strips - 1) / strips;
    const Index breadth = min<Index>((C.cols / (splits * tile_columns) + 1) * tile_columns, 288);
    tiles(C.rows, strip, C.cols, breadth, A.cols, [&](Index i, Index m, Index j0, Index n) {
      const Index j1 = j0 + n;
      if (wanted == Shape::upper) j0 = max(j0, i);
      if (j0 >= j1) return;
      const Terms all(A, B, i, i + m, j0, j1);
      const bool negative = update == Update::negate || update == Update::subtract;
      Pack packed[tile_packs<E> * depth];
      Update how = update;
      Index begin = min(all.begin, all.end);
      do {
        const Index end = min(begin + depth, all.end);
        pack_strip(packed, A.block(i, begin, m, end - begin));
        for (Index j = j0; j < j1; j += tile_columns) {
          const Terms terms(A, B, i, i + m, j, j + tile_columns);
          const Index last = max(min(terms.end, end), begin);
          const Index first = min(max(terms.begin, begin), last), count = last - first;
          if (count == 0 && (how == Update::add || how == Update::subtract)) continue;
          const Index columns = min<Index>(tile_columns, j1 - j);
          multiply_packed(C.block(i, j, m, columns), how, packed + (first - begin) * tile_packs<E>,
                          B.block(first, j, count, columns));
        }
        how = negative ? Update::subtract : Update::add;
        begin = end;
      } while (begin < all.end);
    });
  }

  template <bool Conj>
  __attribute__((noinline)) static void pack_strip(Pack* packed, const View<E, Conj>& A) {
    gather(A, [=](Index i, Index j, Pack x, int) FULLQR_LAMBDA {
      packed[static_cast<std::size_t>(i) / w + j * tile_packs<E>] = x;
    });
  }

  template <bool Conj>
  __attribute__((noinline)) static void multiply_packed(Matrix<E> C, Update update,
                                                        const Pack* packed, View<E, Conj> B) {
    const View<Pack> A{packed, tile_packs<E>, B.rows, 1, tile_packs<E>};
    with_size<tile_packs<E>>((C.rows + w - 1) / w, [&](auto m) FULLQR_LAMBDA {
      constexpr int M = decltype(m)::value;
      if (C.cols == tile_columns) return multiply_tile<Packs, M, tile_columns>(C, update, A, B);
      Index j = 0;
      for (; j + 2 <= C.cols; j += 2) {
        multiply_tile<Packs, M, 2>(C.columns(j, 2), update, A, B.block(0, j, B.rows, 2));
      }
      if (j < C.cols) {
        multiply_tile<Packs, M, 1>(C.columns(j, 1), update, A, B.block(0, j, B.rows, 1));
      }
    });
  }

  int threads_;
};

}  // namespace fullqr::FULLQR_TARGET
