// The team for many small matrices: one per SIMD lane.
#pragma once

#include "cpu/team.h"

namespace fullqr::FULLQR_TARGET {

template <class S>
class LaneTeam : public CpuTeam<LanePacks<S>> {
  using Packs = LanePacks<S>;
  using E = typename Packs::Element;
  using T = RealOf<S>;
  using V = Vector<T>;
  static constexpr int lanes = width<S>, parts = is_complex<S> ? 2 : 1;

  // `slots` maps each real number of an output matrix, in memory order, to its place in `buffer`.
  struct Output : Port<E> {
    const Index* slots;
  };

 public:
  explicit LaneTeam(cpu::Queue& queue) : CpuTeam<Packs>(queue) {}

  bool next() { return this->advance(lanes); }
  Index panel(Index, Index n) const { return n; }

  Port<E> input(const Operand& operand) {
    return {operand, this->matrix(operand.rows * operand.cols, 1)};
  }

  // Keeps the operand's own order, so that contiguous runs of it transpose into the buffer.
  __attribute__((noinline)) View<E> read(const Port<E>& port) const {
    const Operand& a = port.operand;
    if (!port) return {};
    const bool by_rows = a.cols > 1 && (a.rows == 1 || a.col_stride < a.row_stride);
    Index inner = by_rows ? a.cols : a.rows, outer = by_rows ? a.rows : a.cols;
    const Index step = by_rows ? a.col_stride : a.row_stride;
    const Index jump = by_rows ? a.row_stride : a.col_stride;
    const View<E> view{port.buffer.data, a.rows, a.cols, by_rows ? inner : 1, by_rows ? 1 : inner};
    if (jump == inner * step) {
      inner *= outer;
      outer = 1;
    }
    // Lanes past the end of the batch repeat its last matrix.
    const T* sources[lanes];
    for (int l = 0; l < lanes; ++l) {
      sources[l] = first_part(a, min<Index>(this->problem_ + l, this->end_ - 1));
    }
    V* out = reinterpret_cast<V*>(port.buffer.data);
    for (Index o = 0; o < outer; ++o, out += inner * parts) {
      if (step == 1 && inner * parts > 2) {
        gather_run(out, sources, o * jump * parts, inner * parts, lanes * a.batch_stride * parts);
        continue;
      }
      for (Index i = 0; i < inner * parts; ++i) {
        const Index offset = (o * jump + i / parts * step) * parts + i % parts;
        V x = sources[0][offset] - V{};
        if (a.batch_stride != 0) {
          FULLQR_UNROLL
          for (int l = 1; l < lanes; ++l) x[l] = sources[l][offset];
        }
        out[i] = x;
      }
    }
    return view;
  }

  // Each output matrix is dense, by rows or by columns.
  __attribute__((noinline)) Output output(const Operand& a) {
    const Matrix<E> buffer = this->matrix(a.rows, a.cols);
    Index* slots = this->template allocate<Index>(a.rows * a.cols * parts, 1).data;
    for (Index j = 0; j < a.cols; ++j) {
      for (Index i = 0; i < a.rows * parts; ++i) {
        const Index place = (i / parts * a.row_stride + j * a.col_stride) * parts + i % parts;
        slots[place] = i + j * buffer.stride * parts;
      }
    }
    return {{a, buffer}, slots};
  }
  Output staged_output(const Operand& operand) { return output(operand); }
  Matrix<E> target(const Output& port) const { return port.buffer; }

  __attribute__((noinline)) void flush(const Output& port) const {
    const Operand& a = port.operand;
    const V* buffer = reinterpret_cast<const V*>(port.buffer.data);
    const Index size = a.rows * a.cols * parts, used = this->end_ - this->problem_;
    const Index stride = a.batch_stride * parts;
    T* first = first_part(a, this->problem_);
    for (Index start = 0; start < size; start += lanes) {
      const int count = static_cast<int>(min<Index>(lanes, size - start));
      V square[lanes];
      FULLQR_UNROLL
      for (int i = 0; i < lanes; ++i) square[i] = i < count ? buffer[port.slots[start + i]] : V{};
      transpose(square);
      FULLQR_UNROLL
      for (int l = 0; l < lanes; ++l) {
        if (l >= used) break;
        T* out = first + l * stride + start;
        prefetch(out, lanes * stride);
        store(out, square[l], count);
      }
    }
  }

