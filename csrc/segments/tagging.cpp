// From frames' labels to their log-probability and its gradient, or to the best labels, in one
// call. For a tagger's small batches, the Python between the kernels would take longer than they
// do.
#define SEMICRF_ISA segments_tagging
#define SEMICRF_VECTOR_BYTES 16
#include "../simd/storage.h"
#include "interface.h"

namespace semicrf::SEMICRF_ISA {

template <class Real>
class Tagging {
 public:
  Tagging(const SemicrfContext& context, const SemicrfSegmentProblem& problem, SemicrfTagging& call)
      : context_(context),
        call_(call),
        problem_(problem),
        rows_(problem.items * problem.frames),
        cells_(rows_ * problem.labels),
        lengths_(problem.items),
        kept_(rows_),
        ends_(rows_),
        emission_(cells_),
        totals_(2 * problem.items),
        by_frame_((problem.tail.data ? 3 : 2) * cells_),
        is_scaled_(problem.items) {}

  int log_prob(const SemicrfSegmentCounts* wanted, Real* results) {
    if (const int status = prepare()) return status;
    if (!read_labels()) return SEMICRF_OK;
    if (const int status = forward(SEMICRF_SEGMENT_SUM_FOR_COUNTS)) return status;
    if (!are_totals_ordinary()) return SEMICRF_OK;

    double* scores = &totals_[problem_.items];
    const bool is_one_tiling = is_all_known_ && problem_.durations == 1 && !problem_.tail.data;
    const int status = is_one_tiling ? take_tiling(wanted, scores) : take_agreeing(wanted, scores);
    for (int64_t item = 0; item < problem_.items; ++item) {
      results[item] = lesser(0.0, scores[item] - totals_[item]);
    }
    if (wanted && wanted->emission && has_holes_) spread_out(static_cast<Real*>(wanted->emission));
    call_.is_done = true;
    return status;
  }

  int decode() {
    if (const int status = prepare()) return status;
    if (const int status = forward(SEMICRF_SEGMENT_BEST)) return status;
    if (!are_totals_ordinary()) return SEMICRF_OK;
    memset(ends_.data(), -1, rows_ * sizeof(int32_t));
    const int status = semicrf_segment_trace(&context_, &problem_, &state_, nullptr, ends_.data());

    memset(call_.labels.data, -1, rows_ * sizeof(int64_t));
    const int32_t labels = problem_.labels;
    for (int64_t item = 0; item < problem_.items; ++item) {
      const int64_t first = item * problem_.frames;
      int64_t* results = static_cast<int64_t*>(call_.labels.data) + first;
      int32_t label = -1;
      for (int64_t row = first + lengths_[item] - 1; row >= first; --row) {
        if (ends_[row] >= 0) label = ends_[row] < labels ? ends_[row] : ends_[row] % labels;
        results[kept_[row]] = label;
      }
    }
    call_.is_done = true;
    return status;
  }

 private:
  // Closes up the frames that the mask keeps.
  int prepare() {
    if (is_out_of_memory) return SEMICRF_OUT_OF_MEMORY;
    os::advise_huge_pages(by_frame_.data(), 2 * cells_ * sizeof(double));
    double* longer = problem_.tail.data ? &by_frame_[2 * cells_] : nullptr;
    state_ = {totals_.data(), by_frame_.data(), &by_frame_[cells_], longer, is_scaled_.data()};
    const uint8_t* mask = static_cast<const uint8_t*>(call_.mask.data);
    for (int64_t item = 0; item < problem_.items; ++item) {
      int32_t* kept = &kept_[item * problem_.frames];
      int32_t count = 0;
      for (int32_t frame = 0, end = problem_.lengths[item]; frame < end; ++frame) {
        kept[count] = frame;
        count += !mask || mask[item * call_.mask.stride[0] + frame * call_.mask.stride[1]];
      }
      lengths_[item] = count;
      has_holes_ |= count > 0 && kept[count - 1] != count - 1;
    }
    problem_.lengths = lengths_.data();
    if (has_holes_) copy_emission();
    return SEMICRF_OK;
  }

  // Calls visit(item, row) for each kept frame. The rows are counted through the batch.
  template <class Visit>
  void for_each_row(Visit visit) const {
    for (int64_t item = 0; item < problem_.items; ++item) {
      const int64_t first = item * problem_.frames;
      for (int64_t row = first, end = first + lengths_[item]; row < end; ++row) visit(item, row);
    }
  }

  void copy_emission() {
    const SemicrfArray given = problem_.emission;
    const int64_t labels = problem_.labels;
    for_each_row([&](int64_t item, int64_t row) {
      const int64_t place = item * given.stride[0] + kept_[row] * given.stride[1];
      memcpy(&emission_[row * labels], static_cast<Real*>(given.data) + place,
             labels * sizeof(Real));
    });
    problem_.emission = {emission_.data(), {problem_.frames * labels, labels}};
  }

  // Into `ends_`, with -1 for the unknown. Returns false if one is out of range.
  bool read_labels() {
    const SemicrfArray given = call_.labels;
    int64_t least = 0;
    int64_t most = 0;
    for_each_row([&](int64_t item, int64_t row) {
      const int64_t place = item * given.stride[0] + kept_[row] * given.stride[1];
      const int64_t label = static_cast<int64_t*>(given.data)[place];
      ends_[row] = label < 0 ? -1 : label;
      least = lesser(label, least);
      most = greater(label, most);
    });
    is_all_known_ = least == 0;
    return most < problem_.labels;
  }

