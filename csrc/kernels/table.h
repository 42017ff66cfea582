// The operands and options of every kernel, by name. `make table` writes this file from
// torch_fullqr/_backends/signatures.py and fit_signatures.py, which explain them.
// clang-format off
#pragma once

#include "call.h"

namespace fullqr {

enum class Dtype { float32, float64, complex64, complex128 };

constexpr int dtype_count = 4, real_dtype_count = 2;

constexpr int dtype_bytes[] = {4, 8, 8, 16};

enum class TeamKind { lanes, columns };

enum class Kernel { qr, qr_pullback, geqrf, geqrf_pullback, wy_factor, reflect, reflect_pullback,
    matmul, substitute, pivots, decompose, solve, solve_pullback, least_squares,
    least_squares_pullback, norms, augmented, augmented_pullback, augmented_pushforward, null_space,
    null_space_pullback, evaluate, linearize, advance, minimize, weak_pivots, qr_pushforward,
    qr_curvature, geqrf_pushforward, reflect_pushforward, reflect_curvature, reduce };

constexpr bool is_fit(Kernel kernel) {
  return kernel == Kernel::evaluate || kernel == Kernel::linearize || kernel == Kernel::advance ||
      kernel == Kernel::minimize;
}

constexpr int operand_fields = 6;
inline Operand read_operand(const Index* fields) {
  Operand a{};
  a.data = reinterpret_cast<void*>(fields[0]);
  a.rows = fields[1];
  a.cols = fields[2];
  a.batch_stride = fields[3];
  a.row_stride = fields[4];
  a.col_stride = fields[5];
  return a;
}

struct Regularity {
  double noise;
  double rtol;
  double underflow;
  double like_size;
  double negligible;
};

struct RankRule {
  Regularity regular;
  double noise;
  double slack;
  double graded;
  double blocked_error;
  double rtol;
};

enum class Signs { smooth = 0, lapack = 1, mkl = 2 };

enum class Jacobian { golub_pereyra = 0, kaufman = 1, householder = 2 };

enum class LossKind { linear = 0, soft_l1 = 1, huber = 2, cauchy = 3, poisson = 4 };

enum class Status { running = -1, converged = 0, max_iter = 1, stalled = 2, undetermined = 3,
    bad_start = 4, bad_data = 5 };

enum class Operation { constant = 0, data = 1, parameter = 2, band = 3, largest = 4, polynomial = 5,
    polynomial_real = 6, polynomial_imaginary = 7, copy = 8, add = 9, subtract = 10, multiply = 11,
    divide = 12, times = 13, maximum = 14, minimum = 15, less = 16, less_equal = 17, equal = 18,
    select = 19, copysign = 20, sqrt = 21, exp = 22, log = 23, log1p = 24, cos = 25, sin = 26, atan2
    = 27, lgamma = 28, floor = 29, round = 30 };

struct Sizes {
  Index points;
  Index parts;
  Index coefficients;
  Index derivatives;
  Index longest;
  Index columns;
  Index uniforms;
};

struct Method {
  Jacobian jacobian;
  double rank_tolerance;
  LossKind loss;
  double scale;
};

struct Stepping {
  bool damped;
  double tolerance;
};

struct Box {
  enum : Index { lower, upper, start, count };
};

struct Vectors {
  enum : Index { lower, upper, alpha, trial, scale, count };
};

struct Scalars {
  enum : Index { radius, removable, status, accepted, count };
};

struct Ends {
  enum : Index { status, iterations, size, count };
};

struct Header {
  Word of_constants;
  Word of_x;
  Word of_alpha;
  Word end;
  Word outputs;
  Word incidence;
};

struct Instruction {
  Operation operation;
  Word length;
  Word out;
  Word a;
  Word b;
  Word c;
  Word d;
};

struct BandRow {
  Word start;
  Word first;
  Word length;
};

struct Incidence {
  Word column;
  Word parameter;
};

struct QrCall {
  const Operand &A, &Q, &R, &LU;
  Signs signs;
  static_assert(Call::fits(4, 1));
  FULLQR_FN QrCall(const Call& call) : A(call.operands[0]), Q(call.operands[1]),
      R(call.operands[2]), LU(call.operands[3]), signs(Signs(int(call.options[0]))) {}
};

struct QrPullbackCall {
  const Operand &Q, &R, &LU, &G_Q, &G_R, &G_A;
  double tolerance;
  Alarm alarm;
  static_assert(Call::fits(6, 1));
  FULLQR_FN QrPullbackCall(const Call& call) : Q(call.operands[0]), R(call.operands[1]),
      LU(call.operands[2]), G_Q(call.operands[3]), G_R(call.operands[4]), G_A(call.operands[5]),
      tolerance(call.options[0]), alarm(call.alarm) {}
};

struct GeqrfCall {
  const Operand &A, &packed, &tau;
  static_assert(Call::fits(3, 0));
  FULLQR_FN GeqrfCall(const Call& call) : A(call.operands[0]), packed(call.operands[1]),
      tau(call.operands[2]) {}
};

struct GeqrfPullbackCall {
  const Operand &packed, &tau, &G_packed, &G_tau, &G_A;
  double tolerance;
  Alarm alarm;
  static_assert(Call::fits(5, 1));
  FULLQR_FN GeqrfPullbackCall(const Call& call) : packed(call.operands[0]), tau(call.operands[1]),
      G_packed(call.operands[2]), G_tau(call.operands[3]), G_A(call.operands[4]),
      tolerance(call.options[0]), alarm(call.alarm) {}
};

struct WyFactorCall {
  const Operand &packed, &tau, &T;
  static_assert(Call::fits(3, 0));
  FULLQR_FN WyFactorCall(const Call& call) : packed(call.operands[0]), tau(call.operands[1]),
      T(call.operands[2]) {}
};

struct ReflectCall {
  const Operand &packed, &tau, &C, &X;
  bool adjoint;
  bool complete;
  static_assert(Call::fits(4, 2));
  FULLQR_FN ReflectCall(const Call& call) : packed(call.operands[0]), tau(call.operands[1]),
      C(call.operands[2]), X(call.operands[3]), adjoint(call.options[0] != 0),
      complete(call.options[1] != 0) {}
};

struct ReflectPullbackCall {
  const Operand &packed, &tau, &C, &G, &G_packed, &G_tau, &G_C;
  bool adjoint;
  static_assert(Call::fits(7, 1));
  FULLQR_FN ReflectPullbackCall(const Call& call) : packed(call.operands[0]), tau(call.operands[1]),
      C(call.operands[2]), G(call.operands[3]), G_packed(call.operands[4]), G_tau(call.operands[5]),
      G_C(call.operands[6]), adjoint(call.options[0] != 0) {}
};

struct MatmulCall {
  const Operand &A, &B, &C;
  static_assert(Call::fits(3, 0));
  FULLQR_FN MatmulCall(const Call& call) : A(call.operands[0]), B(call.operands[1]),
      C(call.operands[2]) {}
};

struct SubstituteCall {
  const Operand &B, &U, &X;
  bool lower;
  bool unit;
  static_assert(Call::fits(3, 2));
  FULLQR_FN SubstituteCall(const Call& call) : B(call.operands[0]), U(call.operands[1]),
      X(call.operands[2]), lower(call.options[0] != 0), unit(call.options[1] != 0) {}
};

struct PivotsCall {
  const Operand &A, &slack, &order, &rank;
  bool equilibrate;
  double column_tolerance;
  double matrix_tolerance;
  double underflow;
  static_assert(Call::fits(4, 4));
  FULLQR_FN PivotsCall(const Call& call) : A(call.operands[0]), slack(call.operands[1]),
      order(call.operands[2]), rank(call.operands[3]), equilibrate(call.options[0] != 0),
      column_tolerance(call.options[1]), matrix_tolerance(call.options[2]),
      underflow(call.options[3]) {}
};

struct DecomposeCall {
  const Operand &A, &most, &slack, &Q, &T, &Z, &rank, &kept;
  RankRule rule;
  static_assert(Call::fits(8, 10));
  FULLQR_FN DecomposeCall(const Call& call) : A(call.operands[0]), most(call.operands[1]),
      slack(call.operands[2]), Q(call.operands[3]), T(call.operands[4]), Z(call.operands[5]),
      rank(call.operands[6]), kept(call.operands[7]), rule(RankRule{Regularity{call.options[0],
      call.options[1], call.options[2], call.options[3], call.options[4]}, call.options[5],
      call.options[6], call.options[7], call.options[8], call.options[9]}) {}
};

struct SolveCall {
  const Operand &Q, &T, &Z, &B, &X, &residual;
  bool adjoint;
  double like_size;
  static_assert(Call::fits(6, 2));
  FULLQR_FN SolveCall(const Call& call) : Q(call.operands[0]), T(call.operands[1]),
      Z(call.operands[2]), B(call.operands[3]), X(call.operands[4]), residual(call.operands[5]),
      adjoint(call.options[0] != 0), like_size(call.options[1]) {}
};

struct SolvePullbackCall {
  const Operand &Q, &T, &Z, &X, &residual, &G_X, &G_residual, &G_A_transposed, &G_B;
  bool adjoint;
  double like_size;
  bool wants_A;
  static_assert(Call::fits(9, 3));
  FULLQR_FN SolvePullbackCall(const Call& call) : Q(call.operands[0]), T(call.operands[1]),
      Z(call.operands[2]), X(call.operands[3]), residual(call.operands[4]), G_X(call.operands[5]),
      G_residual(call.operands[6]), G_A_transposed(call.operands[7]), G_B(call.operands[8]),
      adjoint(call.options[0] != 0), like_size(call.options[1]), wants_A(call.options[2] != 0) {}
};

struct LeastSquaresCall {
  const Operand &A, &B, &rows, &X, &residual, &squares, &rank, &regular, &factors, &kept;
  RankRule rule;
  bool adjoint;
  bool with_residual;
  bool with_factors;
  bool only_regular;
  Alarm alarm;
  static_assert(Call::fits(10, 14));
  FULLQR_FN LeastSquaresCall(const Call& call) : A(call.operands[0]), B(call.operands[1]),
      rows(call.operands[2]), X(call.operands[3]), residual(call.operands[4]),
      squares(call.operands[5]), rank(call.operands[6]), regular(call.operands[7]),
      factors(call.operands[8]), kept(call.operands[9]), rule(RankRule{Regularity{call.options[0],
      call.options[1], call.options[2], call.options[3], call.options[4]}, call.options[5],
      call.options[6], call.options[7], call.options[8], call.options[9]}), adjoint(call.options[10]
      != 0), with_residual(call.options[11] != 0), with_factors(call.options[12] != 0),
      only_regular(call.options[13] != 0), alarm(call.alarm) {}
};

struct LeastSquaresPullbackCall {
  const Operand &factors, &regular, &X, &residual, &G_X, &G_residual, &G_squares, &G_A, &G_B;
  bool adjoint;
  double like_size;
  bool wants_A;
  static_assert(Call::fits(9, 3));
  FULLQR_FN LeastSquaresPullbackCall(const Call& call) : factors(call.operands[0]),
      regular(call.operands[1]), X(call.operands[2]), residual(call.operands[3]),
      G_X(call.operands[4]), G_residual(call.operands[5]), G_squares(call.operands[6]),
      G_A(call.operands[7]), G_B(call.operands[8]), adjoint(call.options[0] != 0),
      like_size(call.options[1]), wants_A(call.options[2] != 0) {}
};

struct NormsCall {
  const Operand &A, &norms;
  static_assert(Call::fits(2, 0));
  FULLQR_FN NormsCall(const Call& call) : A(call.operands[0]), norms(call.operands[1]) {}
};

struct AugmentedCall {
  const Operand &A, &B, &b, &g, &d, &r, &x, &l, &squares, &regular, &factors;
  Regularity rule;
  bool with_factors;
  static_assert(Call::fits(11, 6));
  FULLQR_FN AugmentedCall(const Call& call) : A(call.operands[0]), B(call.operands[1]),
      b(call.operands[2]), g(call.operands[3]), d(call.operands[4]), r(call.operands[5]),
      x(call.operands[6]), l(call.operands[7]), squares(call.operands[8]),
      regular(call.operands[9]), factors(call.operands[10]), rule(Regularity{call.options[0],
      call.options[1], call.options[2], call.options[3], call.options[4]}),
      with_factors(call.options[5] != 0) {}
};

struct AugmentedPullbackCall {
  const Operand &factors, &r, &x, &l, &G_r, &G_x, &G_l, &G_squares, &G_A, &G_B, &G_b, &G_g, &G_d;
  bool wants_A;
  bool wants_B;
  static_assert(Call::fits(13, 2));
  FULLQR_FN AugmentedPullbackCall(const Call& call) : factors(call.operands[0]),
      r(call.operands[1]), x(call.operands[2]), l(call.operands[3]), G_r(call.operands[4]),
      G_x(call.operands[5]), G_l(call.operands[6]), G_squares(call.operands[7]),
      G_A(call.operands[8]), G_B(call.operands[9]), G_b(call.operands[10]), G_g(call.operands[11]),
      G_d(call.operands[12]), wants_A(call.options[0] != 0), wants_B(call.options[1] != 0) {}
};

struct AugmentedPushforwardCall {
  const Operand &factors, &r, &x, &l, &dA, &dB, &db, &dg, &dd, &dr, &dx, &dl, &dsquares;
  Index m;
  Index p;
  static_assert(Call::fits(13, 2));
  FULLQR_FN AugmentedPushforwardCall(const Call& call) : factors(call.operands[0]),
      r(call.operands[1]), x(call.operands[2]), l(call.operands[3]), dA(call.operands[4]),
      dB(call.operands[5]), db(call.operands[6]), dg(call.operands[7]), dd(call.operands[8]),
      dr(call.operands[9]), dx(call.operands[10]), dl(call.operands[11]),
      dsquares(call.operands[12]), m(Index(call.options[0])), p(Index(call.options[1])) {}
};

struct NullSpaceCall {
  const Operand &A, &N;
  RankRule rule;
  Index rank;
  static_assert(Call::fits(2, 11));
  FULLQR_FN NullSpaceCall(const Call& call) : A(call.operands[0]), N(call.operands[1]),
      rule(RankRule{Regularity{call.options[0], call.options[1], call.options[2], call.options[3],
      call.options[4]}, call.options[5], call.options[6], call.options[7], call.options[8],
      call.options[9]}), rank(Index(call.options[10])) {}
};

struct NullSpacePullbackCall {
  const Operand &A, &G, &G_A;
  RankRule rule;
  static_assert(Call::fits(3, 10));
  FULLQR_FN NullSpacePullbackCall(const Call& call) : A(call.operands[0]), G(call.operands[1]),
      G_A(call.operands[2]), rule(RankRule{Regularity{call.options[0], call.options[1],
      call.options[2], call.options[3], call.options[4]}, call.options[5], call.options[6],
      call.options[7], call.options[8], call.options[9]}) {}
};

struct EvaluateCall {
  const Operand &code, &constants, &alpha, &x, &matrix;
  Sizes sizes;
  static_assert(Call::fits(5, 7));
  FULLQR_FN EvaluateCall(const Call& call) : code(call.operands[0]), constants(call.operands[1]),
      alpha(call.operands[2]), x(call.operands[3]), matrix(call.operands[4]),
      sizes(Sizes{Index(call.options[0]), Index(call.options[1]), Index(call.options[2]),
      Index(call.options[3]), Index(call.options[4]), Index(call.options[5]),
      Index(call.options[6])}) {}
};

struct LinearizeCall {
  const Operand &y, &weights, &Phi, &D, &incidence, &alpha, &limits, &L, &coefficients;
  Jacobian jacobian;
  double rank_tolerance;
  static_assert(Call::fits(9, 2));
  FULLQR_FN LinearizeCall(const Call& call) : y(call.operands[0]), weights(call.operands[1]),
      Phi(call.operands[2]), D(call.operands[3]), incidence(call.operands[4]),
      alpha(call.operands[5]), limits(call.operands[6]), L(call.operands[7]),
      coefficients(call.operands[8]), jacobian(Jacobian(int(call.options[0]))),
      rank_tolerance(call.options[1]) {}
};

struct AdvanceCall {
  const Operand &trial_L, &L, &vectors, &scalars, &next_L, &next_vectors, &next_scalars;
  Stepping stepping;
  bool first;
  bool last;
  static_assert(Call::fits(7, 4));
  FULLQR_FN AdvanceCall(const Call& call) : trial_L(call.operands[0]), L(call.operands[1]),
      vectors(call.operands[2]), scalars(call.operands[3]), next_L(call.operands[4]),
      next_vectors(call.operands[5]), next_scalars(call.operands[6]),
      stepping(Stepping{call.options[0] != 0, call.options[1]}), first(call.options[2] != 0),
      last(call.options[3] != 0) {}
};

struct MinimizeCall {
  const Operand &y, &weights, &x, &limits, &first_coefficients, &box, &code, &constants, &alpha,
      &coefficients, &residuals, &ends, &L;
  Sizes sizes;
  Method method;
  Stepping stepping;
  Index max_iterations;
  bool patient;
  bool with_linearization;
  static_assert(Call::fits(13, 16));
  FULLQR_FN MinimizeCall(const Call& call) : y(call.operands[0]), weights(call.operands[1]),
      x(call.operands[2]), limits(call.operands[3]), first_coefficients(call.operands[4]),
      box(call.operands[5]), code(call.operands[6]), constants(call.operands[7]),
      alpha(call.operands[8]), coefficients(call.operands[9]), residuals(call.operands[10]),
      ends(call.operands[11]), L(call.operands[12]), sizes(Sizes{Index(call.options[0]),
      Index(call.options[1]), Index(call.options[2]), Index(call.options[3]),
      Index(call.options[4]), Index(call.options[5]), Index(call.options[6])}),
      method(Method{Jacobian(int(call.options[7])), call.options[8], LossKind(int(call.options[9])),
      call.options[10]}), stepping(Stepping{call.options[11] != 0, call.options[12]}),
      max_iterations(Index(call.options[13])), patient(call.options[14] != 0),
      with_linearization(call.options[15] != 0) {}
};

struct WeakPivotsCall {
  const Operand &R, &weak;
  static_assert(Call::fits(2, 0));
  FULLQR_FN WeakPivotsCall(const Call& call) : R(call.operands[0]), weak(call.operands[1]) {}
};

struct QrPushforwardCall {
  const Operand &Q, &R, &LU, &dA, &dQ, &dR, &dLU;
  bool with_LU;
  static_assert(Call::fits(7, 1));
  FULLQR_FN QrPushforwardCall(const Call& call) : Q(call.operands[0]), R(call.operands[1]),
      LU(call.operands[2]), dA(call.operands[3]), dQ(call.operands[4]), dR(call.operands[5]),
      dLU(call.operands[6]), with_LU(call.options[0] != 0) {}
};

struct QrCurvatureCall {
  const Operand &Q, &R, &LU, &G_Q, &G_R, &dA, &H_Q, &H_R;
  static_assert(Call::fits(8, 0));
  FULLQR_FN QrCurvatureCall(const Call& call) : Q(call.operands[0]), R(call.operands[1]),
      LU(call.operands[2]), G_Q(call.operands[3]), G_R(call.operands[4]), dA(call.operands[5]),
      H_Q(call.operands[6]), H_R(call.operands[7]) {}
};

struct GeqrfPushforwardCall {
  const Operand &packed, &tau, &dA, &dpacked, &dtau;
  static_assert(Call::fits(5, 0));
  FULLQR_FN GeqrfPushforwardCall(const Call& call) : packed(call.operands[0]),
      tau(call.operands[1]), dA(call.operands[2]), dpacked(call.operands[3]), dtau(call.operands[4])
      {}
};

struct ReflectPushforwardCall {
  const Operand &packed, &tau, &C, &dpacked, &dtau, &dC, &dX;
  bool adjoint;
  bool complete;
  static_assert(Call::fits(7, 2));
  FULLQR_FN ReflectPushforwardCall(const Call& call) : packed(call.operands[0]),
      tau(call.operands[1]), C(call.operands[2]), dpacked(call.operands[3]), dtau(call.operands[4]),
      dC(call.operands[5]), dX(call.operands[6]), adjoint(call.options[0] != 0),
      complete(call.options[1] != 0) {}
};

struct ReflectCurvatureCall {
  const Operand &packed, &tau, &C, &G, &dpacked, &dtau, &dC, &H_packed, &H_tau, &H_C;
  bool adjoint;
  static_assert(Call::fits(10, 1));
  FULLQR_FN ReflectCurvatureCall(const Call& call) : packed(call.operands[0]),
      tau(call.operands[1]), C(call.operands[2]), G(call.operands[3]), dpacked(call.operands[4]),
      dtau(call.operands[5]), dC(call.operands[6]), H_packed(call.operands[7]),
      H_tau(call.operands[8]), H_C(call.operands[9]), adjoint(call.options[0] != 0) {}
};

struct ReduceCall {
  const Operand &A, &b, &R, &c, &squares, &extremes;
  static_assert(Call::fits(6, 0));
  FULLQR_FN ReduceCall(const Call& call) : A(call.operands[0]), b(call.operands[1]),
      R(call.operands[2]), c(call.operands[3]), squares(call.operands[4]),
      extremes(call.operands[5]) {}
};

}  // namespace fullqr

