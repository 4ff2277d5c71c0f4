// Shares a sweep out among threads and feeds it tiles.
//
// A track's arithmetic is the same whichever thread runs it, and whatever runs beside it, so
// results do not depend on the number of threads.
//
// In the reverse sweep, threads work on tracks that lie far apart. Neighbours would fault on the
// same fresh huge page, and each clear it. On a shared track, a thread may make the tiles of a few
// blocks ahead of their turns: a block's cost varies with the music, and one slow block would
// otherwise stop the other threads.
#pragma once

#include "column_peaks.h"
#include "dense.h"
#include "factor_gradients.h"
#include "kernels.h"
#include "log_sweep.h"
#include "max_sweep.h"
#include "reverse_sweep.h"
#include "short_tracks.h"

namespace semicrf::SEMICRF_ISA {

// One thread's part in a log or max sweep.
template <class Source, class Block>
class SweepWorker {
 public:
  using Real = typename Source::Real;

  SweepWorker(const SemicrfProblem& problem, const typename Block::Arguments& sweep,
              const ColumnPeaks<Real>& column_peaks, int group_size, bool shared)
      : problem_(problem),
        sweep_(sweep),
        column_peaks_(column_peaks),
        transposed_(Block::transposed(sweep)),
        source_(problem, group_size, {transposed_, shared ? kBanks : 0, true}),
        blocks_(group_size) {}

  void sweep(Group group) {
    for (int64_t step = 0; step * kTile < group.longest; ++step) solve(group, open(group, step));
  }

  // One block of a track that threads share. Its tiles are made now, and it is solved in its turn.
  // While an earlier block keeps that waiting, this returns for more.
  void share(Group group, int64_t step, Turns& turns) {
    if (step * kTile >= group.longest) return;
    const int bank = shared_++ % kBanks;
    held_[bank] = {group, step, open(group, step), &turns};
    source_.compute_ahead(bank);
    while (solved_ < shared_) {
      const Held& oldest = held_[solved_ % kBanks];
      const bool has_room = shared_ - solved_ < kBanks && source_.can_run_ahead();
      if (has_room && !oldest.turns->is_due(oldest.step)) return;
      solve_oldest();
    }
    shared_ = solved_ = 0;
  }

  void finish_sharing() {
    while (solved_ < shared_) solve_oldest();
  }

 private:
  static constexpr int kBanks = 4;

  struct Held {
    Group group;
    int64_t step, col0;
    Turns* turns;
  };

  int64_t open(Group group, int64_t step) {
    const int64_t col0 = (transposed_ ? (group.longest - 1) / kTile - step : step) * kTile;
    source_.bind(group);
    source_.open(col0);
    return col0;
  }

  void solve_oldest() {
    const int bank = solved_++ % kBanks;
    const Held& block = held_[bank];
    source_.bind(block.group);
    source_.resume(block.col0, bank);
    block.turns->take(block.step, [&] { solve(block.group, block.col0); });
  }

  void solve(Group group, int64_t col0) {
    const auto for_tracks = [&](auto visit) {
      for (int t = 0; t < group.count; ++t) {
        if (col0 < length_of(problem_, group.first + t)) visit(t);
      }
    };
    for_tracks([&](int t) { blocks_[t].open(problem_, sweep_, group.first + t, col0); });
    for_band(col0, problem_.band, group.longest, transposed_,
             [&](Window window) { source_.fold_into(blocks_.data(), window, column_peaks_); });
    const auto* tiles = source_.tiles(window_over(col0, col0, col0, group.longest));
    for_tracks([&](int t) { blocks_[t].solve(tiles[t], col0); });
  }

