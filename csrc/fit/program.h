// Runs a recorded model. torch_fullqr/_fit/programs/assembly.py writes its code, and
// torch_fullqr/_fit/programs/portable.py runs the same in torch.
#pragma once

#include "fit/functions.h"
#include "fit/team.h"

namespace fullqr::FULLQR_TARGET {

// The columns [Phi | offset | D] of a model, each in one part or, if it is complex, in two.
template <class R>
struct Columns {
  Matrix<R> registers;
  const Word* table;  // the register of each part, or null if they are in order
  Index points, parts, n, p;
  const Incidence* incidence;

  FULLQR_FN Index rows() const { return points * parts; }
  FULLQR_FN const R* operator()(Index j, Index part) const {
    return &registers(0, table ? table[j * parts + part] : j);
  }

  // out = Phi c + offset.
  template <class Team>
  FULLQR_OUTLINED void combine(Team& team, Matrix<R> out, Matrix<R> c) const {
    for (Index part = 0; part < parts; ++part) {
      R* sum = &out[part * points];
      const R* before = (*this)(n, part);
      if (n == 0) team.sweep(points, [=](auto at) { at.put(sum, at(before)); });
      for (Index j = 0; j < n; ++j, before = sum) {
        const R *column = (*this)(j, part), factor = c[j];
        team.sweep(points, [=](auto at) { at.put(sum, at(before) + factor * at(column)); });
      }
    }
  }
};

template <class Team>
class Program {
  using R = typename Team::Element;
  using Scalar = ScalarOf<R>;

 public:
  FULLQR_FN Program(Team& team, const Operand& code, const Operand& constants, Sizes sizes)
      : team_(team),
        code_(static_cast<const Word*>(code.data)),
        constants_(static_cast<const Scalar*>(constants.data)),
        uniform_(team.matrix(Team::pack, sizes.uniforms)),
        columns_{team.matrix(sizes.longest, sizes.columns),
                 nullptr,
                 sizes.points,
                 sizes.parts,
                 sizes.coefficients,
                 sizes.derivatives,
                 nullptr} {}

  // The sizes are known at once, and the rest after `read`.
  FULLQR_FN const Columns<R>& columns() const { return columns_; }

  // Takes the x of a curve, as a column.
  FULLQR_FN void read(View<R> x) {
    if (!columns_.table) {
      columns_.table = code_ + header().outputs;
      columns_.incidence = reinterpret_cast<const Incidence*>(code_ + header().incidence);
      run(header().of_constants, header().of_x, {});
    }
    run(header().of_x, header().of_alpha, x);
  }

  FULLQR_FN void evaluate(View<R> alpha) { run(header().of_alpha, header().end, alpha); }

 private:
  FULLQR_FN const Header& header() const { return *reinterpret_cast<const Header*>(code_); }
  // A uniform register is one pack of equal rows.
  FULLQR_FN R* address(Word r) const {
    return r < 0 ? &uniform_(0, ~r) : &columns_.registers(0, r);
  }

  FULLQR_OUTLINED void run(Word from, Word to, View<R> input) const {
    const auto* next = reinterpret_cast<const Instruction*>(code_ + from);
    const auto* end = reinterpret_cast<const Instruction*>(code_ + to);
    for (; next != end; ++next) {
      if (gathers(next->operation)) {
        gather(*next, input);
      } else {
        compute(*next);
      }
    }
  }

  // The operations that read other rows than their own.
  static FULLQR_FN bool gathers(Operation operation) {
    return operation == Operation::constant || operation == Operation::data ||
           operation == Operation::parameter || operation == Operation::band ||
           operation == Operation::largest;
  }

  FULLQR_FN void gather(const Instruction& in, View<R> input) const {
    R* out = address(in.out);
    const auto each_row = [&](auto f) {
      if (in.length) return team_.each(in.length, 1, [=](Index i, Index) { out[i] = f(i); });
      const R value = f(0);
      team_.sweep(1, [=](auto at) { at.put(out, spread<decltype(at(out))>(value)); });
    };
    const Word* code = code_;
    const Scalar* constants = constants_;
    switch (in.operation) {
      case Operation::constant:
        return each_row([values = constants + in.a](Index i) { return spread<R>(values[i]); });
      case Operation::data:
        return each_row([=](Index i) { return input(in.c ? code[in.c + i] : in.a + i * in.b, 0); });
      case Operation::parameter:
        return each_row([value = input(in.a, 0)](Index) { return value; });
      case Operation::band:
        return each_row(
            [=, x = address(in.a), rows = reinterpret_cast<const BandRow*>(code + in.b)](Index i) {
              return Team::inner(constants + rows[i].start, x + rows[i].first, rows[i].length);
            });
      default:
        return each_row([x = address(in.a), count = in.b](Index) {
          R largest = x[0];
          for (Index i = 1; i < count; ++i) largest = maximum(largest, x[i]);
          return largest;
        });
    }
  }