#define FULLQR_DTYPES(X) \
X(float32) X(float64) X(complex64) X(complex128)

#define FULLQR_REAL_DTYPES(X) \
X(float32) X(float64)

#define FULLQR_CPU_KERNELS(X) \
X(qr) X(qr_pullback) X(geqrf) X(geqrf_pullback) X(wy_factor) X(reflect) X(reflect_pullback) \
    X(matmul) X(substitute) X(pivots) X(decompose) X(solve) X(solve_pullback) X(least_squares) \
    X(least_squares_pullback) X(norms) X(augmented) X(augmented_pullback) X(augmented_pushforward) \
    X(null_space) X(null_space_pullback) X(evaluate) X(linearize) X(advance) X(minimize) \
    X(weak_pivots) X(qr_pushforward) X(qr_curvature) X(geqrf_pushforward) X(reflect_pushforward) \
    X(reflect_curvature) X(reduce)

#define FULLQR_GPU_KERNELS(X) \
X(qr) X(qr_pullback) X(geqrf) X(geqrf_pullback) X(wy_factor) X(reflect) X(reflect_pullback) \
    X(matmul) X(substitute) X(pivots) X(decompose) X(solve) X(solve_pullback) X(least_squares) \
    X(least_squares_pullback) X(norms) X(augmented) X(augmented_pullback) X(augmented_pushforward) \
    X(null_space) X(null_space_pullback) X(evaluate) X(linearize) X(advance) X(minimize)

#define FULLQR_LINEAR_KERNELS(X) \
X(qr) X(qr_pullback) X(geqrf) X(geqrf_pullback) X(wy_factor) X(reflect) X(reflect_pullback) \
    X(weak_pivots) X(qr_pushforward) X(qr_curvature) X(geqrf_pushforward) X(reflect_pushforward) \
    X(reflect_curvature) X(matmul) X(substitute) X(pivots) X(decompose) X(solve) X(solve_pullback) \
    X(least_squares) X(least_squares_pullback) X(reduce) X(norms) X(augmented) X(augmented_pullback) \
    X(augmented_pushforward) X(null_space) X(null_space_pullback)

#define FULLQR_FIT_KERNELS(X) \
X(evaluate) X(linearize) X(advance) X(minimize)
