// The kernels of whole solvers.
#pragma once

#include "kernels/augmented_derivatives.h"
#include "kernels/least_squares.h"
#include "kernels/null_space.h"
