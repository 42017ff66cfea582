// The kernels, written once against a Team: whatever works together on one problem. That is a
// core with a matrix in each SIMD lane, a core with vectors along the columns of one matrix, or on
// a GPU a part of a warp or a block. A kernel allocates first and then loops over its problems, so
// a run with no problems measures its workspace. A Team provides:
//
//   Element, Real            a scalar, or a vector with one problem per lane
//   next()                   moves to the next problem; false when none is left
//   matrix(m, n), reals(m, n), places(m, n)   uninitialized workspace
//   grows                    whether workspace may also be allocated inside the loop
//   input(operand), read(port)  an input, and its current matrix as a View
//   output(operand), target(port), flush(port)   an output, its Matrix, and the end of writing
//   staged_output(operand)   an output whose target is workspace
//   write<T>(operand, j, value, mask)   entry j of an output that is a row of another dtype
//   each(m, n, f)            independent calls f(i, j)
//   copy(C, A, part)         C may be A itself
//   rough_squares(A, scale)  the sum of all squares of scale * A, in any order
//   multiply(C, update, A, B, wanted)   entries outside the `wanted` shape become unspecified
//   panel(m, n)              how many reflectors to gather before a level-3 update
//   has_panels               whether that is ever fewer than n
//   group(m, n)              if so, how many columns of a panel to finish before the next ones
//
// and, on workspace only,
//
//   sum_squares(x, scale)    of scale * x, for a column x
//   reflect(v, tau, C)       C -= v tau v^H C, for v and C that cover the same rows
//   dots(w, v, C)            w[j] = v^H C(:, j), likewise; only if the team has panels
//   solve(X, U, inverse, shape)   X = X U^-1, reading U above its diagonal and the diagonal's
//                            reciprocals from `inverse` (ones if it has no data); X has this shape
//                            and its rows start and end at multiples of 64 or with its allocation
//
// Memory is written only inside these calls, and may be read anywhere between them.
#pragma once

#include "kernels/decompose.h"
#include "kernels/factor.h"
#include "kernels/factor_pullback.h"
#include "kernels/pivoting.h"
#include "kernels/products.h"
#include "kernels/solve_pullback.h"
