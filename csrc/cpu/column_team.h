// The team for one matrix at a time, with vectors along its columns. Given threads of its own, it
// splits each large step among them, in a way that does not change the result.
#pragma once

#include "cpu/column_product.h"
#include "cpu/narrow.h"
#include "cpu/team.h"

namespace fullqr::FULLQR_TARGET {

template <class E>
class ColumnTeam : public CpuTeam<ColumnPacks<E>> {
  using Packs = ColumnPacks<E>;
  using Pack = typename Packs::Pack;
  using Product = ColumnProduct<E>;
  static constexpr int w = width<E>;
  static constexpr Index size = sizeof(E);
  static constexpr Index strip = Product::strip;
  static constexpr Index parallel_work = cpu::parallel_vectors * w / (is_complex<E> ? 4 : 1);

 public:
  static constexpr bool has_panels = true;

  ColumnTeam(cpu::Queue& queue, int threads) : CpuTeam<Packs>(queue), threads_(threads) {}

  bool next() { return this->advance(1); }

  // Reflectors are applied one by one while the matrix is near the core, and else by panels.
  Index panel(Index m, Index n) const {
    if (m * n * size <= 2 * cpu::cache_bytes(1)) return n;
    // Some 32 terms hide the cost of loading and storing a tile of the trailing matrix.
    const Index wide = max<Index>(strip, 32);
    return n >= 8 * wide ? wide : max<Index>(strip / 2, 8);
  }

  // As many columns as `reflect` takes at once, unless all fit the first cache or threads would
  // share them.
  Index group(Index m, Index n) const {
    const bool shared = threads_ > 1 && 4 * m * size > cpu::cache_bytes(1);
    return shared || m * n * size <= cpu::cache_bytes(1) ? n : 4;
  }

  Port<E> input(const Operand& operand) const { return {operand, {}}; }
  View<E> read(const Port<E>& port) const {
    this->ahead_.template touch<E>(port.operand);
    return port.in_place(this->problem_);
  }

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
    this->ahead_.template touch<E>(a);
    if (!B.data) return;
    E* out = port.start(this->problem_);
    if (a.row_stride == 1) return copy({out, a.rows, a.cols, a.col_stride}, B.view());
    copy({out, a.cols, a.rows, a.row_stride}, View<E>{B.data, B.cols, B.rows, B.stride, 1});
  }

  template <class T>
  void write(const Operand& a, Index j, RealOf<E> value, bool) const {
    static_cast<T*>(a.data)[this->problem_ * a.batch_stride + j] = static_cast<T>(value);
  }

  template <class F>
  FULLQR_INLINE void each(Index m, Index n, F f) const {
    const auto columns = [=](Index, Index, Index first, Index count) FULLQR_LAMBDA {
      for (Index j = first; j < first + count; ++j) {
#pragma omp simd
        for (Index i = 0; i < m; ++i) f(i, j);
      }
    };
    this->pace_.spend(m * n);
    if (threads_ == 1 || n == 1 || 8 * m * n < parallel_work) return columns(0, m, 0, n);
    tiles(1, 1, n, min<Index>(n / 2, 16), 8 * m, columns);
  }

  template <bool Conj>
  __attribute__((noinline)) void copy(Matrix<E> C, View<E, Conj> A, Part part = {}) const {
    if (const Index length = max(C.rows, C.cols); length >= 4 * w &&
                                                  min(C.rows, C.cols) <= narrow<E> &&
                                                  copy_narrow(C, unconjugated(A), Conj, part)) {
      // The end of the long side is left, and its first pack.
      const bool tall = C.rows > C.cols;
      const Index i = tall ? length / w * w : 0, j = tall ? 0 : length / w * w;
      copy(C.block(i, j, C.rows - i, C.cols - j), A.block(i, j, C.rows - i, C.cols - j));
      (tall ? C.rows : C.cols) = w;
    }
    // Blocks that stay in the cache while they are read along one axis and written along the other.
    const Index height = A.row_stride == 1 ? 4096 : 64, breadth = 64;
    tiles(C.rows, height, C.cols, breadth, 8, [&](Index i0, Index m, Index j0, Index n) {
      const Matrix<E> block = C.block(i0, j0, m, n);
      if (part.is_all()) {
        return gather(A.block(i0, j0, m, n), [=](Index i, Index j, Pack x, int count)
                                                 FULLQR_LAMBDA { store(&block(i, j), x, count); });
      }
      gather(A.block(i0, j0, m, n), [=](Index i, Index j, Pack x, int count) FULLQR_LAMBDA {
        const auto diagonal = static_cast<int>(j0 + j - i0 - i);  // as a lane
        const auto taken =
            lanes_between<RealOf<E>>(diagonal + part.least, diagonal + part.most + 1);
        store(&block(i, j), select(taken, x, part.kept ? load(&block(i, j), count) : Pack{}),
              count);
      });
    });
  }

