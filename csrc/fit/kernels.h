// The fitting kernels, written against the Team of fit/team.h.
// torch_fullqr/_backends/fit_signatures.py describes their operands and options.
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

template <class Team>
FULLQR_FN void evaluate_kernel(Team& team, const EvaluateCall& call) {
  Program<Team> program(team, call.code, call.constants, call.sizes);
  const auto& model = program.columns();
  const auto alpha_in = team.input(call.alpha), x_in = team.input(call.x);
  const auto columns_out = team.output(call.matrix);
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

template <class Team>
FULLQR_FN void linearize_kernel(Team& team, const LinearizeCall& call) {
  using R = typename Team::Element;
  const Index m = call.y.rows, n = call.Phi.cols, p = call.D.cols, k = call.alpha.rows;
  const auto y_in = team.input(call.y), weights_in = team.input(call.weights);
  const auto Phi_in = team.input(call.Phi), D_in = team.input(call.D);
  const auto alpha_in = team.input(call.alpha), limits_in = team.input(call.limits);
  const auto L_out = team.output(call.L), c_out = team.output(call.coefficients);
  const Matrix<R> columns = team.matrix(m, n + 1 + p), points = team.matrix(m, 2);
  const Columns<R> model{
      columns, nullptr, m, 1, n, p, static_cast<const Incidence*>(call.incidence.data)};
  Linearizer<Team> linearize(team, model, k, call.jacobian, call.rank_tolerance);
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

template <class Team>
FULLQR_FN void advance_kernel(Team& team, const AdvanceCall& call) {
  using R = typename Team::Element;
  const Index k = call.trial_L.cols - 1;
  const auto trial_in = team.input(call.trial_L), L_in = team.input(call.L);
  const auto vectors_in = team.input(call.vectors), scalars_in = team.input(call.scalars);
  const auto L_out = team.output(call.next_L), vectors_out = team.output(call.next_vectors);
  const auto scalars_out = team.output(call.next_scalars);
  const TrustRegion<R> region(team, k, call.stepping);
  const Linearization<R> trial = new_linearization(team, k);
  const State<R>& s = region.s;
  while (team.next()) {
    team.copy(trial, team.read(trial_in));
    team.copy(s.L, team.read(L_in));
    if (k) team.copy(s.vectors, team.read(vectors_in));
    team.copy(s.scalars, team.read(scalars_in));
    serially(team, [&] { region.advance(trial, R{}, call.first, call.last); });
    write(team, L_out, Matrix<R>(s.L));
    write(team, vectors_out, s.vectors);
    write(team, scalars_out, s.scalars);
  }
}

template <class Team>
FULLQR_FN void minimize_kernel(Team& team, const MinimizeCall& call) {
  using R = typename Team::Element;
  using Flag = FlagOf<R>;
  constexpr int final_rounds = 200;  // of reweighting
  const Index k = call.box.rows;
  const auto y_in = team.input(transposed(call.y)),
             weights_in = team.input(transposed(call.weights));
  const auto x_in = team.input(transposed(call.x)), limits_in = team.input(transposed(call.limits));
  const auto c_in = team.input(transposed(call.first_coefficients));
  const auto box_in = team.input(call.box);
  const auto alpha_out = team.output(call.alpha),
             c_out = team.output(transposed(call.coefficients));
  const auto residuals_out = team.output(transposed(call.residuals)),
             ends_out = team.output(call.ends);
  const auto L_out = team.output(transposed(call.L));
  Program<Team> program(team, call.code, call.constants, call.sizes);
  Curves<Team> curves(team, program, call.y.rows, k, call.method);
  const TrustRegion<R> region(team, k, call.stepping);
  const Linearization<R> L = new_linearization(team, k);
  const State<R>& s = region.s;
  while (team.next()) {
    curves.start({team.read(y_in), read(team, weights_in), read(team, x_in), read(team, limits_in),
                  read(team, c_in)});
    const View<R> box = read(team, box_in);
    team.each(k, 1, [=](Index l, Index) {
      s.lower()[l] = box(l, Box::lower);
      s.upper()[l] = box(l, Box::upper);
      s.alpha()[l] = s.trial()[l] = box(l, Box::start);
      s.scale()[l] = R{};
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
      const Patience<R> patience{call.patient ? R{} : s.removable(),
                                 call.patient ? final_rounds : +usual_rounds};
      const R left = curves.linearize(L, s.trial().view(), patience, running, continued);
      serially(team,
               [&] { region.advance(L, left, iteration == 0, iteration >= call.max_iterations); });
      const Flag accepted = s.accepted() > R{};
      copy_where(team, accepted, curves.coefficients, curves.latest);
      slack = select(accepted, left, slack);
      iterations = select(running, constant<R>(double(iteration)), iterations);
      stale = any(running & is_not(accepted));
    }

    // The coefficients of a loss lag behind if the iteration was cut short.
    const R enough = constant<R>(call.stepping.tolerance) * s.L.size();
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
      ends[Ends::status] = select(in_doubt, code<R>(Status::stalled), s.status());
      ends[Ends::iterations] = iterations;
      ends[Ends::size] = size;
    });
    team.flush(residuals_out);
    team.flush(ends_out);
    write(team, alpha_out, s.alpha());
    write(team, c_out, curves.coefficients);
    write(team, L_out, Matrix<R>(s.L));
  }
}

}  // namespace fullqr::FULLQR_TARGET
