// Derivatives of the system of kernels/augmented.h. Each solves it again with the stored factors.
#pragma once

#include "kernels/augmented.h"

namespace fullqr::FULLQR_TARGET {

// Any of the cotangents, and any of the results, may be absent.
template <class Team>
FULLQR_FN void augmented_pullback_kernel(Team& team, const AugmentedPullbackCall& call) {
  using E = typename Team::Element;
  const Index m = call.r.rows, n = call.x.rows, p = call.l.rows, s = call.r.cols;
  const Index width = min(s, +sides_at_once);
  auto factors_in = team.input(AugmentedSystem<Team>::stored(call.factors, m, n, p)),
       r_in = team.input(call.r);
  auto x_in = team.input(call.x), l_in = team.input(call.l);
  auto G_r_in = team.input(call.G_r), G_x_in = team.input(call.G_x);
  auto G_l_in = team.input(call.G_l), G_squares_in = team.input(call.G_squares);
  auto G_A_out = team.output(transposed(call.G_A)), G_B_out = team.output(transposed(call.G_B));
  auto G_b_out = team.output(call.G_b), G_g_out = team.output(call.G_g);
  auto G_d_out = team.output(call.G_d);
  AugmentedSystem<Team> system(team, m, n, p, s);
  // [G_b, r], [x, G_g] and [G_d, l], whose products are the cotangents of the matrices.
  const auto rs = team.matrix(m, 2 * width), xs = team.matrix(n, 2 * width),
             ls = team.matrix(p, 2 * width);
  while (team.next()) {
    system.load(team.read(factors_in));
    const auto r = team.read(r_in), x = team.read(x_in), l = team.read(l_in);
    const auto G_r = team.read(G_r_in), G_x = team.read(G_x_in), G_l = team.read(G_l_in);
    const auto G_squares = team.read(G_squares_in);
    for (Index first = 0; first < s; first += width) {
      const Index count = min(width, s - first);
      const Matrix<E> G_b = rs.columns(0, count), G_g = xs.columns(count, count),
                      G_d = ls.columns(0, count);
      take_sides(team, rs.columns(count, count), r, first);
      take_sides(team, xs.columns(0, count), x, first);
      take_sides(team, ls.columns(count, count), l, first);
      take_sides(team, G_b, G_r, first);
      take_sides(team, G_g, G_x, first);
      take_sides(team, G_d, G_l, first);
      if (G_r_in || G_x_in || G_l_in)
        system.solve(G_b, G_g, G_d, G_r_in || G_l_in, bool(G_x_in), true);
      // The cotangent 2 r of |r|^2 has the solution (2 r, 0, 2 l), with no rounding to magnify.
      for (const Matrix<E>& both : {rs, ls}) {
        team.each(G_squares_in ? both.rows : 0, count, [=](Index i, Index j) {
          both(i, j) = both(i, j) + both(i, count + j) * (2 * real(G_squares(0, first + j)));
        });
      }
      const auto subtract_product = [&](const auto& port, Matrix<E> left) {
        if (!port) return;
        team.multiply(team.target(port), first ? Update::subtract : Update::negate,
                      xs.columns(0, 2 * count).adjoint().transposed(),
                      left.columns(0, 2 * count).view().transposed());
      };
      subtract_product(G_A_out, rs);
      subtract_product(G_B_out, ls);
      give_sides(team, G_b_out, G_b, first);
      give_sides(team, G_g_out, G_g, first);
      give_sides(team, G_d_out, G_d, first);
    }
    flush_present(team, G_A_out, G_B_out, G_b_out, G_g_out, G_d_out);
  }
}

// Any of the tangents may be absent. Without dA and dB this is a solve with stored factors.
template <class Team>
FULLQR_FN void augmented_pushforward_kernel(Team& team, const AugmentedPushforwardCall& call) {
  const Index m = call.dr.rows, n = call.dx.rows, p = call.dl.rows;
  const Index s = call.dr.cols, width = min(s, +sides_at_once);
  auto factors_in = team.input(AugmentedSystem<Team>::stored(call.factors, m, n, p)),
       r_in = team.input(call.r);
  auto x_in = team.input(call.x), l_in = team.input(call.l);
  auto dA_in = team.input(call.dA), dB_in = team.input(call.dB);
  auto db_in = team.input(call.db), dg_in = team.input(call.dg);
  auto dd_in = team.input(call.dd);
  auto dr_out = team.output(call.dr), dx_out = team.output(call.dx);
  auto dl_out = team.output(call.dl), dsquares_out = team.output(call.dsquares);
  AugmentedSystem<Team> system(team, m, n, p, s);
  const auto rs = team.matrix(m, width), xs = team.matrix(n, width), ls = team.matrix(p, width);
  const auto dot = team.matrix(1, 1);
  while (team.next()) {
    system.load(team.read(factors_in));
    const auto r = team.read(r_in), x = team.read(x_in), l = team.read(l_in);
    const auto dA = team.read(dA_in), dB = team.read(dB_in);
    const auto db = team.read(db_in), dg = team.read(dg_in), dd = team.read(dd_in);
    for (Index first = 0; first < s; first += width) {
      const Index count = min(width, s - first);
      const auto dr = rs.columns(0, count), dx = xs.columns(0, count), dl = ls.columns(0, count);
      take_sides(team, dr, db, first);
      take_sides(team, dx, dg, first);
      take_sides(team, dl, dd, first);
      if (dA_in) {
        team.multiply(dr, Update::subtract, dA, x.block(0, first, n, count));
        team.multiply(dx, Update::subtract, dA.adjoint(), r.block(0, first, m, count));
      }
      if (dB_in) {
        team.multiply(dl, Update::subtract, dB, x.block(0, first, n, count));
        team.multiply(dx, Update::subtract, dB.adjoint(), l.block(0, first, p, count));
      }
      // The solution is optimal, so the squares change by 2 r^H (db - dA x) + 2 l^H (dd - dB x).
      for (Index j = 0; j < count && dsquares_out; ++j) {
        team.multiply(dot, Update::assign, dr.column(j).adjoint(), r.block(0, first + j, m, 1));
        if (p) team.multiply(dot, Update::add, dl.column(j).adjoint(), l.block(0, first + j, p, 1));
        team.each(1, 1, [=, row = team.target(dsquares_out)](Index, Index) {
          row(0, first + j) = from_real<typename Team::Element>(2 * real(dot[0]));
        });
      }
      system.solve(dr, dx, dl, true, true, true);
      give_sides(team, dr_out, dr, first);
      give_sides(team, dx_out, dx, first);
      give_sides(team, dl_out, dl, first);
    }
    flush_present(team, dr_out, dx_out, dl_out, dsquares_out);
  }
}

}  // namespace fullqr::FULLQR_TARGET
