// The fused score source: tiles of scale * f(offset - onset) * <q[onset], k[offset]>.
//
// A source is bound to a group of tracks, opened at a block of columns, and then asked for tiles.
// Only the block's columns are packed; rows are broadcast straight from the tensor. q and k do not
// fit in cache, so the next block is prefetched inside the product.
#pragma once

#include "column_peaks.h"
#include "frame_scores.h"
#include "score_bound.h"

namespace semicrf::SEMICRF_ISA {

template <class Stored>
class InnerProduct {
 public:
  using Real = RealOf<Stored>;
  using Value = Stored;
  class Gradient;
  static constexpr bool kFused = true;

  static int group_size(const SemicrfProblem&, int /*threads*/) { return 1; }

  InnerProduct(const SemicrfProblem& problem, int /*group_size*/, Use use)
      : problem_(problem),
        transposed_(use.transposed),
        rows_(transposed_ ? problem.k : problem.q, problem.features, problem.frames),
        columns_(transposed_ ? problem.q : problem.k, problem.features, kTile),
        panel_(columns_.width() * kTile),
        span_(problem.band + 2 * kTile),
        weights_(2 * span_ + 1),
        bank_size_(problem.band / kTile + 2),
        tiles_(use.banks ? use.banks * bank_size_ : 1),
        bounds_(use.banks ? use.banks * bank_size_ : 1),
        score_bound_(problem, columns_.width(), use.bounded) {
    if (is_out_of_memory) return;
    for (int64_t n = 0; n <= span_; ++n) {
      const double length = problem.scaling == SEMICRF_LINEAR ? double(n)
                            : problem.scaling == SEMICRF_SQRT ? sqrt(double(n))
                                                              : 1;
      weights_[span_ + n] = weights_[span_ - n] = Real(problem.scale * length);
    }
  }

  void bind(Group group) {
    if (track_ == group.first) return;
    track_ = group.first;
    length_ = group.longest;
    rows_.aim(track_, 0);
    read_begin_ = read_end_ = -1;
    score_bound_.forget_track();
  }

  // Packs the block's columns as [feature][column], for the product to stream through.
  void open(int64_t col0) {
    const int64_t direction = col0 < col0_ || col0 + kTile >= length_ ? -kTile : kTile;
    col0_ = col0;
    ahead_ = false;
    count_ = columns_before(length_, col0);
    columns_.aim(track_, col0);
    columns_.read(col0, col0 + count_);
    for (int c = 0; c < count_ && columns_.width(); c += kLanes<Real>) {
      columns_.turn(col0 + c, col0 + count_, &panel_[c], kTile);
    }
    const int64_t next = col0 == 0 ? kTile : col0 + direction;
    prefetcher_.clear();
    columns_.prefetch(prefetcher_, next, length_);
    rows_.prefetch(prefetcher_, next, length_);
  }

  // Makes the block's tiles now, or their bounds. They do not depend on other blocks, so several
  // threads can do this for one track at once. Those before row `first` are left till asked for.
  void compute_ahead(int bank, int64_t first = 0) {
    ahead_ = true;
    bank_ = bank;
    first_ahead_ = first / kTile * kTile;
    const int64_t band = transposed_ ? problem_.band : lesser(problem_.band, col0_ - first);
    for_band(col0_, band, length_, transposed_, [&](Window window) { prepare(window); });
    const Window diagonal = window_over(col0_, col0_, col0_, length_);
    compute(diagonal, tiles_[slot(diagonal)]);
  }

  // Goes back to a block that was made ahead.
  void resume(int64_t col0, int bank) {
    if (bank != bank_) open(col0);
    ahead_ = true;
    bank_ = bank;
  }

  // Whole tiles would only push each other out of the cache.
  bool can_run_ahead() const { return score_bound_.is_paying(); }

  // The diagonal tile, or any if none is bounded.
  Tile<Real>* tiles(Window window) {
    if (!ahead_ || window.row0 < first_ahead_) compute(window, tiles_[slot(window)]);
    return &tiles_[slot(window)];
  }

  // Folds a tile off the diagonal into the block. Cells that it has no use for may hold -inf.
  template <class Block>
  void fold_into(Block* block, Window window, const ColumnPeaks<Real>& /*none*/) {
    if (!ahead_) prepare(window);
    const TileBound& bound = bounds_[slot(window)];
    if (!bound.stands_in) return block->fold(tiles_[slot(window)], window);
    Cells cells;
    int kept = 0;
    for (int r = window.begin; r < window.end; r += kStrip) {
      const Window strip{window.row0, window.col0, r, r + kStrip};
      const Columns wanted = block->contenders(bound.peaks.at[r / kStrip], strip);
      cells.at[r / kStrip] = wanted ? whole_vectors(wanted) : 0;
      kept += wanted ? __builtin_popcountll(cells.at[r / kStrip]) : 0;
    }
    score_bound_.record(float(kept * kStrip) / float((window.end - window.begin) * kTile));
    if (!kept) return;
    compute(window, scratch_, &cells);
    block->fold(scratch_, window);
  }

