"""The constants that speed and memory were tuned with. csrc/kernels/tuning.h has the kernels'."""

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
