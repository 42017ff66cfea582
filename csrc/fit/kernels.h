// The fitting kernels. torch_fullqr/_fit/native.py calls them. Vectors come as columns, and what a
// kernel writes has contiguous columns. Tables are of integers, and common to the batch.
#pragma once

#include "fit/advance.h"
#include "fit/bases.h"
#include "fit/linearize.h"

namespace fullqr::FULLQR_TARGET {

template <class Row>
Matrix<Row> table(const Operand& a) {
  return {static_cast<Row*>(a.data), a.rows, 1, a.rows};
}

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

// Phi, D, incidence, y - offset, weights, alpha -> L, coefficients.
// Options: the Jacobian, the rank tolerance, and how many curves in turn share one Phi and D, and
// one alpha.
template <class T>
void linearize_kernel(FitTeam<T>& team, const Call& call) {
  const Operand* in = call.operands;
  const Index m = in[0].rows, n = in[0].cols, p = in[1].cols, k = in[5].rows;
  const auto per_basis = static_cast<Index>(call.options[2]);
  const auto per_alpha = static_cast<Index>(call.options[3]);
  const auto jacobian = static_cast<Jacobian>(static_cast<int>(call.options[0]));
  Linearizer<T> linearize(team, m, n, k, table<Incidence>(in[2]), jacobian, call.options[1]);
  const Matrix<T> A = linearize.A, weights = team.matrix(m, 1);
  while (team.next()) {
    team.copy(A.columns(0, n), team.view(in[0], per_basis));
    team.copy(A.columns(n, p), team.view(in[1], per_basis));
    team.copy(A.column(n + p), team.view(in[3]));
    if (in[4].data) {
      read_weights(team, weights, in[4]);
      apply_weights(A, weights);
    }
    linearize(team.in_place(in[6]), team.view(in[5], per_alpha));
    team.copy(team.in_place(in[7]), linearize.c.block(0, 0, n, 1).view());
  }
}

// The trial point's L, lower, upper -> in place: L, alpha, trial, scale, radius, removable, status.
// Options: whether steps are damped, the tolerance, the most iterations, and this iteration.
template <class T>
void advance_kernel(FitTeam<T>& team, const Call& call) {
  const Operand* in = call.operands;
  const StoppingRule rule{call.options[1], static_cast<Index>(call.options[2])};
  TrustRegion<T> region(team, in[1].rows, call.options[0] != 0, rule);
  while (team.next()) {
    const auto at = [&](int i) { return team.in_place(in[i]); };
    const State<T> state{at(3), at(4), at(5), at(6), at(7)[0], at(8)[0]};
    const Status status = region.advance(state, at(0), team.view(in[1]), team.view(in[2]),
                                         static_cast<Index>(call.options[3]));
    static_cast<Index*>(in[9].data)[team.problem()] = static_cast<Index>(status);
  }
}

// Whole fits of a built-in basis.
// terms, incidence, x, y, weights, lower, upper -> alpha (in place), coefficients, residual, and
// the integers status and iterations.
// Options: the Jacobian, the rank tolerance, whether steps are damped, the tolerance, and the most
// iterations.
template <class T>
void minimize_kernel(FitTeam<T>& team, const Call& call) {
  const Operand* in = call.operands;
  const Index m = in[3].rows, n = in[8].rows, p = in[1].rows, k = in[7].rows;
  const Matrix<Term> terms = table<Term>(in[0]);
  const auto jacobian = static_cast<Jacobian>(static_cast<int>(call.options[0]));
  Linearizer<T> linearize(team, m, n, k, table<Incidence>(in[1]), jacobian, call.options[1]);
  const StoppingRule rule{call.options[3], static_cast<Index>(call.options[4])};
  TrustRegion<T> region(team, k, call.options[2] != 0, rule);
  const Matrix<T> Phi = linearize.A.columns(0, n), D = linearize.A.columns(n, p);
  const Matrix<T> data = team.matrix(m, 3), vectors = team.matrix(k, 2);
  const Matrix<T> x = data.column(0), y = data.column(1), weights = data.column(2);
  const Matrix<T> L = team.matrix(k + 2, k + 1), trial_L = team.matrix(k + 2, k + 1);
  while (team.next()) {
    const Matrix<T> alpha = team.in_place(in[7]), c = team.in_place(in[8]);
    T radius{}, removable{};
    const State<T> state{L, alpha, vectors.column(0), vectors.column(1), radius, removable};
    team.copy(x, team.view(in[2]));
    team.copy(y, team.view(in[3]));
    read_weights(team, weights, in[4]);
    apply_weights(y, weights);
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
      status = region.advance(state, trial_L, team.view(in[5]), team.view(in[6]), ++iteration);
      for (Index j = 0; region.accepted() && j < n; ++j) c[j] = linearize.c[j];
    }

    for (Index t = 0; t < terms.rows; ++t) {
      evaluate<false>(terms[t], Phi, D, alpha.data, x, weights);
    }
    for (Index j = 0; j < n; ++j) add_multiple(y, -c[j], Phi.column(j));
    team.copy(team.in_place(in[9]), y.view());
    static_cast<Index*>(in[10].data)[team.problem()] = static_cast<Index>(status);
    static_cast<Index*>(in[11].data)[team.problem()] = iteration;
  }
}

}  // namespace fullqr::FULLQR_TARGET
