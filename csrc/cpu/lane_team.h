// The team for many small matrices: one per SIMD lane.
#pragma once

#include <algorithm>

#include "cpu/team.h"
#include "kernels/entries.h"

namespace fullqr::FULLQR_TARGET {

// With two `Ways`, an element is a Twin of real vectors.
template <class S, int Ways = 1>
class LaneTeam : public CpuTeam<LanePacks<S, Ways>> {
  using Packs = LanePacks<S, Ways>;
  using E = typename Packs::Element;
  using T = RealOf<S>;
  using V = Vector<T>;
  using Real = RealOf<E>;
  static constexpr int lanes = width<S>, parts = is_complex<S> ? 2 : 1;

  // `runs` of `run` entries, which lie `step` apart; the runs lie `jump` apart.
  struct Input : Port<E> {
    View<E> view;
    Index run, runs, step, jump;
  };

  // `slots` maps each real number of an output matrix, in memory order, to its place in `buffer`.
  struct Output : Port<E> {
    const Index* slots;
  };

 public:
  explicit LaneTeam(cpu::Queue& queue) : CpuTeam<Packs>(queue) {}

  bool next() { return this->advance(Ways * lanes); }
  Index panel(Index, Index n) const { return n; }

  __attribute__((noinline)) Input input(const Operand& a) {
    const bool by_rows = a.cols > 1 && (a.rows == 1 || a.col_stride < a.row_stride);
    Index run = by_rows ? a.cols : a.rows, runs = by_rows ? a.rows : a.cols, pitch = run;
    const Index step = by_rows ? a.col_stride : a.row_stride;
    const Index jump = by_rows ? a.row_stride : a.col_stride;
    // Short runs are read as one, with their gaps, if that takes fewer squares.
    const auto squares = [](Index n) { return (n * parts + lanes - 1) / lanes; };
    const Index span = (runs - 1) * jump + run;
    if (step == 1 && jump > run && squares(span) <= runs * squares(run)) pitch = jump;
    if (runs > 0 && jump == pitch * step) {
      run += (runs - 1) * pitch;
      runs = 1;
    }
    // The last square is stored whole.
    const Matrix<E> buffer = this->matrix(a.data ? run * runs + lanes : 0, 1);
    const View<E> view{buffer.data, a.rows, a.cols, by_rows ? pitch : 1, by_rows ? 1 : pitch};
    return {{a, buffer}, view, run, runs, step, jump};
  }

  // Keeps the operand's own order, so that contiguous runs of it transpose into the buffer.
  __attribute__((noinline)) View<E> read(const Input& port) const {
    if (!port) return {};
    this->ahead_.template touch<S>(port.operand);
    for (int way = 0; way < Ways; ++way) {
      const Index problem = min<Index>(this->problem_ + way * lanes, this->end_ - 1);
      gather(reinterpret_cast<V*>(port.buffer.data) + way, port, problem, used(problem));
    }
    return port.view;
  }

  // Each output matrix is dense, by rows or by columns.
  __attribute__((noinline)) Output output(const Operand& a) {
    const Matrix<E> buffer = this->matrix(a.rows, a.cols);
    Index* slots = this->template allocate<Index>(a.rows * a.cols * parts + lanes, 1).data;
    std::fill_n(slots + a.rows * a.cols * parts, lanes, 0);
    for (Index j = 0; j < a.cols; ++j) {
      for (Index i = 0; i < a.rows * parts; ++i) {
        const Index place = (i / parts * a.row_stride + j * a.col_stride) * parts + i % parts;
        slots[place] = (i + j * buffer.stride * parts) * Ways;
      }
    }
    return {{a, buffer}, slots};
  }
  Output staged_output(const Operand& operand) { return output(operand); }
  Matrix<E> target(const Output& port) const { return port.buffer; }

  __attribute__((noinline)) void flush(const Output& port) const {
    this->ahead_.template touch<S>(port.operand);
    for (int way = 0; way < Ways; ++way) {
      const Index problem = this->problem_ + way * lanes;
      if (problem >= this->end_) break;
      scatter(reinterpret_cast<const V*>(port.buffer.data) + way, port, problem, used(problem));
    }
  }

