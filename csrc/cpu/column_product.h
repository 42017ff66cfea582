// One thread's share of a matrix product, blocked for the caches as in Goto and van de Geijn
// (2008): a packed block of A stays in the second level while thin panels of B pass through the
// first.
#pragma once

#include "cpu/lookahead.h"
#include "cpu/runtime.h"
#include "cpu/tiles.h"

namespace fullqr::FULLQR_TARGET {

// Calls sink(i, j, pack, count) for the packs of A, whatever its strides.
template <class E, bool Conj, class Sink>
FULLQR_INLINE void gather(const View<E, Conj> A, Sink sink) {
  using Pack = VectorOf<E>;
  constexpr int w = width<E>;
  const auto emit = [&](Index i, Index j, Pack x, int count)
                        FULLQR_LAMBDA { sink(i, j, Conj ? conj(x) : x, count); };
  const auto remaining = [](Index n) { return static_cast<int>(min<Index>(w, n)); };
  if (A.row_stride == 1) {
    for (Index j = 0; j < A.cols; ++j) {
      Index i = 0;
      for (; i + w <= A.rows; i += w) emit(i, j, load(A.at(i, j)), w);
      const int count = remaining(A.rows - i);
      if (count) emit(i, j, load(A.at(i, j), count), count);
    }
  } else if (A.col_stride == 1) {
    const auto square = [&](Index i, int m, Index j, int n) FULLQR_LAMBDA {
      Pack rows[w];
      FULLQR_UNROLL
      for (int l = 0; l < w; ++l) rows[l] = l < m ? load(A.at(i + l, j), n) : Pack{};
      transpose(rows);
      FULLQR_UNROLL
      for (int l = 0; l < w; ++l) {
        if (l < n) emit(i, j + l, rows[l], m);
      }
    };
    for (Index i = 0; i < A.rows; i += w) {
      const int m = remaining(A.rows - i);
      Index j = 0;
      for (; m == w && j + w <= A.cols; j += w) square(i, w, j, w);
      for (; j < A.cols; j += w) square(i, m, j, remaining(A.cols - j));
    }
  } else {
    for (Index j = 0; j < A.cols; ++j) {
      for (Index i = 0; i < A.rows; i += w) {
        E entries[w] = {};
        const int count = remaining(A.rows - i);
        for (int l = 0; l < count; ++l) entries[l] = *A.at(i + l, j);
        emit(i, j, load(entries), count);
      }
    }
  }
}

template <class E>
class ColumnProduct {
  using Packs = ColumnPacks<E>;
  using Pack = typename Packs::Pack;
  static constexpr int w = width<E>;

 public:
  // The rows and columns of a register tile. SSE2 needs spare registers for its complex products.
  static constexpr Index strip = tile_packs<E> * w;
  static constexpr int tile_columns =
      is_complex<E> && vector_registers * vector_bytes < 512 ? 4 : 6;
  static constexpr Index depth = cpu::product_depth(sizeof(E));

  // The most rows to take at once, so that their packed block stays in the second-level cache.
  static Index height(Index terms) {
    const Index bytes = min(max<Index>(terms, 1), depth) * Index{sizeof(E)} * strip;
    return max<Index>(cpu::cache_bytes(2) / (cpu::second_cache_parts * bytes), 1) * strip;
  }

  // Updates the rows [i0, i1) and the columns [j0, j1) of C.
  template <bool ConjA, bool ConjB>
  static FULLQR_INLINE void run(const Matrix<E>& C, Update update, const View<E, ConjA>& A,
                                const View<E, ConjB>& B, Shape wanted, Index i0, Index i1, Index j0,
                                Index j1, NextProblems* problems) {
    if (wanted == Shape::upper) j0 = max(j0, i0);
    if (j0 >= j1) return;
    const Terms all(A, B, i0, i1, j0, j1);
    const Index strips = (i1 - i0 + strip - 1) / strip;
    Index begin = min(all.begin, all.end);
    cpu::Pace pace;
    do {
      const Index end = min(begin + depth, all.end);
      Block<ConjB> block{C,  update, B,   A.shape, wanted, i0, i1,       j0,
                         j1, begin,  end, {},      0,      0,  problems, {}};
      const auto rows = A.block(i0, begin, i1 - i0, end - begin);
      if (is_packed(rows, j1 - j0)) {
        block.a = reinterpret_cast<const Pack*>(rows.data);
        block.strip_pitch = tile_packs<E>;
        block.term_pitch = rows.col_stride / w;
      } else {
        block.strip_pitch = (end - begin) * tile_packs<E>;
        block.term_pitch = tile_packs<E>;
        auto* packed = static_cast<Pack*>(cpu::scratch(strips * block.strip_pitch * sizeof(Pack)));
        pack(packed, block.strip_pitch, rows);
        block.a = packed;
      }
      if (end < all.end && is_far(A)) {
        block.next.add(Region::of(A.block(i0, end, i1 - i0, min(depth, all.end - end))));
        block.next.spread_over(strips * ((j1 - j0) / tile_columns));
      }
      multiply(block);
      update = is_negative(update) ? Update::subtract : Update::add;
      pace.spend(strips * (j1 - j0) * (end - begin));
      begin = end;
    } while (begin < all.end);
  }