  __attribute__((noinline)) RealOf<E> rough_squares(View<E> A, RealOf<E> scale) const {
    if (A.col_stride == 1 && (A.cols > 1 || A.row_stride != 1)) A = A.transposed();
    if (A.row_stride == 1 && A.col_stride == A.rows) A = {A.data, A.rows * A.cols, 1, 1, 0};
    RealOf<Pack> sum{}, other{};  // taking turns halves the chain of dependent additions
    gather(A, [&](Index, Index, Pack x, int) FULLQR_LAMBDA {
      sum += abs2(x * scale);
      std::swap(sum, other);
    });
    return sum_lanes(sum + other);
  }

  template <class A, class B>
  FULLQR_INLINE void multiply(Matrix<E> C, Update update, const A& a, const B& b,
                              Shape wanted = Shape::full) const {
    multiply_views(C, update, a.view(), b.view(), wanted);
  }

  void reflect(Matrix<E> v, E tau, Matrix<E> C) const {
    this->pace_.spend(C.rows * C.cols);
    if (threads_ == 1) this->ahead_.step();
    if (threads_ == 1) return reflect_columns<Packs>(v.data, tau, C);
    const Index share = max<Index>((C.cols + threads_ - 1) / threads_, 1);
    tiles(1, 1, C.cols, share, 8 * C.rows, [&](Index, Index, Index j, Index n) {
      reflect_columns<Packs>(v.data, tau, C.columns(j, n));
    });
  }

  void dots(Matrix<E> w, Matrix<E> v, Matrix<E> C) const {
    const Index share = max<Index>((C.cols + threads_ - 1) / threads_, 1);
    tiles(1, 1, C.cols, share, 4 * C.rows, [&](Index, Index, Index j, Index n) {
      dot_columns<Packs>(&w[j], v.data, C.columns(j, n));
    });
  }