  // Sets entry j of an output that is a row of U, whatever the dtype of the others.
  template <class U>
  void write(const Operand& a, Index j, V value, Mask<T> mask) const {
    U* out = static_cast<U*>(a.data) + this->problem_ * a.batch_stride + j;
    for (int l = 0; l < min<Index>(lanes, this->end_ - this->problem_); ++l) {
      if (mask[l]) out[l * a.batch_stride] = static_cast<U>(value[l]);
    }
  }

  template <class F>
  FULLQR_INLINE void each(Index m, Index n, F f) const {
    for (Index j = 0; j < n; ++j) {
      for (Index i = 0; i < m; ++i) f(i, j);
    }
  }

  template <bool Conj>
  void copy(Matrix<E> C, View<E, Conj> A) const {
    each(C.rows, C.cols, [=](Index i, Index j) { C(i, j) = A(i, j); });
  }

  template <class A, class B>
  FULLQR_INLINE void multiply(Matrix<E> C, Update update, const A& a, const B& b,
                              Shape wanted = Shape::full) const {
    multiply_views(C, update, a.view(), b.view(), wanted);
  }

  void reflect(Matrix<E> v, E tau, Matrix<E> C) const { reflect_columns<Packs>(v.data, tau, C); }

  template <bool Conj>
  void solve(Matrix<E> X, View<E, Conj> U, View<E> inverse, Shape shape) const {
    for (Index i = 0; i < X.rows; i += tile_packs<E>) {
      const auto strip = X.block(i, 0, min<Index>(tile_packs<E>, X.rows - i), X.cols);
      solve_strip<Packs>(strip, U, inverse, shape == Shape::upper ? i : 0);
    }
  }

 private:
  static T* first_part(const Operand& a, Index problem) {
    return static_cast<T*>(a.data) + problem * a.batch_stride * parts;
  }

  // The hardware does not follow a stream per lane. The address may lie past the operand.
  static FULLQR_INLINE void prefetch(const T* p, Index ahead) {
    const auto address = reinterpret_cast<std::uintptr_t>(p) + ahead * sizeof(T);
    __builtin_prefetch(reinterpret_cast<const void*>(address), 0, 2);
  }

  static FULLQR_INLINE void gather_run(V* out, const T* const (&sources)[lanes], Index offset,
                                       Index size, Index ahead) {
    for (Index start = 0; start < size; start += lanes) {
      const int count = static_cast<int>(min<Index>(lanes, size - start));
      V square[lanes];
      FULLQR_UNROLL
      for (int l = 0; l < lanes; ++l) {
        prefetch(sources[l] + offset + start, ahead);
        square[l] = load(sources[l] + offset + start, count);
      }
      transpose(square);
      FULLQR_UNROLL
      for (int i = 0; i < lanes; ++i) {
        if (i < count) out[start + i] = square[i];
      }
    }
  }

  template <bool ConjA, bool ConjB>
  __attribute__((noinline)) static void multiply_views(const Matrix<E>& C, Update update,
                                                       const View<E, ConjA>& A,
                                                       const View<E, ConjB>& B, Shape wanted) {
    constexpr int M = tile_packs<E>, N = 4;
    for (Index j = 0; j < C.cols; j += N) {
      const Index rows = wanted == Shape::upper ? min(C.rows, j + N) : C.rows;
      with_size<N>(C.cols - j, [&](auto n) FULLQR_LAMBDA {
        for (Index i = 0; i < rows; i += M) {
          const Terms terms(A, B, i, i + M, j, j + N);
          const Index begin = min(terms.begin, terms.end), count = terms.end - begin;
          with_size<M>(rows - i, [&](auto m) FULLQR_LAMBDA {
            multiply_tile<Packs, decltype(m)::value, decltype(n)::value>(
                C.block(i, j, m, n), update, A.block(i, begin, m, count),
                B.block(begin, j, count, n));
          });
        }
      });
    }
  }
};

}  // namespace fullqr::FULLQR_TARGET