  // A NaN in either wins.
  template <class V>
  static FULLQR_FN V maximum(V x, V y) {
    return select((x < y) | (y != y), y, x);
  }

  template <class F>
  FULLQR_FN void unary(const Instruction& in, F f) const {
    R *out = address(in.out), *a = address(in.a);
    const Index step = in.a >= 0;
    team_.sweep(max(in.length, 1), [=](auto at) { at.put(out, f(at(a, step))); });
  }

  template <class F>
  FULLQR_FN void binary(const Instruction& in, F f) const {
    R *out = address(in.out), *a = address(in.a), *b = address(in.b);
    const Index a_step = in.a >= 0, b_step = in.b >= 0;
    team_.sweep(max(in.length, 1), [=](auto at) { at.put(out, f(at(a, a_step), at(b, b_step))); });
  }

  // Horner's rule on the even and the odd terms apart, which halves the chain of operations. There
  // is an even number of coefficients, the highest first.
  template <class Z>
  static FULLQR_FN Z horner(const Scalar* coefficients, Word count, Z z) {
    const Z square = z * z;
    Z odd{}, even{};
    for (Word j = 0; j < count; j += 2) {
      odd = multiply_add(from_real<Z>(spread<RealOf<Z>>(coefficients[j])), odd, square);
      even = multiply_add(from_real<Z>(spread<RealOf<Z>>(coefficients[j + 1])), even, square);
    }
    return multiply_add(even, odd, z);
  }

  FULLQR_FN void compute(const Instruction& in) const {
#define FULLQR_UNARY(name, value)             \
  case Operation::name:                       \
    return unary(in, [=](auto x) {            \
      using V [[maybe_unused]] = decltype(x); \
      return value;                           \
    });
#define FULLQR_BINARY(name, value)            \
  case Operation::name:                       \
    return binary(in, [=](auto x, auto y) {   \
      using V [[maybe_unused]] = decltype(x); \
      return value;                           \
    });
#define FULLQR_LIBRARY(name, value) \
  FULLQR_BINARY(name,               \
                Functions<V>::each([](auto u, [[maybe_unused]] auto v) { return value; }, x, y))
    const Scalar* constants = constants_;
    switch (in.operation) {
      FULLQR_UNARY(polynomial, horner(constants + in.b, in.c, x))
      FULLQR_BINARY(polynomial_real, horner(constants + in.c, in.d, (Complex<V>{x, y})).re)
      FULLQR_BINARY(polynomial_imaginary, horner(constants + in.c, in.d, (Complex<V>{x, y})).im)
      FULLQR_UNARY(copy, x)
      FULLQR_BINARY(add, x + y)
      FULLQR_BINARY(subtract, x - y)
      FULLQR_BINARY(multiply, x * y)
      FULLQR_BINARY(divide, x / y)
      FULLQR_BINARY(times, select((x != V{}) & (y != V{}), x * y, V{}))
      FULLQR_BINARY(maximum, maximum(x, y))
      FULLQR_BINARY(minimum, -maximum(-x, -y))
      FULLQR_BINARY(less, indicator<V>(x < y))
      FULLQR_BINARY(less_equal, indicator<V>(x <= y))
      FULLQR_BINARY(equal, indicator<V>(x == y))
      FULLQR_BINARY(copysign, copysign(x, y))
      FULLQR_UNARY(sqrt, sqrt(x))
      FULLQR_UNARY(exp, Functions<V>::exp(x))
      FULLQR_UNARY(log, Functions<V>::log(x))
      FULLQR_UNARY(log1p, log_of_1_plus(x))
      FULLQR_UNARY(cos, Functions<V>::cos(x))
      FULLQR_UNARY(sin, Functions<V>::sin(x))
      // These take two registers, of which all but the first function ignore one.
      FULLQR_LIBRARY(atan2, std::atan2(u, v))
      FULLQR_LIBRARY(lgamma, std::lgamma(u))
      FULLQR_LIBRARY(floor, std::floor(u))
      FULLQR_LIBRARY(round, std::nearbyint(u))
      default:
        break;
    }
#undef FULLQR_UNARY
#undef FULLQR_BINARY
#undef FULLQR_LIBRARY
    R *out = address(in.out), *a = address(in.a), *b = address(in.b), *c = address(in.c);
    const Index a_step = in.a >= 0, b_step = in.b >= 0, c_step = in.c >= 0;
    team_.sweep(max(in.length, 1), [=](auto at) {
      const auto condition = at(a, a_step);
      at.put(out, select(condition != decltype(condition){}, at(b, b_step), at(c, c_step)));
    });
  }

  Team& team_;
  const Word* code_;
  const Scalar* constants_;
  Matrix<R> uniform_;
  Columns<R> columns_;
};

}  // namespace fullqr::FULLQR_TARGET