  const SemicrfProblem& problem_;
  const typename Block::Arguments& sweep_;
  const ColumnPeaks<Real>& column_peaks_;
  const bool transposed_;
  Source source_;
  Buffer<Block> blocks_;
  Held held_[kBanks];
  int shared_ = 0, solved_ = 0;  // counts of blocks
};

// Threads take whole groups of tracks. With few tracks, those left over after an even deal are
// shared block by block, so that no thread idles.
template <class Source>
int64_t count_shared(const SemicrfContext& context, const SemicrfProblem& problem) {
  const bool few = problem.tracks < 8 * context.threads && problem.frames > 3 * kTile;
  return Source::kFused && few ? problem.tracks % context.threads : 0;
}

template <class Source, class Block>
int run_sweep(const SemicrfContext& context, const SemicrfProblem& problem,
              const typename Block::Arguments& sweep) {
  const int size = Source::group_size(problem, context.threads);
  const int64_t groups = ceil_div<int64_t>(problem.tracks, size);
  const int64_t blocks = ceil_div<int64_t>(problem.frames, kTile);
  const int64_t shared = count_shared<Source>(context, problem), whole = groups - shared;
  const int64_t items = whole + shared * blocks;
  Buffer<Turns> turns(shared);
  if (is_out_of_memory) return SEMICRF_OUT_OF_MEMORY;
  for (int64_t n = 0; n < shared; ++n) turns[n] = Turns();
  ColumnPeaks<typename Source::Real> column_peaks(problem, Block::transposed(sweep));
  if constexpr (!Source::kFused) {
    if (const int status = column_peaks.template run<typename Source::Value>(context))
      return status;
  }
  WorkQueue queue;
  return run_on_threads(context, lesser<int64_t>(context.threads, items), [&] {
    SweepWorker<Source, Block> worker(problem, sweep, column_peaks, size, shared > 0);
    int64_t item = queue.take();
    for (; item < whole; item = queue.take()) worker.sweep(group_at(problem, item * size, size));
    if constexpr (Source::kFused) {
      for (; item < items; item = queue.take()) {
        const int64_t n = (item - whole) / blocks;
        worker.share(group_at(problem, whole + n, 1), (item - whole) % blocks, turns[n]);
      }
      worker.finish_sharing();
    }
  });
}

// One thread's part in a reverse sweep.
template <class Source>
class ReverseWorker {
 public:
  ReverseWorker(const SemicrfProblem& problem, const SemicrfReverseSweep& sweep, int group_size)
      : problem_(problem),
        sweep_(sweep),
        wants_factors_(sweep.dq.data || sweep.dscores.data),
        source_(problem, group_size, {false, 0, false}),
        sums_(problem, sweep),
        gradient_(source_, sweep, sums_),
        tracks_(group_size),
        needed_(group_size) {}

  void sweep(Group group) {
    source_.bind(group);
    for (int t = 0; t < group.count; ++t) tracks_[t].bind(problem_, sweep_, group.first + t);
    for (int64_t col0 = (group.longest - 1) / kTile * kTile; col0 >= 0; col0 -= kTile) {
      source_.open(col0);
      if (wants_factors_) gradient_.open();
      visit(group, window_over(col0, col0, col0, group.longest));
      int64_t earliest = col0;
      for (int t = 0; t < group.count; ++t) earliest = lesser(earliest, tracks_[t].earliest());
      for_earlier_rows(col0, greater(earliest, col0 - problem_.band),
                       [&](Window window) { visit(group, window); });
      if (wants_factors_) gradient_.close();
    }
  }

 private:
  void visit(Group group, Window window) {
    auto* tiles = source_.tiles(window);
    for (int t = 0; t < group.count; ++t) {
      needed_[t] = window.diagonal() ? tracks_[t].solve(tiles[t], window)
                                     : tracks_[t].spread(tiles[t], window);
    }
    if (wants_factors_) gradient_.add(window, needed_.data());
  }

