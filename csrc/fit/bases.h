// The built-in bases and their derivatives, as torch_fullqr/_fit/models/families.py defines them.
#pragma once

#include "fit/elementary.h"
#include "fit/team.h"

namespace fullqr::FULLQR_TARGET {

// In the order of FAMILIES in that file.
enum class Family : Index { exponential, gaussian, lorentzian, damped_sinusoid, power };

// One member of a family, and where its entries start in alpha, Phi and D.
struct Term {
  Family family;
  Index degree, parameter, column, derivative;
};

// Fills the weighted Phi and, if Differentiate, D. All are whole workspace columns.
template <bool Differentiate, class T>
void evaluate(const Term& term, Matrix<T> Phi, Matrix<T> D, const T* alpha, Matrix<T> points,
              Matrix<T> weights) {
  using V = Vector<T>;
  const T* a = alpha + term.parameter;
  // f(x) gives the term's `columns` values and then their derivatives.
  const auto sweep = [&](std::size_t columns, auto f) FULLQR_LAMBDA {
    for (Index i = 0; i < points.rows; i += width<T>) {
      const V weight = load(&weights[i]);
      const auto values = f(load(&points[i]));
      FULLQR_UNROLL
      for (std::size_t j = 0; j < values.size(); ++j) {
        if (j >= columns && !Differentiate) break;
        T& out = j < columns ? Phi(i, term.column + j) : D(i, term.derivative + j - columns);
        store(&out, weighted(weight, values[j]));
      }
    }
  };
  switch (term.family) {
    case Family::exponential:
      return sweep(1, [rate = a[0]](V x) FULLQR_LAMBDA {
        const V f = vector_exp(-rate * x);
        return std::array{f, -x * f};
      });
    case Family::gaussian:
      return sweep(1, [centre = a[0], inverse = 1 / a[1]](V x) FULLQR_LAMBDA {
        const V u = (x - centre) * inverse, f = vector_exp(T{-0.5} * u * u), g = f * u * inverse;
        return std::array{f, g, g * u};
      });
    case Family::lorentzian:
      return sweep(1, [centre = a[0], inverse = 1 / a[1]](V x) FULLQR_LAMBDA {
        const V u = (x - centre) * inverse, f = 1 / (1 + u * u), g = 2 * f * u * f * inverse;
        return std::array{f, g, g * u};
      });
    case Family::damped_sinusoid:
      return sweep(2, [rate = a[0], frequency = a[1]](V x) FULLQR_LAMBDA {
        const V envelope = vector_exp(-rate * x);
        const Phase<V> phase = vector_phase(frequency * x);
        const V c = envelope * phase.cosine, s = envelope * phase.sine;
        return std::array{c, s, -x * c, -x * s, -x * s, x * c};
      });
    case Family::power:
      return sweep(1, [degree = term.degree](V x) FULLQR_LAMBDA {
        V f = constant<V>(1);
        for (Index i = 0; i < degree; ++i) f *= x;
        return std::array{f};
      });
  }
}

}  // namespace fullqr::FULLQR_TARGET
