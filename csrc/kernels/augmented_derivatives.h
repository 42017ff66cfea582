// Derivatives of the system of kernels/augmented.h. Each solves it again with the stored factors.
#pragma once

#include "kernels/augmented.h"

namespace fullqr::FULLQR_TARGET {

// factors, r, x, l, and any of G_r, G_x, G_l, G_squares -> any of G_A^T, G_B^T, G_b, G_g, G_d.
template <class Team>
FULLQR_FN void augmented_pullback_kernel(Team& team, const Call& call) {
  using E = typename Team::Element;
  const Operand* operands = call.operands;
  const Index m = operands[1].rows, n = operands[2].rows, p = operands[3].rows,
              s = operands[1].cols;
  const Index width = min(s, +sides_at_once);
  auto factors_in = team.input(operands[0]), r_in = team.input(operands[1]);
  auto x_in = team.input(operands[2]), l_in = team.input(operands[3]);
  auto G_r_in = team.input(operands[4]), G_x_in = team.input(operands[5]);
  auto G_l_in = team.input(operands[6]), G_squares_in = team.input(operands[7]);
  auto G_A_out = team.output(operands[8]), G_B_out = team.output(operands[9]);
  auto G_b_out = team.output(operands[10]), G_g_out = team.output(operands[11]);
  auto G_d_out = team.output(operands[12]);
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

// factors, r, x, l, and any of dA, dB, db, dg, dd -> dr, dx, dl, and the tangent of the squares.
// Without dA and dB this is a solve with stored factors.
template <class Team>
FULLQR_FN void augmented_pushforward_kernel(Team& team, const Call& call) {
  const Operand* operands = call.operands;
  const Index m = operands[9].rows, n = operands[10].rows, p = operands[11].rows;
  const Index s = operands[9].cols, width = min(s, +sides_at_once);
  auto factors_in = team.input(operands[0]), r_in = team.input(operands[1]);
  auto x_in = team.input(operands[2]), l_in = team.input(operands[3]);
  auto dA_in = team.input(operands[4]), dB_in = team.input(operands[5]);
  auto db_in = team.input(operands[6]), dg_in = team.input(operands[7]);
  auto dd_in = team.input(operands[8]);
  auto dr_out = team.output(operands[9]), dx_out = team.output(operands[10]);
  auto dl_out = team.output(operands[11]), dsquares_out = team.output(operands[12]);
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