  template <bool Conj>
  __attribute__((noinline)) void solve(Matrix<E> X, View<E, Conj> U, View<E> inverse,
                                       Shape shape) const {
    // Halving turns most of the work into a product, until a strip of X and U fit the first cache.
    if (X.rows > 0 && X.cols > 96) {
      const Index h = max(X.cols / 2 / strip * strip, strip), rest = X.cols - h;
      const Index rows = shape == Shape::upper ? min(h, X.rows) : X.rows;
      const Matrix<E> left = X.block(0, 0, rows, h), right = X.block(0, h, rows, rest);
      const View<E> others = inverse.data ? inverse.block(h, 0, rest, 1) : inverse;
      solve(left, U, inverse, shape);
      multiply(right, Update::subtract, left.view().with(shape), U.block(0, h, h, rest));
      solve(right, U.block(h, h, rest, rest), others, Shape::full);
      return solve(X.block(rows, h, X.rows - rows, rest), U.block(h, h, rest, rest), others, shape);
    }
    tiles(X.rows, narrow_tile_packs<E> * w, 1, 1, X.cols * X.cols / 2,
          [&](Index i, Index m, Index, Index) {
            if (threads_ == 1) this->ahead_.step();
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
    const Index tile_work = min(height, m) * min(breadth, n) * work / 8;
    if (threads_ == 1 || m * n * work < parallel_work || (m <= height && n <= breadth)) {
      for (Index j = 0; j < n; j += breadth) {
        for (Index i = 0; i < m; i += height) {
          this->pace_.spend(tile_work);
          tile(i, j);
        }
      }
      return;
    }
    const Index down = (m + height - 1) / height, count = down * ((n + breadth - 1) / breadth);
    const Index chunk = max<Index>(count / (8 * threads_), 1);
    this->pace_.spend(count * tile_work);
    cpu::Queue queue(count, chunk, threads_);
    cpu::on_threads(threads_, [&] {
      cpu::Pace pace;
      for (Index t, end; queue.take(t, end);) {
        for (; t < end; ++t) {
          pace.spend(tile_work);
          tile(t % down * height, t / down * breadth);
        }
      }
    });
  }

  // Copies the whole packs of the long side but the first, through which a `part` may run. False if
  // the layouts do not allow that.
  __attribute__((noinline)) bool copy_narrow(Matrix<E> C, View<E> A, bool conjugate,
                                             Part part) const {
    const Index side = min(C.rows, C.cols), length = max(C.rows, C.cols) / w * w - w;
    const bool tall = C.rows > C.cols;
    const bool suits = tall ? part.most == Part::any && A.row_stride == side && side > 1
                            : part.least == -Part::any && C.stride == side && side > 0;
    if (!suits || A.col_stride != 1) return false;
    tiles(length, cpu::narrow_tile_length, 1, 1, 8 * side, [&](Index i, Index m, Index, Index) {
      if (tall)
        return split_columns(C.block(w + i, 0, m, side), A.block(w + i, 0, m, side), conjugate);
      merge_columns(&C(0, w + i), A.block(0, w + i, side, m).transposed(), conjugate);
    });
    return true;
  }

  // If the layout of B allows it, sets the last whole packs of columns of C = A B for a small
  // square A, and cuts them off C.
  __attribute__((noinline)) void multiply_narrow(Matrix<E>& C, View<E> A, bool conjugate,
                                                 View<E> B) const {
    const Index side = C.rows, start = C.cols % w;
    const View<E> columns = B.transposed();
    if (columns.row_stride != 1 && !is_interleaved(columns)) return;
    E rows[narrow<E> * narrow<E>];
    for (Index i = 0; i < side; ++i) {
      for (Index j = 0; j < side; ++j) rows[i * side + j] = conjugate ? conj(A(i, j)) : A(i, j);
    }
    tiles(C.cols - start, cpu::narrow_tile_length, 1, 1, 8 * side,
          [&](Index j, Index n, Index, Index) {
            mix_columns(&C(0, start + j), rows, columns.block(start + j, 0, n, side));
          });
    C.cols = start;
  }

  template <bool ConjA, bool ConjB>
  __attribute__((noinline)) void multiply_views(Matrix<E> C, Update update, const View<E, ConjA>& A,
                                                const View<E, ConjB>& B, Shape wanted) const {
    const bool few_rows = C.rows <= narrow<E>, small = max(C.rows, C.cols) <= cpu::most_inner_side;
    if ((few_rows || small) && A.cols >= cpu::least_inner_packs * w && A.col_stride == 1 &&
        B.row_stride == 1) {
      return tiles(
          1, 1, C.cols, cpu::most_inner_side, C.rows * A.cols, [&](Index, Index, Index j, Index n) {
            inner_products(C.columns(j, n), update, A, B.block(0, j, A.cols, n), wanted, j);
          });
    }
    if (few_rows && C.cols >= 2 * w && C.stride == C.rows && A.cols == C.rows && C.rows > 0 &&
        update == Update::assign && !ConjB) {
      multiply_narrow(C, unconjugated(A), ConjA, unconjugated(B));
    }
    // Both products of a panel's update have a small A. Cut by columns, they leave each thread the
    // same part of the trailing matrix, in its own cache.
    const bool by_columns = wanted == Shape::full && 4 * min(A.rows, A.cols) <= C.cols &&
                            C.cols >= 3 * Product::tile_columns * threads_;
    // Cut by rows, threads get two tiles each, as triangles make them unequal.
    const Index strips = max<Index>((C.rows + strip - 1) / strip, 1);
    const bool by_rows = threads_ > 1 && strips > 1 && !by_columns;
    const Index pieces = by_rows ? 2 * threads_ : 1;
    const Index height = min(Product::height(A.cols), (strips + pieces - 1) / pieces * strip);
    const Index down = (strips * strip + height - 1) / height;
    Index across = threads_;
    if (by_rows) across = down % threads_ == 0 ? 1 : (pieces + down - 1) / down;
    const Index breadth = (C.cols / (across * Product::tile_columns) + 1) * Product::tile_columns;
    tiles(C.rows, height, C.cols, breadth, A.cols, [&](Index i, Index m, Index j, Index n) {
      Product::run(C, update, A, B, wanted, i, i + m, j, j + n,
                   threads_ == 1 ? &this->ahead_ : nullptr);
    });
  }

  int threads_;
};

}  // namespace fullqr::FULLQR_TARGET
