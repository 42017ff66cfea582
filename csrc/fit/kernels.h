// The fitting kernels. Vectors come as columns, and integers as elements. Tables are common to the
// batch.
#pragma once

#include "fit/advance.h"
#include "fit/bases.h"
#include "fit/linearize.h"

namespace fullqr::FULLQR_TARGET {

// Comes before the first problem. A Row consists of one integer for each column.
template <class Row, class T>
Matrix<Row> read_table(FitTeam<T>& team, const Operand& operand) {
  const View<T> entries = team.view(operand);
  const Matrix<Row> table = team.template array<Row>(entries.rows);
  for (Index i = 0; i < entries.rows; ++i) {
    Index fields[sizeof(Row) / sizeof(Index)];
    for (Index j = 0; j < Index{std::size(fields)}; ++j)
      fields[j] = static_cast<Index>(entries(i, j));
    std::memcpy(&table[i], fields, sizeof(Row));
  }
  return table;
}

// The columns of an operand `vectors`, as far as it has them.
enum Vectors { lower_bound, upper_bound, best_point, trial_point, parameter_scale };

template <class T>
void read_weights(FitTeam<T>& team, Matrix<T> weights, const Operand& operand) {
  if (operand.data) return team.copy(weights, team.view(operand));
  fill(team, weights, 1);
}

template <class T>
void apply_weights(Matrix<T> A, Matrix<T> weights) {
  for (Index j = 0; j < A.cols; ++j) {
    assign(A.column(j), [=](Index i) { return weighted(load(&weights[i]), load(&A(i, j))); });
  }
}

// y - offset, Phi, D, incidence, weights, alpha -> L, coefficients.
// Options: the Jacobian and the rank tolerance.
template <class T>
void linearize_kernel(FitTeam<T>& team, const Call& call) {
  const Operand* in = call.operands;
  const Index m = in[0].rows, n = in[7].rows, p = in[3].rows, k = in[5].rows;
  const auto jacobian = static_cast<Jacobian>(static_cast<int>(call.options[0]));
  Linearizer<T> linearize(team, m, n, k, read_table<Incidence>(team, in[3]), jacobian,
                          call.options[1]);
  const Matrix<T> A = linearize.A, weights = team.matrix(m, 1);
  while (team.next()) {
    team.copy(A.columns(0, n), team.view(in[1]));
    team.copy(A.columns(n, p), team.view(in[2]));
    team.copy(A.column(n + p), team.view(in[0]));
    if (in[4].data) {
      read_weights(team, weights, in[4]);
      apply_weights(A, weights);
    }
    linearize(team.result(in[6]), team.view(in[5]));
    team.copy(team.result(in[7]), linearize.c.block(0, 0, n, 1).view());
  }
}

// The trial point's L, and the state: L, vectors, [radius; removable] -> the next state, with the
// status as a third scalar.
// Options: whether steps are damped, the tolerance, and whether the iteration is the first, and the
// last.
template <class T>
void advance_kernel(FitTeam<T>& team, const Call& call) {
  const Operand* in = call.operands;
  const Index k = in[2].rows, iteration = call.options[2] != 0 ? 0 : 1;
  const StoppingRule rule{call.options[1], call.options[3] != 0 ? iteration : iteration + 1};
  TrustRegion<T> region(team, k, call.options[0] != 0, rule);
  const Matrix<T> trial_L = team.matrix(k + 2, k + 1);
  while (team.next()) {
    const Matrix<T> L = team.result(in[4]), vectors = team.result(in[5]),
                    scalars = team.result(in[6]);
    team.copy(trial_L, team.view(in[0]));
    team.copy(L, team.view(in[1]));
    team.copy(vectors, team.view(in[2]));
    team.copy(scalars.block(0, 0, 2, 1), team.view(in[3]));
    const State<T> state{L,
                         vectors.column(best_point),
                         vectors.column(trial_point),
                         vectors.column(parameter_scale),
                         scalars[0],
                         scalars[1]};
    const Status status = region.advance(state, trial_L, vectors.column(lower_bound).view(),
                                         vectors.column(upper_bound).view(), iteration);
    scalars[2] = static_cast<T>(status);
  }
}

// Whole fits of a built-in basis.
// y, x, weights, terms, incidence, vectors (up to the start) -> alpha, coefficients, residual,
// [status; iterations].
// Options: the number of coefficients, the Jacobian, the rank tolerance, whether steps are damped,
// the tolerance, and the most iterations.
template <class T>
void minimize_kernel(FitTeam<T>& team, const Call& call) {
  const Operand* in = call.operands;
  const Index m = in[0].rows, n = in[7].rows, p = in[4].rows, k = in[5].rows;
  const Matrix<Term> terms = read_table<Term>(team, in[3]);
  const auto jacobian = static_cast<Jacobian>(static_cast<int>(call.options[1]));
  Linearizer<T> linearize(team, m, n, k, read_table<Incidence>(team, in[4]), jacobian,
                          call.options[2]);
  const StoppingRule rule{call.options[4], static_cast<Index>(call.options[5])};
  TrustRegion<T> region(team, k, call.options[3] != 0, rule);
  const Matrix<T> Phi = linearize.A.columns(0, n), D = linearize.A.columns(n, p);
  const Matrix<T> data = team.matrix(m, 3), vectors = team.matrix(k, 2);
  const Matrix<T> x = data.column(0), y = data.column(1), weights = data.column(2);
  const Matrix<T> L = team.matrix(k + 2, k + 1), trial_L = team.matrix(k + 2, k + 1);
  while (team.next()) {
    const Matrix<T> alpha = team.result(in[6]), c = team.result(in[7]), ends = team.result(in[9]);
    const auto given = [&](Vectors which) { return team.view(in[5]).block(0, which, k, 1); };
    T radius{}, removable{};
    const State<T> state{L, alpha, vectors.column(0), vectors.column(1), radius, removable};
    team.copy(y, team.view(in[0]));
    team.copy(x, team.view(in[1]));
    read_weights(team, weights, in[2]);
    apply_weights(y, weights);
    team.copy(alpha, given(best_point));
    team.copy(state.trial, alpha.view());
    fill(team, c, NAN);

    Status status = Status::running;
    Index iteration = -1;
    while (status == Status::running) {
      for (Index t = 0; t < terms.rows; ++t) {
        evaluate<true>(terms[t], Phi, D, state.trial.data, x, weights);
      }
      assign(linearize.A.column(n + p), [=](Index i) { return load(&y[i]); });
      linearize(trial_L, state.trial.view());
      status = region.advance(state, trial_L, given(lower_bound), given(upper_bound), ++iteration);
      for (Index j = 0; region.accepted() && j < n; ++j) c[j] = linearize.c[j];
    }

    for (Index t = 0; t < terms.rows; ++t) {
      evaluate<false>(terms[t], Phi, D, alpha.data, x, weights);
    }
    for (Index j = 0; j < n; ++j) add_multiple(y, -c[j], Phi.column(j));
    team.copy(team.result(in[8]), y.view());
    ends[0] = static_cast<T>(status);
    ends[1] = static_cast<T>(iteration);
  }
}

}  // namespace fullqr::FULLQR_TARGET