 private:
  struct TileBound {
    StripPeaks<Real> peaks;
    bool stands_in;  // for a tile that was not made
  };

  // Sets of columns for each strip.
  struct Cells {
    Columns at[kTile / kStrip];
  };

  static Columns whole_vectors(Columns columns) {
    constexpr Columns kVector = (Columns{1} << kLanes<Real>)-1;
    for (int c = 0; c < kTile; c += kLanes<Real>)
      columns |= columns >> c & kVector ? kVector << c : 0;
    return columns;
  }

  int64_t slot(Window window) const {
    return ahead_ ? bank_ * bank_size_ + llabs(window.row0 - window.col0) / kTile : 0;
  }

  // The weights of the row's intervals, by column.
  const Real* weights(Window window, int r) const {
    return &weights_[span_ + window.col0 - window.row0 - r];
  }

  // Staged rows are converted when first needed, and are still in cache when first used.
  void require_rows(int64_t begin, int64_t end) {
    if (read_begin_ < 0) read_begin_ = read_end_ = begin;
    rows_.read(begin, read_begin_);
    rows_.read(read_end_, end);
    read_begin_ = lesser(read_begin_, begin);
    read_end_ = greater(read_end_, end);
  }

  // Stores a vector of products as scores. Like the steps of `complete`, this rounds a larger value
  // to no smaller a result, so a bound stays one.
  auto weigher(Window window, Tile<Real>& tile, int r0 = 0) const {
    return [weight = weights(window, r0), rows = tile.at + r0](int r, int64_t c, Vec<Real> sum) {
      store(&rows[r][c], sum * load(weight + c - r));
    };
  }

  void prepare(Window window) {
    TileBound& bound = bounds_[slot(window)];
    // Much of the nearest tile is needed, and what is made ahead keeps no other thread waiting.
    const bool is_nearest = llabs(window.row0 - window.col0) == kTile;
    bound.stands_in = !(ahead_ && is_nearest) && score_bound_.is_due();
    if (!bound.stands_in) return compute(window, tiles_[slot(window)]);
    if constexpr (ScoreBound<Stored>::kWorks) {
      require_rows(window.row0, lesser(window.row0 + kTile, length_));
      score_bound_.bound(rows_, columns_, panel_.data(), length_, window, prefetcher_,
                         weigher(window, scratch_));
      FrameScores<Real>(problem_, track_).complete(scratch_, window, transposed_);
      bound.peaks.measure(scratch_, window);
    }
  }

  void compute(Window window, Tile<Real>& tile, const Cells* cells = nullptr) {
    require_rows(window.row0 + window.begin, lesser(window.row0 + window.end, length_));
    for (int r0 = window.begin; r0 < window.end; r0 += kPatchRows) {
      Product<Real> product{{}, 1, panel_.data(), kTile, problem_.features};
      for (int r = 0; r < kPatchRows; ++r) {
        product.left[r] = rows_[lesser(window.row0 + r0 + r, length_ - 1)];
      }
      Columns left = (Columns{1} << count_) - 1;
      if (window.diagonal())
        left &= transposed_ ? (Columns{1} << (r0 + kPatchRows)) - 1 : -(Columns{1} << r0);
      if (cells) {
        left &= cells->at[r0 / kStrip];
        for (int n = 0; n < kPatchRows * kTile; n += kLanes<Real>) {
          store(&tile.at[r0 + n / kTile][n % kTile], splat(-Limits<Real>::kInfinity));
        }
      }
      while (left) {  // a run of columns at a time
        const int begin = __builtin_ctzll(left), end = begin + __builtin_ctzll(~(left >> begin));
        multiply(product, begin, end, prefetcher_, weigher(window, tile, r0));
        left &= -(Columns{1} << end);
      }
    }
    FrameScores<Real>(problem_, track_).complete(tile, window, transposed_);
  }

  const SemicrfProblem& problem_;
  const bool transposed_;
  Rows<Stored> rows_, columns_;
  Buffer<Real> panel_;
  const int64_t span_;
  Buffer<Real> weights_;  // by signed distance, centred on span_
  const int64_t bank_size_;
  Buffer<Tile<Real>> tiles_;
  Buffer<TileBound> bounds_;
  Tile<Real> scratch_;  // for bounds, and then for the cells that they leave
  ScoreBound<Stored> score_bound_;
  Prefetcher prefetcher_;
  int64_t track_ = -1, length_ = 0, col0_ = 0, first_ahead_ = 0, read_begin_ = -1, read_end_ = -1;
  int count_ = 0, bank_ = 0;
  bool ahead_ = false;
};

}  // namespace semicrf::SEMICRF_ISA
