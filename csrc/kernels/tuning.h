// The constants that the kernels were tuned with. Unless it says so, none changes more than the
// rounding. The sizes of register tiles follow from the instruction set, and are with the tiles.
#pragma once

#include "kernels/table.h"

namespace fullqr {

// ---- Shared kernels ----

// Right-hand sides are taken this many at a time, so that they stay near the core.
constexpr Index sides_at_once = 64;

// The T of the WY form costs as much as applying one column for every so many reflectors, and never
// pays for fewer columns than this.
constexpr Index gathered_from = 8;
// Pivoting gives a large matrix the updates of this many steps at once, as LAPACK's geqp3 does. A
// step then only reads it.
constexpr Index pivoting_panel = 24, pivoting_panels_from = 96;
// Rows are examined for their weight this many at a time, which stay in the first cache.
constexpr Index rows_at_once = 256;
// The height of the bands in which a triangle is solved for. Team::solve needs multiples of 64.
constexpr Index band_rows = 64;

// From this many columns for each row on, forming Q costs little beside the product with it.
constexpr Index very_wide = 8;
// Fewer columns than this take less time than the calls that form Q.
constexpr Index least_wide_columns = 32;
// From this many rows for each column on, a copy of the reflectors costs more than two more
// products.
constexpr Index very_long = 64;

// A matrix near overflow is scaled by this. It leaves room for columns of four million such
// entries, and costs digits only in entries that are within its reciprocal of underflow.
constexpr double headroom = 0x1p-12;

// ---- CPU ----

namespace cpu {

// A core's two data caches, where the system does not tell their sizes.
constexpr Index usual_first_cache = 32 << 10, usual_second_cache = 1 << 20;

// A thread takes its share of a batch in this many chunks, so that the others can help one that is
// held up.
constexpr Index chunks_per_thread = 8;
// A queue has a cache line on the stack for each share. Further threads start on another's.
constexpr int most_shares = 64;
// Vectors of real multiply-adds that repay a fork and join of about two microseconds several times
// over.
constexpr Index parallel_vectors = 16384;

// Twins gain while their workspace stays well inside the first cache: up to this many entries in
// the operands of one problem.
constexpr Index most_twin_entries(Kernel kernel, int vector_bytes) {
  if (kernel == Kernel::qr) return vector_bytes == 64 ? 150 : 350;
  if (kernel == Kernel::qr_pullback) return vector_bytes == 64 ? 130 : 550;
  return 0;
}

// Terms of a product that are taken at once: a panel of B fills at most a third of a 32 KiB cache.
// They are added in sequence, so more would also cost accuracy where they are all alike.
constexpr Index product_depth(Index element_bytes) { return element_bytes > 8 ? 128 : 256; }
// The packed block of A fills one of this many parts of the second cache, beside B and C.
constexpr Index second_cache_parts = 3;
// Rows of B that lie more strips apart would each take a cache line, and often the same few sets.
constexpr Index compacted_from_strips = 8;
// Columns that lie a multiple of this many bytes apart map a row to few cache sets.
constexpr Index aliasing_bytes = 1024;

// A product with at most this many rows and columns is quicker as inner products, with any vectors.
constexpr Index most_inner_side = 8;
// Their sums across a vector take a few packs of terms to repay.
constexpr Index least_inner_packs = 8;
// They take this much of each column at once, so that eight stay in the first cache.
constexpr Index inner_run_bytes = 4096;
// The length of a narrow tile along its long side, beside which the call for it is cheap.
constexpr Index narrow_tile_length = 2048;

// The next problems are fetched ahead from this size on. The processor follows smaller ones itself.
constexpr Index least_fetched_bytes = 4096;
// Only in a share of the batch that fills this many second caches. Less is near the core anyway.
constexpr Index least_fetched_caches = 3;

// The workspace that a thread keeps, so that its next run does not fault the same pages in again.
constexpr Index kept_workspace_bytes = Index{32} << 20;
// A buffer of twice the size of a huge page holds a whole one.
constexpr Index huge_pages_from = 4 << 20;

// A poll for signals may wait 5 ms for Python's lock, so they are not more frequent.
constexpr int poll_milliseconds = 100;
// Work between two looks at the clock: microseconds at least, beside which a look is cheap.
constexpr Index work_between_checks = 1 << 16;
// Most waits for other threads are shorter than it takes to sleep and be woken.
constexpr int spin_microseconds = 200;

}  // namespace cpu

// ---- GPU ----
// These follow from the hardware's documented limits; none has been tuned on a GPU.

namespace cuda {

// How many of the largest blocks a multiprocessor must hold: 4, 3 or 2 cap a thread's registers at
// 64, 80 or 128. A kernel has the lowest cap at which it spills no more than about 300 bytes in
// float64, since the spills of all resident threads compete for the L1 cache.
constexpr int blocks_to_hold(Kernel kernel) {
  switch (kernel) {
    case Kernel::qr:
    case Kernel::geqrf:
    case Kernel::wy_factor:
    case Kernel::reflect:
    case Kernel::matmul:
    case Kernel::substitute:
    case Kernel::norms:
      return 4;
    case Kernel::reflect_pullback:
    case Kernel::pivots:
    case Kernel::solve:
    case Kernel::evaluate:
    case Kernel::advance:
      return 3;
    default:
      return 2;
  }
}

// A team grows until a thread has no more than this of the largest operand, and until the
// workspaces of all the threads that their registers admit fit in an A100's shared memory.
constexpr Index entries_per_thread = 16, multiprocessor_bytes = 160 << 10;
// Four threads read a whole sector of 32 bytes in double precision.
constexpr int least_team = 4;
// Of a block whose teams are no larger than a warp.
constexpr int usual_threads = 128;
// Blocks for each multiprocessor: as many as it can hold, or few when each needs scratch memory.
constexpr Index resident_blocks = 32, scratch_blocks = 2;

}  // namespace cuda

// ---- Fits ----

// Fits take unequal times, so a thread of the CPU takes its share in more chunks.
constexpr Index fit_chunks_per_thread = 32;
// Rounds of reweighting at a trial point. The next point goes on from there, so a few suffice. This
// changes the steps of a fit, but not the test that ends it.
constexpr int usual_rounds = 3;

}  // namespace fullqr