  template <class U>
  void write(const Operand& a, Index j, V value, Mask<T> mask) const {
    U* out = static_cast<U*>(a.data) + this->problem_ * a.batch_stride + j;
    for (int l = 0; l < used(this->problem_); ++l) {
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
  FULLQR_INLINE void copy(Matrix<E> C, View<E, Conj> A, Part part = {}) const {
    for (Index j = 0; j < C.cols; ++j) {
      const Index begin = part.begin(j, C.rows), end = part.end(j, C.rows);
      for (Index i = 0; i < begin && !part.kept; ++i) C(i, j) = E{};
      for (Index i = begin; i < end; ++i) C(i, j) = A(i, j);
      for (Index i = end; i < C.rows && !part.kept; ++i) C(i, j) = E{};
    }
  }

  Real rough_squares(View<E> A, Real scale) const {
    Real sum{}, other{};  // taking turns halves the chain of dependent additions
    each(A.rows, A.cols, [&](Index i, Index j) {
      sum += abs2(A(i, j) * scale);
      std::swap(sum, other);
    });
    return sum + other;
  }

  template <class A, class B>
  FULLQR_INLINE void multiply(Matrix<E> C, Update update, const A& a, const B& b,
                              Shape wanted = Shape::full) const {
    if constexpr (Ways == 1) {
      multiply_views(C, update, a.view(), b.view(), wanted);
    } else {
      entries(C, wanted, [&, x = a.view(), y = b.view()](Index i, Index j) FULLQR_LAMBDA {
        update_entry(C(i, j), update, product_terms(x, y, i, j));
      });
    }
  }

  void reflect(Matrix<E> v, E tau, Matrix<E> C) const {
    this->ahead_.step();
    reflect_columns<Packs>(v.data, tau, C);
  }

  template <bool Conj>
  void solve(Matrix<E> X, View<E, Conj> U, View<E> inverse, Shape shape) const {
    if constexpr (Ways == 1) {
      for (Index i = 0; i < X.rows; i += narrow_tile_packs<E>) {
        const auto strip = X.block(i, 0, min<Index>(narrow_tile_packs<E>, X.rows - i), X.cols);
        this->ahead_.step();
        solve_strip<Packs>(strip, U, inverse, shape == Shape::upper ? i : 0);
      }
    } else {
      entries(X, shape, [&](Index i, Index j) FULLQR_LAMBDA {
        solve_entry(X, inverse, i, j, solve_terms(X, U, shape == Shape::upper ? i : 0, i, j));
      });
    }
  }

 private:
  // In a tiny matrix, setting up a register tile costs more than its arithmetic.
  template <class F>
  FULLQR_INLINE void entries(const Matrix<E>& C, Shape shape, F f) const {
    for (Index j = 0; j < C.cols; ++j) {
      this->ahead_.step();
      for (Index i = 0; i < (shape == Shape::upper ? min(C.rows, j + 1) : C.rows); ++i) f(i, j);
    }
  }

  // The other lanes repeat the last matrix.
  Index used(Index first) const { return min<Index>(lanes, this->end_ - first); }

  static T* first_part(const Operand& a, Index problem) {
    return static_cast<T*>(a.data) + problem * a.batch_stride * parts;
  }

  // Calls square(start, count, matrices) for squares that cover `size` numbers of `used` matrices.
  template <class F>
  static FULLQR_INLINE void in_squares(Index size, Index used, F square) {
    Index start = 0;
    if (used == lanes && size >= lanes) {
      // The last square overlaps the one before it.
      for (; start < size; start += lanes) square(min(start, size - lanes), lanes, lanes);
    }
    for (; start < size; start += lanes) {
      square(start, static_cast<int>(min<Index>(lanes, size - start)), used);
    }
  }

  static FULLQR_INLINE void gather(V* out, const Input& port, Index problem, Index used) {
    const Index stride = port.operand.batch_stride * parts, size = port.run * parts;
    const T* first = first_part(port.operand, problem);
    for (Index o = 0; o < port.runs; ++o, out += size * Ways, first += port.jump * parts) {
      if (port.step == 1 && size > 2 && stride != 0) {
        in_squares(size, used, [=](Index start, int count, Index matrices) FULLQR_LAMBDA {
          V rows[lanes];
          const T* source = first + start;
          FULLQR_UNROLL
          for (int l = 0; l < lanes; ++l) {
            rows[l] = load(source, count);
            if (l + 1 < matrices) source += stride;
          }
          transpose(rows);
          FULLQR_UNROLL
          for (int i = 0; i < lanes; ++i) out[(start + i) * Ways] = rows[i];
        });
        continue;
      }
      for (Index i = 0; i < size; ++i) {
        const T* source = first + i / parts * port.step * parts + i % parts;
        V x = *source - V{};
        if (stride != 0) {
          FULLQR_UNROLL
          for (int l = 1; l < lanes; ++l) x[l] = source[min<Index>(l, used - 1) * stride];
        }
        out[i * Ways] = x;
      }
    }
  }

  static FULLQR_INLINE void scatter(const V* buffer, const Output& port, Index problem,
                                    Index used) {
    const Operand& a = port.operand;
    const Index stride = a.batch_stride * parts, *slots = port.slots;
    T* first = first_part(a, problem);
    in_squares(a.rows * a.cols * parts, used,
               [=](Index start, int count, Index matrices) FULLQR_LAMBDA {
                 V rows[lanes];
                 FULLQR_UNROLL
                 for (int i = 0; i < lanes; ++i) rows[i] = buffer[slots[start + i]];
                 transpose(rows);
                 T* out = first + start;
                 FULLQR_UNROLL
                 for (int l = 0; l < lanes; ++l, out += stride) {
                   if (l < matrices) store(out, rows[l], count);
                 }
               });
  }

  template <bool ConjA, bool ConjB>
  __attribute__((noinline)) void multiply_views(const Matrix<E>& C, Update update,
                                                const View<E, ConjA>& A, const View<E, ConjB>& B,
                                                Shape wanted) const {
    constexpr int M = narrow_tile_packs<E>, N = 4;
    for (Index j = 0; j < C.cols; j += N) {
      const Index rows = wanted == Shape::upper ? min(C.rows, j + N) : C.rows;
      with_size<N>(C.cols - j, [&](auto n) FULLQR_LAMBDA {
        for (Index i = 0; i < rows; i += M) {
          this->ahead_.step();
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