  const SemicrfProblem& problem_;
  const SemicrfReverseSweep& sweep_;
  const bool wants_factors_;
  Source source_;
  typename Source::Gradient::Sums sums_;
  typename Source::Gradient gradient_;
  Buffer<ReverseTrack<typename Source::Real>> tracks_;
  Buffer<Window> needed_;
};

// Zeroes dq and dk of the tracks from `first` on, in long stretches. Block by block, threads would
// fault the same fresh pages in, and the thread with the turn would keep the others waiting.
template <class Stored>
int zero_gradients(const SemicrfContext& context, const SemicrfProblem& problem,
                   const SemicrfReverseSweep& sweep, int64_t first) {
  const int64_t parts = ceil_div<int64_t>(context.threads, 2);
  const int64_t items = (problem.tracks - first) * parts * 2;
  WorkQueue queue;
  return run_on_threads(context, context.threads, [&] {
    for (int64_t item = queue.take(); item < items; item = queue.take()) {
      Rows<Stored> rows(item % 2 ? sweep.dk : sweep.dq, problem.features, 0);
      const int64_t part = item / 2 % parts;
      rows.aim(first + item / 2 / parts, 0);
      rows.clear_stored(part * problem.frames / parts, (part + 1) * problem.frames / parts);
    }
  });
}

// Threads share the tracks from `first` on, a block each at a time. Its tiles and its dk need no
// other block; the recursion and the sums of dq take their turns.
template <class Source>
int share_reverse(const SemicrfContext& context, const SemicrfProblem& problem,
                  const SemicrfReverseSweep& sweep, int64_t first) {
  if (sweep.dq.data) {
    const int status = zero_gradients<typename Source::Value>(context, problem, sweep, first);
    if (status) return status;
  }
  using Track = ReverseTrack<typename Source::Real>;
  Track track;
  typename Source::Gradient::Sums dq(problem, sweep, /*is_zeroed=*/true);
  Turns solving, summing;
  WorkQueue queue;
  const int64_t blocks = ceil_div<int64_t>(problem.frames, kTile);
  const int64_t steps = (problem.tracks - first) * blocks;
  return run_on_threads(context, context.threads, [&] {
    Source source(problem, 1, {false, 1, false});
    typename Source::Gradient gradient(source, sweep, dq);
    Buffer<Window> needed(problem.band / kTile + 2);
    // The nodes decide how many tiles a block needs, so that is guessed from the last two.
    int64_t count = 0, before = 0;
    for (int64_t step = queue.take(); step < steps; step = queue.take()) {
      const Group group = group_at(problem, first + step / blocks, 1);
      const int64_t col0 = (blocks - 1 - step % blocks) * kTile;
      const bool exists = col0 < group.longest, has_sums = exists && sweep.dq.data;
      if (exists) {
        source.bind(group);
        source.open(col0);
        const int64_t guess = col0 - greater<int64_t>(lesser(count, before) - 1, 1) * kTile;
        source.compute_ahead(0, greater(guess, Track::reach_of(problem, sweep, group.first, col0)));
        before = count;
        count = 0;
      }
      solving.take(step, [&] {
        if (!exists) return;
        if (col0 + kTile >= group.longest) track.bind(problem, sweep, group.first);
        const Window diagonal = window_over(col0, col0, col0, group.longest);
        needed[count++] = track.solve(*source.tiles(diagonal), diagonal);
        for_earlier_rows(col0, greater(track.earliest(), col0 - problem.band), [&](Window window) {
          needed[count++] = track.spread(*source.tiles(window), window);
        });
      });
      if (has_sums) {
        gradient.open_dk();
        for (int64_t n = 0; n < count; ++n) gradient.add_to_dk(needed[n]);
        gradient.close_dk();
      }
      summing.take(step, [&] {
        if (!has_sums) return;
        gradient.open_dq();
        for (int64_t n = 0; n < count; ++n) gradient.add_to_dq(needed[n]);
        gradient.close_dq();
      });
    }
  });
}

template <class Source>
int run(const SemicrfContext& context, const SemicrfProblem& problem,
        const SemicrfReverseSweep& sweep) {
  if (has_short_tracks(problem)) {
    return run_bundles<ShortReverseSweep<typename Source::Value>>(context, problem, sweep);
  }
  const int64_t whole = problem.tracks - count_shared<Source>(context, problem);
  if constexpr (Source::kFused) {
    const int status =
        whole < problem.tracks ? share_reverse<Source>(context, problem, sweep, whole) : SEMICRF_OK;
    if (status || !whole) return status;
  }
  const int size = Source::group_size(problem, context.threads);
  const int64_t groups = ceil_div<int64_t>(whole, size);
  // The queue goes round several runs of tracks. Threads on neighbouring tracks would touch a fresh
  // page of the gradients together, and the system would clear it once for each.
  const int64_t runs = lesser<int64_t>(context.threads, groups);
  const int64_t run_length = ceil_div(groups, runs);
  WorkQueue queue;
  return run_on_threads(context, runs, [&] {
    ReverseWorker<Source> worker(problem, sweep, size);
    for (int64_t item = queue.take(); item < runs * run_length; item = queue.take()) {
      const int64_t group = item % runs * run_length + item / runs;
      if (group < groups) worker.sweep(group_at(problem, group * size, size));
    }
  });
}

template <class Source>
int run(const SemicrfContext& context, const SemicrfProblem& problem,
        const SemicrfLogSweep& sweep) {
  if (has_short_tracks(problem)) {
    return run_bundles<ShortLogSweep<typename Source::Value>>(context, problem, sweep);
  }
  return run_sweep<Source, LogBlock<typename Source::Real>>(context, problem, sweep);
}

template <class Source>
int run(const SemicrfContext& context, const SemicrfProblem& problem,
        const SemicrfMaxSweep& sweep) {
  return run_sweep<Source, MaxBlock<typename Source::Real>>(context, problem, sweep);
}

template <class Arguments>
int dispatch(const SemicrfContext& context, const SemicrfProblem& problem, const Arguments& sweep) {
  const auto with = [&](auto stored) {
    using Stored = decltype(stored);
    return problem.scores.data ? run<Dense<Stored>>(context, problem, sweep)
                               : run<InnerProduct<Stored>>(context, problem, sweep);
  };
  is_out_of_memory = false;
  return with_dtype<BFloat16, Float16>(problem.dtype, with);
}

const Kernels kKernels = {dispatch<SemicrfLogSweep>, dispatch<SemicrfMaxSweep>,
                          dispatch<SemicrfReverseSweep>};

}  // namespace semicrf::SEMICRF_ISA
