"""The constants that speed and memory were tuned with. csrc/kernels/tuning.h has the kernels'."""

# Kernels on the CPU

# Plans are dropped beyond this many layouts, which shapes that keep changing would pile up.
MOST_PLANS = 4096
# Calls on tensors of up to this many entries are repeated without their Python, for the last few
# layouts of each shape. Beyond it that gains too little for the constants that it would hold.
SMALL_CALL, LAYOUTS_PER_SHAPE = 1 << 15, 4
# Beyond that size LAPACK is quicker for so few contiguous columns, as it needs no second buffer.
LAPACK_COLUMNS = 2
# A vector of matrices and its workspace may fill this share of the second cache. Short columns fill
# 64-byte vectors badly, above all in a factorization's own sums, so there lanes get more.
LANES_CACHE_SHARE, WIDE_LANES_SHARE, WIDE_FACTOR_LANES_SHARE = 0.5, 0.8, 1.5
# Waking a thread costs about this many multiply-adds, and moving an entry this many.
WAKING_WORK, ENTRY_WORK = 65536, 16
# A shared problem moves between the cores' caches at every step, which takes this much for each.
SHARED_BYTES = 1 << 18
# From this many matrices on, a kernel gains more on torch's loop over them than its call costs.
MANY_MATRICES = 128
# Python goes through so many numbers sooner than torch starts a reduction.
FEW_NUMBERS = 16

# Long problems and large matrices

# A block of rows has what the kernels factor without panels. Below the second size a further call
# costs more than the blocks save.
BLOCK_BYTES, BLOCKS_FROM_BYTES = 1 << 16, 1 << 19
# The triangles of blocks with 12 n rows add a tenth to the work. Half that height still pays if
# threads would otherwise be idle.
BLOCK_HEIGHTS = 12, 6
# Pivoting runs at the speed of matrix-vector products. From about this size a QR comes first.
REDUCE_FROM = 48
# Pivot rows are sought among this many more of the heaviest than are needed.
CANDIDATE_ROWS = 1024
# The T of b reflectors costs about as much as applying them to b / 2 columns, so `ormqr` keeps
# blocks near the width of C. Below this size the cost of a call outweighs that.
SMALLEST_REFLECTOR_BLOCK = 64
# A stream gathers this many rows, and this many for each column, so that few merges add their cost
# and their rounding.
GATHERED_ROWS, GATHERED_PER_COLUMN = 4096, 16

# torch's rank rules

# Up to this many entries, torch solves one system as soon as a call of our kernel does.
SMALL_LSTSQ = 2048
# From this many multiply-adds on, the calls that reduce a long matrix cost little.
MUCH_WORK = 1 << 21
# The kernel's estimate fails for about one square Gaussian matrix in ten once `rtol n^1.5` is the
# first number. A second look at R repays its calls from the second, in multiply-adds.
LOOK_FROM_RTOL, LOOK_FROM_WORK = 0.02, 1 << 22
# After this many steps that look overrates a condition number by up to about 3, so it is not tried
# where less than the second number is asked for.
LOOK_STEPS, LEAST_CONDITION = 8, 8
# From the first ratio of its sides, torch's SVD gets only the triangle of a matrix. From the second
# the kernel does too: factoring that again adds at most a quarter, and a failure then costs little.
LONG_RATIO, TALL_RATIO = 2, 3
# A plan keeps an identity up to this size, where making one is a good part of the call.
KEPT_IDENTITY = 32

# GPUs. These follow from the hardware's documented limits; none has been tuned on one.

# The most entries, and the longest side, of a matrix that gets at most one block of threads. Beyond
# them that is too few, unless a long batch keeps the other multiprocessors busy.
TEAM_LIMITS, LONG_BATCH, LONG_BATCH_TEAM_LIMITS = (256 * 32, 1024), 128, (256 * 256, 4096)
# `torch.geqrf` loops over the batch, and the portable path over the reflectors, at this many times
# the cost of a step.
MATRICES_PER_REFLECTOR = 8
# Launches cost more than arithmetic, so `ormqr` takes no more blocks than this.
MOST_REFLECTOR_BLOCKS = 3

# Fits

# About how many numbers are worked on at once: enough to amortize the milliseconds that
# torch.func takes for a call, and few enough that the allocator reuses each temporary.
PIECE_ENTRIES = 1 << 23
# Points in one launch on a GPU: 256 MiB in float32.
GPU_BLOCK_ENTRIES = 1 << 26
# Fits that keep a GPU busy: about as many as a large one has multiprocessors.
GPU_FITS = 128
# Fits that keep a thread busy although they take unequal times, and its least share of a block.
FITS_PER_THREAD, BLOCK_FITS_PER_THREAD = 4, 8
# Fits that share a vector wait for the slowest. So in a large batch, those that need more steps
# than nearly all do are run again, together.
USUAL_STEPS, LARGE_BATCH = 30, 64
# A step from Python costs as much as this many points do in the kernel.
POINTS_PER_STEP = 1 << 15
# Entries of x that the host looks through sooner than a GPU starts 25 kernels.
HOST_ENTRIES = 1 << 16
# A recorded sum of up to this many terms is written out, which spares it a band's row-by-row work.
SHORT_SUM = 16
# A linear map that is recorded as its dense matrix is slower than torch's own beyond this size.
LONGEST_TRANSFORM, LARGEST_IMAGE = 512, 1024
# How many programs keep their code. That of a trace with more entries is not kept: it is large, and
# quick beside its fits.
CACHED_PROGRAMS, CACHED_ENTRIES = 64, 1 << 20
# How many probes of models are kept, and the most entries in an array of one, to bound the memory.
KEPT_PROBES, PROBE_ENTRIES = 64, 1 << 16
