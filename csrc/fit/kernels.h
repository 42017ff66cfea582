// The fitting kernels, written against the Team of fit/team.h. Vectors come as columns. Code,
// constants and incidences are common to the batch, and the first and last of them hold Words.
#pragma once

#include "fit/advance.h"
#include "fit/curves.h"

namespace fullqr::FULLQR_TARGET {

template <class Team, class Output, class R>
FULLQR_FN void write(Team& team, const Output& port, Matrix<R> values) {
  if (!port) return;
  team.copy(team.target(port), values.view());
  team.flush(port);
}

// An input that may be absent.
template <class Team, class Input>
FULLQR_FN View<typename Team::Element> read(Team& team, const Input& port) {
  return port ? team.read(port) : View<typename Team::Element>{};
}

// code, constants, alpha, x -> [Phi | offset | D]. Options: a Program's.
template <class Team>
FULLQR_FN void evaluate_kernel(Team& team, const Call& call) {
  const Operand* operands = call.operands;
  Program<Team> program(team, operands[0], operands[1], call.options);
  const auto& model = program.columns();
  const auto alpha_in = team.input(operands[2]), x_in = team.input(operands[3]);
  const auto columns_out = team.output(operands[4]);
  while (team.next()) {
    const auto out = team.target(columns_out);
    program.read(read(team, x_in));
    program.evaluate(read(team, alpha_in));
    for (Index j = 0; j < out.cols; ++j) {
      for (Index part = 0; part < model.parts; ++part) {
        const View<typename Team::Element> column{model(j, part), model.points, 1, 1, 1};
        team.copy(out.block(part * model.points, j, model.points, 1), column);
      }
    }
    team.flush(columns_out);
  }
}

// y - offset, weights, Phi, D, incidence, alpha, limits -> L, coefficients.
// Options: the Jacobian and the rank tolerance.
template <class Team>
FULLQR_FN void linearize_kernel(Team& team, const Call& call) {
  using R = typename Team::Element;
  const Operand* operands = call.operands;
  const Index m = operands[0].rows, n = operands[2].cols, p = operands[3].cols,
              k = operands[5].rows;
  const auto y_in = team.input(operands[0]), weights_in = team.input(operands[1]);
  const auto Phi_in = team.input(operands[2]), D_in = team.input(operands[3]);
  const auto alpha_in = team.input(operands[5]), limits_in = team.input(operands[6]);
  const auto L_out = team.output(operands[7]), c_out = team.output(operands[8]);
  const Matrix<R> columns = team.matrix(m, n + 1 + p), points = team.matrix(m, 2);
  const Columns<R> model{
      columns, nullptr, m, 1, n, p, static_cast<const Incidence*>(operands[4].data)};
  Linearizer<Team> linearize(team, model, k, Jacobian(int(call.options[0])), call.options[1]);
  const Linearization<R> L = new_linearization(team, k);
  while (team.next()) {
    if (m) read_points(team, points, team.read(y_in), read(team, weights_in), 0);
    team.copy(columns.columns(0, n), read(team, Phi_in));
    fill(team, columns.column(n), 0);
    team.copy(columns.columns(n + 1, p), read(team, D_in));
    linearize.projection.set_limits(read(team, limits_in), 0);
    linearize(L, {&points(0, 0), &points(0, 1), nullptr}, read(team, alpha_in));
    write(team, L_out, Matrix<R>(L));
    write(team, c_out, linearize.projection.c);
  }
}

// The trial point's L, and a State: L, vectors, scalars -> the next State.
// Options: a Stepping, and whether the iteration is the first, and the last.
template <class Team>
FULLQR_FN void advance_kernel(Team& team, const Call& call) {
  using R = typename Team::Element;
  const Operand* operands = call.operands;
  const Index k = operands[0].cols - 1;
  const auto trial_in = team.input(operands[0]), L_in = team.input(operands[1]);
  const auto vectors_in = team.input(operands[2]), scalars_in = team.input(operands[3]);
  const auto L_out = team.output(operands[4]), vectors_out = team.output(operands[5]);
  const auto scalars_out = team.output(operands[6]);
  const TrustRegion<R> region(team, k, {call.options[0] != 0, call.options[1]});
  const Linearization<R> trial = new_linearization(team, k);
  const State<R>& s = region.s;
  while (team.next()) {
    team.copy(trial, team.read(trial_in));
    team.copy(s.L, team.read(L_in));
    if (k) team.copy(s.vectors, team.read(vectors_in));
    team.copy(s.scalars, team.read(scalars_in));
    serially(team, [&] { region.advance(trial, R{}, call.options[2] != 0, call.options[3] != 0); });
    write(team, L_out, Matrix<R>(s.L));
    write(team, vectors_out, s.vectors);
    write(team, scalars_out, s.scalars);
  }
}

// Whole fits. The data, the coefficients and the residuals have a row for each curve.
// y, weights, x, limits, coefficients (a Data), [lower | upper | start], code, constants -> alpha,
// coefficients, residuals, [status; iterations; the square root of the loss], and L^T if it is
// wanted. Options: a Program's, a Method, a Stepping, the most iterations, and whether
// the coefficients of a loss are to settle at every step.
template <class Team>
FULLQR_FN void minimize_kernel(Team& team, const Call& call) {
  using R = typename Team::Element;
  using Flag = FlagOf<R>;
  const Operand* operands = call.operands;
  const double* options = call.options + Program<Team>::options + Method::options;
  constexpr int usual_rounds = 3, final_rounds = 200;  // of reweighting
  const Stepping stepping{options[0] != 0, options[1]};
  const bool patient = options[3] != 0;
  const Index k = operands[5].rows, max_iterations = Index(options[2]);
  const auto y_in = team.input(transposed(operands[0])),
             weights_in = team.input(transposed(operands[1]));
  const auto x_in = team.input(transposed(operands[2])),
             limits_in = team.input(transposed(operands[3]));
  const auto c_in = team.input(transposed(operands[4]));
  const auto start_in = team.input(operands[5]);
  const auto alpha_out = team.output(operands[8]), c_out = team.output(transposed(operands[9]));
  const auto residuals_out = team.output(transposed(operands[10])),
             ends_out = team.output(operands[11]);
  const auto L_out = team.output(transposed(operands[12]));
  Program<Team> program(team, operands[6], operands[7], call.options);
  Curves<Team> curves(team, program, operands[0].rows, k,
                      Method(call.options + Program<Team>::options));
  const TrustRegion<R> region(team, k, stepping);
  const Linearization<R> L = new_linearization(team, k);
  const State<R>& s = region.s;
  while (team.next()) {
    curves.start({team.read(y_in), read(team, weights_in), read(team, x_in), read(team, limits_in),
                  read(team, c_in)});
    const View<R> start = read(team, start_in);
    team.each(k, 5, [=](Index l, Index j) {
      s.vectors(l, j) = j < 4 ? start(l, min<Index>(j, 2)) : R{};
    });
    fill(team, Matrix<R>(s.L), NAN);
    serially(team, [&] {
      s.radius() = s.accepted() = R{};
      s.removable() = constant<R>(INFINITY);
      s.status() = code<R>(Status::running);
    });

    R iterations{}, slack{};
    bool stale = false;
    for (Index iteration = 0; any(s.is_running()); ++iteration) {
      const Flag running = s.is_running(), continued = (s.accepted() > R{}) | is_not(running);
      const Patience<R> patience{patient ? R{} : s.removable(),
                                 patient ? final_rounds : usual_rounds};
      const R left = curves.linearize(L, s.trial().view(), patience, running, continued);
      serially(team, [&] { region.advance(L, left, iteration == 0, iteration >= max_iterations); });
      const Flag accepted = s.accepted() > R{};
      copy_where(team, accepted, curves.coefficients, curves.latest);
      slack = select(accepted, left, slack);
      iterations = select(running, constant<R>(double(iteration)), iterations);
      stale = any(running & is_not(accepted));
    }

    // The coefficients of a loss lag behind if the iteration was cut short.
    const R enough = constant<R>(stepping.tolerance) * s.L.size();
    Flag unsettled = slack > enough;
    if (any(unsettled)) {
      slack = curves.linearize(L, s.alpha().view(), {enough, final_rounds}, unsettled,
                               everywhere<R>(false));
      copy_where(team, unsettled & is_finite(slack), curves.coefficients, curves.latest);
      copy_where(team, unsettled & is_finite(slack), Matrix<R>(s.L), Matrix<R>(L));
      unsettled = unsettled & is_not(slack <= enough);
    }
    const R size = curves.finish(team.target(residuals_out), s.alpha().view(), stale);
    const Flag in_doubt =
        (s.status() == code<R>(Status::converged)) & (unsettled | is_not(is_finite(size)));
    const Matrix<R> ends = team.target(ends_out);
    serially(team, [&] {
      ends[0] = select(in_doubt, code<R>(Status::stalled), s.status());
      ends[1] = iterations;
      ends[2] = size;
    });
    team.flush(residuals_out);
    team.flush(ends_out);
    write(team, alpha_out, s.alpha());
    write(team, c_out, curves.coefficients);
    write(team, L_out, Matrix<R>(s.L));
  }
}

}  // namespace fullqr::FULLQR_TARGET
