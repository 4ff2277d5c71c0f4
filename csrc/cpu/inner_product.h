// The fused score source: tiles of scale * f(offset - onset) * <q[onset], k[offset]>.
//
// A source is bound to a group of tracks, opened at a block of columns, and then asked for tiles.
#pragma once

#include "frames.h"
#include "rows.h"

namespace semicrf::SEMICRF_ISA {

template <class Stored>
class InnerProduct {
 public:
  using Real = RealOf<Stored>;
  class Gradient;
  static constexpr bool kFused = true;

  static int group_size(const SemicrfProblem&, int /*threads*/) { return 1; }

  // `look_ahead` reserves room for compute_ahead.
  InnerProduct(const SemicrfProblem& problem, int /*group_size*/, bool transposed, bool look_ahead)
      : problem_(problem),
        transposed_(transposed),
        rows_(transposed ? problem.k : problem.q, problem.features, problem.frames),
        columns_(transposed ? problem.q : problem.k, problem.features, kTile),
        panel_(columns_.width() * kTile),
        span_(problem.band + 2 * kTile),
        weights_(2 * span_ + 1),
        tiles_(look_ahead ? problem.band / kTile + 2 : 1) {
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
  }

  // Packs the block's columns as [feature][column], for the product to stream through.
  void open(int64_t col0) {
    const int64_t direction = col0 < col0_ || col0 + kTile >= length_ ? -kTile : kTile;
    col0_ = col0;
    ahead_ = false;
    count_ = columns_before(length_, col0);
    columns_.aim(track_, col0);
    columns_.read(col0, col0 + count_);
    for (int c = 0; c < count_; c += kLanes<Real>) {
      for (int64_t d = 0; d < columns_.width(); d += kLanes<Real>) pack_square(c, d);
    }
    const int64_t next = col0 == 0 ? kTile : col0 + direction;
    prefetcher_.clear();
    columns_.prefetch(prefetcher_, next, length_);
    rows_.prefetch(prefetcher_, next, length_);
  }

  // Makes all of the block's tiles now. They do not depend on earlier blocks, so several threads
  // can do this for one track at once.
  void compute_ahead() {
    const auto keep = [&](Window window) { compute(window, tiles_[slot(window)]); };
    for_band(col0_, problem_.band, length_, transposed_, keep);
    keep(window_over(col0_, col0_, col0_, length_));
    ahead_ = true;
  }

  Tile<Real>* tiles(Window window, const Columns* /*wanted*/ = nullptr) {
    if (ahead_) return &tiles_[slot(window)];
    compute(window, tiles_[0]);
    return tiles_.data();
  }

 private:
  int64_t slot(Window window) const { return llabs(window.row0 - window.col0) / kTile; }

  // The weights of the row's intervals, by column.
  const Real* weights(Window window, int r) const {
    return &weights_[span_ + window.col0 - window.row0 - r];
  }

  SEMICRF_INLINE void pack_square(int c, int64_t d) {
    Vec<Real> square[kLanes<Real>];
    SEMICRF_UNROLL
    for (int n = 0; n < kLanes<Real>; ++n) {
      square[n] = load(columns_[col0_ + lesser(c + n, count_ - 1)] + d);
    }
    transpose(square);
    SEMICRF_UNROLL
    for (int n = 0; n < kLanes<Real>; ++n) store(&panel_[(d + n) * kTile + c], square[n]);
  }

  // Staged rows are converted when first needed, and are still in cache when first used.
  void require_rows(int64_t begin, int64_t end) {
    if (read_begin_ < 0) read_begin_ = read_end_ = begin;
    rows_.read(begin, read_begin_);
    rows_.read(read_end_, end);
    read_begin_ = lesser(read_begin_, begin);
    read_end_ = greater(read_end_, end);
  }

  void compute(Window window, Tile<Real>& tile) {
    require_rows(window.row0 + window.begin, lesser(window.row0 + window.end, length_));
    for (int r0 = window.begin; r0 < window.end; r0 += kPatchRows) {
      Product<Real> product{{}, 1, panel_.data(), kTile, problem_.features};
      for (int r = 0; r < kPatchRows; ++r) {
        product.left[r] = rows_[lesser(window.row0 + r0 + r, length_ - 1)];
      }
      int begin = 0, end = count_;
      if (window.diagonal() && transposed_) end = lesser(end, r0 + kPatchRows);
      if (window.diagonal() && !transposed_) begin = r0;
      const Real* weight = weights(window, r0);
      multiply(product, begin, end, prefetcher_, [&](int r, int64_t c, Vec<Real> sum) {
        store(&tile.at[r0 + r][c], sum * load(weight + c - r));
      });
    }
    Frames<Real>(problem_, track_).complete(tile, window, transposed_);
  }