 private:
  // The terms [begin, end) of a product, with those of A as packs.
  template <bool Conj>
  struct Block {
    Matrix<E> C;
    Update update;
    View<E, Conj> B;
    Shape shape, wanted;  // of A, and of C
    Index i0, i1, j0, j1, begin, end;
    const Pack* a;
    Index strip_pitch, term_pitch;
    NextProblems* problems;
    Lookahead<1> next;  // terms of A
  };

  // Whether a matrix is too large to be near the core.
  template <class M>
  static bool is_far(const M& A) {
    return A.rows * A.cols * Index{sizeof(E)} > cpu::cache_bytes(2) / 2;
  }

  // Whether A is best read where it lies. A last pack may then reach past A, but being aligned it
  // stays within the page.
  template <bool Conj>
  static bool is_packed(const View<E, Conj>& A, Index uses) {
    if (is_complex<E> || A.row_stride != 1 || A.col_stride % w) return false;
    if (reinterpret_cast<std::uintptr_t>(A.data) % sizeof(Pack)) return false;
    return uses <= tile_columns || A.cols * A.col_stride * Index{sizeof(E)} <= cpu::cache_bytes(1);
  }

  template <bool Conj>
  __attribute__((noinline)) static void multiply(Block<Conj>& block) {
    const Matrix<E> C = block.C;
    const View<E, Conj> B = block.B;
    const Index i0 = block.i0, i1 = block.i1, begin = block.begin, end = block.end;
    const View<E> A{nullptr, C.rows, B.rows, 0, 0, block.shape};
    const bool far_B = is_far(B), far_C = is_far(C);
    Lookahead<1> next_panel;
    for (Index j = block.j0, n; j < block.j1; j += n) {
      const Index left = block.j1 - j;
      // Fewer than four columns wait for their own sums, so eight are best cut in half.
      n = left >= tile_columns && left != 8 ? tile_columns : left >= 4 ? 4 : min<Index>(left, 2);
      const Index reach = block.wanted == Shape::upper ? min(i1, j + n) : i1;
      E copied[depth * tile_columns];
      View<E, Conj> panel = B.block(begin, j, end - begin, n);
      if (B.col_stride == 1 && B.row_stride > cpu::compacted_from_strips * strip &&
          reach - i0 > strip) {
        panel = compact(copied, panel);
      }
      if (far_B) {
        next_panel.clear();
        next_panel.add(Region::of(B.block(begin, j + n, end - begin, min(n, left - n))));
        next_panel.spread_over((reach - i0) / strip);
      }
      const Pack* strip_of_a = block.a;
      for (Index i = i0; i < reach; i += strip, strip_of_a += block.strip_pitch) {
        const Terms terms(A, B, i, i + strip, j, j + n);
        const Index last = max(min(terms.end, end), begin) - begin;
        const Index first = min(max<Index>(terms.begin - begin, 0), last);
        if (first == last && accumulates(block.update)) continue;
        const Matrix<E> tile = C.block(i, j, min(strip, reach - i), n);
        if (far_C) prefetch(tile);
        next_panel.step();
        block.next.step();
        if (block.problems) block.problems->step();
        const View<Pack> a{strip_of_a + first * block.term_pitch, 0, last - first, 1,
                           block.term_pitch};
        const View<E, Conj> b = panel.block(first, 0, last - first, n);
        with_size<tile_packs<E>>((tile.rows + w - 1) / w, [&](auto m) FULLQR_LAMBDA {
          constexpr int M = decltype(m)::value;
          if (n == tile_columns)
            return multiply_tile<Packs, M, tile_columns>(tile, block.update, a, b);
          if (n == 4) return multiply_tile<Packs, M, 4>(tile, block.update, a, b);
          if (n == 2) return multiply_tile<Packs, M, 2>(tile, block.update, a, b);
          multiply_tile<Packs, M, 1>(tile, block.update, a, b);
        });
      }
    }
  }

  static FULLQR_INLINE void prefetch(const Matrix<E>& tile) {
    for (Index j = 0; j < tile.cols; ++j) {
      const auto start = reinterpret_cast<std::uintptr_t>(&tile(0, j));
      FULLQR_UNROLL
      for (Index at = 0; at < strip * Index{sizeof(E)}; at += cache_line) {
        __builtin_prefetch(reinterpret_cast<const void*>(start + at), 1);
      }
    }
  }

  template <bool Conj>
  __attribute__((noinline)) static void pack(Pack* packed, Index pitch, const View<E, Conj>& A) {
    gather(A, [=](Index i, Index j, Pack x, int) FULLQR_LAMBDA {
      const auto row = static_cast<std::size_t>(i) / w;
      packed[row / tile_packs<E> * pitch + row % tile_packs<E> + j * tile_packs<E>] = x;
    });
  }

  template <bool Conj>
  static View<E, Conj> compact(E* copied, const View<E, Conj>& B) {
    if (B.cols < tile_columns) return B;
    for (Index l = 0; l < B.rows; ++l) {
      std::memcpy(copied + l * tile_columns, B.at(l, 0), tile_columns * sizeof(E));
    }
    return {copied, B.rows, B.cols, tile_columns, 1};
  }
};

}  // namespace fullqr::FULLQR_TARGET
