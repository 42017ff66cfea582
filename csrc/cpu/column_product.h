// One thread's share of a matrix product, blocked for the caches as in Goto and van de Geijn
// (2008): a packed block of A stays in the second level while thin panels of B pass through the
// first.
#pragma once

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
  // The rows and columns of a register tile.
  static constexpr Index strip = tile_packs<E> * w;
  static constexpr int tile_columns = is_complex<E> && vector_registers < 32 ? 4 : 6;
  // Terms taken at once: a panel of B fills at most a third of a 32 KiB cache. They are added in
  // sequence, so more would also cost accuracy where they are all alike.
  static constexpr Index depth = sizeof(E) > 8 ? 128 : 256;

  // The most rows to take at once: their packed block fills a third of the second-level cache.
  static Index height() {
    return max<Index>(cpu::cache_bytes(2) / (3 * depth * Index{sizeof(E)} * strip), 1) * strip;
  }

  // Updates the rows [i0, i1) and the columns [j0, j1) of C.
  template <bool ConjA, bool ConjB>
  static FULLQR_INLINE void run(const Matrix<E>& C, Update update, const View<E, ConjA>& A,
                                const View<E, ConjB>& B, Shape wanted, Index i0, Index i1, Index j0,
                                Index j1) {
    if (wanted == Shape::upper) j0 = max(j0, i0);
    if (j0 >= j1) return;
    const Terms all(A, B, i0, i1, j0, j1);
    const bool negative = update == Update::negate || update == Update::subtract;
    Index begin = min(all.begin, all.end);
    const Index strips = (i1 - i0 + strip - 1) / strip;
    const Index pitch = min(depth, all.end - begin) * tile_packs<E>;  // between packed strips
    Pack* packed = static_cast<Pack*>(cpu::scratch(strips * pitch * sizeof(Pack)));
    do {
      const Index end = min(begin + depth, all.end);
      pack(packed, pitch, A.block(i0, begin, i1 - i0, end - begin));
      for (Index j = j0; j < j1; j += tile_columns) {
        const Index n = min<Index>(tile_columns, j1 - j);
        const Index reach = wanted == Shape::upper ? min(i1, j + n) : i1;
        E copied[depth * tile_columns];
        View<E, ConjB> panel = B.block(begin, j, end - begin, n);
        // Rows that lie far apart would each take a cache line, and often the same few sets.
        if (B.col_stride == 1 && B.row_stride > 2 * strip && reach - i0 > strip)
          panel = compact(copied, panel);
        for (Index i = i0; i < reach; i += strip) {
          const Terms terms(A, B, i, i + strip, j, j + n);
          const Index last = max(min(terms.end, end), begin) - begin;
          const Index first = min(max<Index>(terms.begin - begin, 0), last);
          if (first == last && (update == Update::add || update == Update::subtract)) continue;
          const Pack* a = packed + (i - i0) / strip * pitch + first * tile_packs<E>;
          multiply_packed(C.block(i, j, min(strip, i1 - i), n), update, a,
                          panel.block(first, 0, last - first, n));
        }
      }
      update = negative ? Update::subtract : Update::add;
      begin = end;
    } while (begin < all.end);
  }

 private:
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

  template <bool Conj>
  __attribute__((noinline)) static void multiply_packed(Matrix<E> C, Update update,
                                                        const Pack* packed, View<E, Conj> B) {
    const View<Pack> A{packed, tile_packs<E>, B.rows, 1, tile_packs<E>};
    with_size<tile_packs<E>>((C.rows + w - 1) / w, [&](auto m) FULLQR_LAMBDA {
      constexpr int M = decltype(m)::value;
      if (C.cols == tile_columns) return multiply_tile<Packs, M, tile_columns>(C, update, A, B);
      Index j = 0;
      for (; j + 2 <= C.cols; j += 2) {
        multiply_tile<Packs, M, 2>(C.columns(j, 2), update, A, B.block(0, j, B.rows, 2));
      }
      if (j < C.cols) {
        multiply_tile<Packs, M, 1>(C.columns(j, 1), update, A, B.block(0, j, B.rows, 1));
      }
    });
  }
};

}  // namespace fullqr::FULLQR_TARGET