  const SemicrfProblem& problem_;
  const bool transposed_;
  Rows<Stored> rows_, columns_;
  Buffer<Real> panel_;
  const int64_t span_;
  Buffer<Real> weights_;  // by signed distance, centred on span_
  Buffer<Tile<Real>> tiles_;
  Prefetcher prefetcher_;
  int64_t track_ = -1, length_ = 0, col0_ = 0, read_begin_ = -1, read_end_ = -1;
  int count_ = 0;
  bool ahead_ = false;
};

// Turns tiles of score gradients into dq and dk. Blocks come from the last to the first.
template <class Stored>
class InnerProduct<Stored>::Gradient {
 public:
  Gradient(InnerProduct& source, const SemicrfReverseSweep& sweep)
      : source_(source),
        dq_(sweep.dq, source.problem_.features, sweep.dq.data ? source.problem_.frames : 0),
        dk_(sweep.dk, source.problem_.features, sweep.dk.data ? kTile : 0) {}

  void open() {
    const int64_t col0 = source_.col0_, length = source_.length_;
    dk_.aim(source_.track_, col0);
    if (col0 + kTile >= length) {
      dq_.aim(source_.track_, 0);
      dq_.clear_stored(length, source_.problem_.frames);
      dk_.clear_stored(length, source_.problem_.frames);
      cleared_ = length;
    }
    dk_.clear(col0, col0 + source_.count_);
    clear_dq_from(col0);
  }

  // `needed` is the part of the window that holds anything, for the group's one track.
  void add(Window /*window*/, const Window* needed) {
    const Window window = needed[0];
    if (window.begin >= window.end) return;
    Tile<Real>& tile = source_.tiles_[0];
    for (int r = window.begin; r < window.end; ++r) {
      for (int c = 0; c < kTile; c += kLanes<Real>) {
        store(&tile.at[r][c], load(&tile.at[r][c]) * load(source_.weights(window, r) + c));
      }
    }
    clear_dq_from(window.row0 + window.begin);
    const int end = lesser(window.end, columns_before(source_.length_, window.row0));
    add_to_dq(tile, window, end);
    add_to_dk(tile, window, end);
  }

  // No later block touches this block's rows.
  void close() {
    dk_.write(source_.col0_, source_.col0_ + source_.count_);
    dq_.write(source_.col0_, source_.col0_ + source_.count_);
  }

 private:
  // Rows are zeroed just before their first use, while that leaves them in cache.
  void clear_dq_from(int64_t frame) {
    dq_.clear(frame, cleared_);
    cleared_ = lesser(cleared_, frame);
  }

  void accumulate(const Product<Real>& product, Real* to, int rows) {
    const int64_t width = dq_.width();
    multiply(product, 0, width, source_.prefetcher_, [&](int r, int64_t d, Vec<Real> sum) {
      if (r < rows) store(to + r * width + d, load(to + r * width + d) + sum);
    });
  }

  void add_to_dq(const Tile<Real>& tile, Window window, int end) {
    for (int r0 = window.begin; r0 < end; r0 += kPatchRows) {
      const int c0 = window.diagonal() ? r0 : 0;
      const Rows<Stored>& k = source_.columns_;
      Product<Real> product{{}, 1, k[window.col0 + c0], k.step(), source_.count_ - c0};
      for (int r = 0; r < kPatchRows; ++r) product.left[r] = &tile.at[r0 + r][c0];
      accumulate(product, dq_[window.row0 + r0], end - r0);
    }
  }

  void add_to_dk(const Tile<Real>& tile, Window window, int end) {
    for (int c0 = 0; c0 < source_.count_; c0 += kPatchRows) {
      const int depth = (window.diagonal() ? lesser(end, c0 + kPatchRows) : end) - window.begin;
      if (depth <= 0) continue;
      const Rows<Stored>& q = source_.rows_;
      Product<Real> product{{}, kTile, q[window.row0 + window.begin], q.step(), depth};
      for (int c = 0; c < kPatchRows; ++c) product.left[c] = &tile.at[window.begin][c0 + c];
      accumulate(product, dk_[window.col0 + c0], source_.count_ - c0);
    }
  }

  InnerProduct& source_;
  Rows<Stored> dq_, dk_;
  int64_t cleared_ = 0;
};

}  // namespace semicrf::SEMICRF_ISA