  int forward(int kind) { return semicrf_segment_forward(&context_, &problem_, &state_, kind); }

  int reverse(const SemicrfSegmentCounts* counts) {
    return counts ? semicrf_segment_reverse(&context_, &problem_, &state_, counts) : SEMICRF_OK;
  }

  bool are_totals_ordinary() const {
    for (int64_t item = 0; item < problem_.items; ++item) {
      if (!(fabs(totals_[item]) < call_.largest_total)) return false;
    }
    return true;
  }

  // These two find the labels' scores, and the expected counts less the labels'.
  int take_tiling(const SemicrfSegmentCounts* wanted, double* scores) {
    const int status = semicrf_segment_score(&context_, &problem_, ends_.data(), scores);
    if (status || !wanted) return status;
    SemicrfSegmentCounts counts = *wanted;
    counts.target = ends_.data();
    return reverse(&counts);
  }

  int take_agreeing(const SemicrfSegmentCounts* wanted, double* scores) {
    if (const int status = reverse(wanted)) return status;
    if (!has_holes_) copy_emission();
    for_each_row([&](int64_t, int64_t row) {
      if (ends_[row] < 0) return;
      Real* emission = &emission_[row * problem_.labels];
      const Real own = emission[ends_[row]];
      for (int64_t c = 0; c < problem_.labels; ++c) emission[c] = -Limits<Real>::kInfinity;
      emission[ends_[row]] = own;
    });
    state_.total = scores;
    const int status = forward(SEMICRF_SEGMENT_SUM_FOR_COUNTS);
    return status || !wanted ? status : subtract_counts(*wanted);
  }

  int subtract_counts(const SemicrfSegmentCounts& wanted) {
    int64_t sizes[SEMICRF_TABLES];
    int64_t total = cells_;
    for (int table = 0; table < SEMICRF_TABLES; ++table) {
      sizes[table] = problem_.items * rows_of_table(problem_, wanted, table) * problem_.labels;
      total += sizes[table];
    }
    const Buffer<Real> memory(total);
    if (!memory.data()) return SEMICRF_OUT_OF_MEMORY;
    SemicrfSegmentCounts own = {};
    own.emission = wanted.emission ? memory.data() : nullptr;
    Real* next = &memory[cells_];
    for (int table = 0; table < SEMICRF_TABLES; next += sizes[table++]) {
      own.tables[table] = sizes[table] ? next : nullptr;
    }
    if (const int status = reverse(&own)) return status;
    subtract(wanted.emission, own.emission, wanted.emission ? cells_ : 0);
    for (int table = 0; table < SEMICRF_TABLES; ++table) {
      subtract(wanted.tables[table], own.tables[table], sizes[table]);
    }
    return SEMICRF_OK;
  }

  static void subtract(void* from, const void* values, int64_t count) {
    for (int64_t n = 0; n < count; ++n)
      static_cast<Real*>(from)[n] -= static_cast<const Real*>(values)[n];
  }

  // Back to the caller's frame numbers, with zeros on the masked frames.
  void spread_out(Real* counts) const {
    const int64_t labels = problem_.labels;
    memcpy(emission_.data(), counts, cells_ * sizeof(Real));
    memset(counts, 0, cells_ * sizeof(Real));
    for_each_row([&](int64_t item, int64_t row) {
      Real* to = counts + (item * problem_.frames + kept_[row]) * labels;
      memcpy(to, &emission_[row * labels], labels * sizeof(Real));
    });
  }

  const SemicrfContext& context_;
  SemicrfTagging& call_;
  SemicrfSegmentProblem problem_;
  const int64_t rows_;
  const int64_t cells_;
  const Buffer<int32_t> lengths_;
  const Buffer<int32_t> kept_;  // for each row, the caller's frame
  const Buffer<int32_t> ends_;
  const Buffer<Real> emission_;
  const Buffer<double> totals_;  // and then the labels' scores
  const Buffer<double> by_frame_;
  const Buffer<bool> is_scaled_;
  SemicrfSegmentState state_ = {};
  bool has_holes_ = false;
  bool is_all_known_ = false;
};

}  // namespace semicrf::SEMICRF_ISA

using namespace semicrf::SEMICRF_ISA;

int semicrf_tagging_log_prob(const SemicrfContext* context, const SemicrfSegmentProblem* problem,
                             SemicrfTagging* call, const SemicrfSegmentCounts* wanted,
                             void* results) {
  is_out_of_memory = false;
  if (problem->dtype == SEMICRF_FLOAT64) {
    return Tagging<double>(*context, *problem, *call)
        .log_prob(wanted, static_cast<double*>(results));
  }
  return Tagging<float>(*context, *problem, *call).log_prob(wanted, static_cast<float*>(results));
}

int semicrf_tagging_decode(const SemicrfContext* context, const SemicrfSegmentProblem* problem,
                           SemicrfTagging* call) {
  is_out_of_memory = false;
  if (problem->dtype == SEMICRF_FLOAT64) return Tagging<double>(*context, *problem, *call).decode();
  return Tagging<float>(*context, *problem, *call).decode();
}
