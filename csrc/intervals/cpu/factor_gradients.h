// From tiles of score gradients to dq and dk. A track's blocks come from the last to the first.
//
// Most of a tile's probabilities are negligible, so the products leave out the zeros around a
// patch.
#pragma once

#include "inner_product.h"

namespace semicrf::SEMICRF_ISA {

// A track's dq. Each block adds to the rows up to its own, so blocks must take their turns.
template <class Stored>
struct OnsetSums {
  Rows<Stored> rows;
  int64_t cleared = 0;
  const bool is_zeroed;  // the tensors of dq and dk, beforehand

  OnsetSums(const SemicrfProblem& problem, const SemicrfReverseSweep& sweep, bool zeroed = false)
      : rows(sweep.dq, problem.features, sweep.dq.data ? problem.frames : 0, zeroed),
        is_zeroed(zeroed) {}

  // Rows are zeroed just before their first use, while that leaves them in cache.
  void clear_from(int64_t frame) {
    rows.clear(frame, cleared);
    cleared = lesser(cleared, frame);
  }
};

template <class Stored>
class InnerProduct<Stored>::Gradient {
 public:
  using Sums = OnsetSums<Stored>;

  Gradient(InnerProduct& source, const SemicrfReverseSweep& sweep, Sums& dq)
      : source_(source),
        dq_(dq),
        dk_(sweep.dk, source.problem_.features, sweep.dk.data ? kTile : 0, dq.is_zeroed) {}

  void open() {
    open_dq();
    open_dk();
  }

  // `needed` is the part of the window that holds anything, for the group's one track.
  void add(Window /*window*/, const Window* needed) {
    add_to_dk(*needed);
    add_to_dq(*needed);
  }

  void close() {
    close_dk();
    close_dq();
  }

  void open_dk() {
    dk_.aim(source_.track_, source_.col0_);
    if (is_last()) dk_.clear_stored(source_.length_, source_.problem_.frames);
    dk_.clear(source_.col0_, source_.col0_ + source_.count_);
  }

  // Weighs the tile first, for dq too.
  void add_to_dk(Window window) {
    if (window.begin >= window.end) return;
    Tile<Real>& tile = source_.tiles_[source_.slot(window)];
    Columns held[kTile];
    for (int r = window.begin; r < window.end; ++r) {
      for (int c = 0; c < kTile; c += kLanes<Real>) {
        store(&tile.at[r][c], load(&tile.at[r][c]) * load(source_.weights(window, r) + c));
      }
      held[r] = nonzero(tile.at[r]);
    }
    for (int c0 = 0; c0 < source_.count_; c0 += kPatchRows) {
      const Columns patch = ((Columns{1} << kPatchRows) - 1) << c0;
      int r0 = window.begin, end = last_row(window);
      while (r0 < end && !(held[r0] & patch)) ++r0;
      while (r0 < end && !(held[end - 1] & patch)) --end;
      if (r0 >= end) continue;
      const Rows<Stored>& q = source_.rows_;
      Product<Real> product{{}, kTile, q[window.row0 + r0], q.step(), end - r0};
      for (int c = 0; c < kPatchRows; ++c) product.left[c] = &tile.at[r0][c0 + c];
      accumulate(product, dk_[window.col0 + c0], source_.count_ - c0);
    }
  }

  void close_dk() { dk_.write(source_.col0_, source_.col0_ + source_.count_); }

  void open_dq() const {
    if (is_last()) {
      dq_.rows.aim(source_.track_, 0);
      dq_.rows.clear_stored(source_.length_, source_.problem_.frames);
      dq_.cleared = source_.length_;
    }
    dq_.clear_from(source_.col0_);
  }

  void add_to_dq(Window window) {
    if (window.begin >= window.end) return;
    const Tile<Real>& tile = source_.tiles_[source_.slot(window)];
    dq_.clear_from(window.row0 + window.begin);
    for (int r0 = window.begin, end = last_row(window); r0 < end; r0 += kPatchRows) {
      Columns held = 0;
      for (int r = 0; r < kPatchRows; ++r) held |= nonzero(tile.at[r0 + r]);
      if (!(held &= (Columns{1} << source_.count_) - 1)) continue;
      const int c0 = __builtin_ctzll(held), depth = 64 - __builtin_clzll(held) - c0;
      const Rows<Stored>& k = source_.columns_;
      Product<Real> product{{}, 1, k[window.col0 + c0], k.step(), depth};
      for (int r = 0; r < kPatchRows; ++r) product.left[r] = &tile.at[r0 + r][c0];
      accumulate(product, dq_.rows[window.row0 + r0], end - r0);
    }
  }

  // No later block touches this block's rows.
  void close_dq() const { dq_.rows.write(source_.col0_, source_.col0_ + source_.count_); }

 private:
  bool is_last() const { return source_.col0_ + kTile >= source_.length_; }

  // A NaN counts. Most of a tile is 0, and the products leave out what lies around the rest.
  static Columns nonzero(const Real* row) {
    Columns found = 0;
    SEMICRF_UNROLL
    for (int c = 0; c < kTile; c += kLanes<Real>)
      found |= Columns{lanes_of(load(row + c) != 0)} << c;
    return found;
  }

  int last_row(Window window) const {
    return lesser(window.end, columns_before(source_.length_, window.row0));
  }

  void accumulate(const Product<Real>& product, Real* to, int rows) {
    const int64_t width = dk_.width();
    multiply(product, 0, width, source_.prefetcher_, [&](int r, int64_t d, Vec<Real> sum) {
      if (r < rows) store(to + r * width + d, load(to + r * width + d) + sum);
    });
  }

  InnerProduct& source_;
  Sums& dq_;
  Rows<Stored> dk_;
};

}  // namespace semicrf::SEMICRF_ISA
