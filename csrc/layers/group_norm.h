// The group norm and GELU of interface.h, forward and backward.
//
// Each direction has two passes over the image. The first sums each channel over fixed strips of
// positions. The strips are then added up in order, in float64, so no result depends on the
// threads.
#pragma once

#include "activations.h"
#include "interface.h"
#include "tasks.h"

namespace semicrf::SEMICRF_ISA {

// One image of the batch.
class GroupNorm {
 public:
  GroupNorm(const SemicrfContext& context, const SemicrfGroupNorm& norm, int64_t item)
      : context_(context),
        norm_(norm),
        offset_(item * norm.positions * norm.channels),
        strips_(ceil_div(norm.positions, kPositions)),
        group_width_(norm.channels / norm.groups),
        mean_(norm.moments + 2 * item * norm.channels),
        gain_(mean_ + norm.channels),
        sums_(strips_, 2 * round_up(norm.channels, kWidth)),
        corrections_(2 * norm.channels) {}

  int forward(float* output) const {
    // Differences from the first position lose less to cancellation than the values would.
    const float* origin = norm_.input + offset_;
    const int status = for_each_vector([&](const Place& at) {
      const Floats difference = at.of_image(norm_.input) - at.of_channels(origin);
      at.add_to_sums(difference, difference * difference);
    });
    if (status) return status;
    for (int64_t first = 0; first < norm_.channels; first += group_width_)
      find_moments(first, origin);
    return for_each_vector(
        [&](const Place& at) { at.write(output, activated(at, normed(at)).value); });
  }

  // Adds to the gradients of the weight and the bias.
  int backward(const SemicrfLayerGradients& gradients) const {
    const int status = for_each_vector([&](const Place& at) {
      const Floats value = normed(at);
      const Floats of_affine = at.of_image(gradients.output) * activated(at, value).slope;
      at.write(gradients.input, of_affine);
      at.add_to_sums(of_affine, of_affine * value);
    });
    if (status) return status;
    for (int64_t first = 0; first < norm_.channels; first += group_width_) {
      find_corrections(first, gradients.weights);
    }
    return for_each_vector([&](const Place& at) {
      const Floats of_normed = at.of_image(gradients.input) * at.of_channels(norm_.weights.weight);
      const Floats of_mean = at.of_channels(&corrections_[0]);
      const Floats of_deviation = at.of_channels(&corrections_[norm_.channels]) * normed(at);
      at.write(gradients.input, (of_normed - of_mean - of_deviation) * at.of_channels(gain_));
    });
  }

 private:
  static constexpr int64_t kPositions = 64;  // in a strip

  // A vector of channels at one position.
  struct Place {
    int64_t index;  // in the batch's values
    int64_t channel;
    int64_t lanes;
    float* sums;  // of the strip: two vectors

    Floats of_image(const float* images) const { return load_first(images + index, lanes); }
    Floats of_channels(const float* values) const { return load_first(values + channel, lanes); }
    void write(float* images, Floats values) const { store_first(images + index, lanes, values); }

    void add_to_sums(Floats first, Floats second) const {
      store(sums, load(sums) + first);
      store(sums + kWidth, load(sums + kWidth) + second);
    }
  };

  // Each pass begins with sums of zero.
  template <class Visit>
  int for_each_vector(Visit visit) const {
    const Matrix sums = sums_.matrix(strips_);
    return for_each_task(context_, strips_, [&](int64_t strip) {
      memset(sums.row(strip), 0, sums.columns * sizeof(float));
      const int64_t channels = norm_.channels;
      const int64_t end = lesser((strip + 1) * kPositions, norm_.positions);
      for (int64_t position = strip * kPositions; position < end; ++position) {
        for (int64_t c = 0; c < channels; c += kWidth) {
          visit({offset_ + position * channels + c, c, channels - c, sums.row(strip) + 2 * c});
        }
      }
    });
  }

  SEMICRF_INLINE Floats normed(const Place& at) const {
    return (at.of_image(norm_.input) - at.of_channels(mean_)) * at.of_channels(gain_);
  }

  SEMICRF_INLINE Gelu activated(const Place& at, Floats normed) const {
    return gelu(normed * at.of_channels(norm_.weights.weight) + at.of_channels(norm_.weights.bias));
  }

  // The first (0) or the second (1) sum of a channel, over all strips.
  double total(int64_t channel, int which) const {
    const Matrix sums = sums_.matrix(strips_);
    const int64_t column = (2 * (channel / kWidth) + which) * kWidth + channel % kWidth;
    double sum = 0;
    for (int64_t strip = 0; strip < strips_; ++strip) sum += sums.row(strip)[column];
    return sum;
  }

  // For the group that begins at the channel `first`.
  void find_moments(int64_t first, const float* origin) const {
    double sum = 0;
    double squares = 0;
    for (int64_t c = first; c < first + group_width_; ++c) {
      const double start = origin[c];
      const double differences = total(c, 0);
      sum += differences + norm_.positions * start;
      squares += total(c, 1) + start * (2 * differences + norm_.positions * start);
    }
    const double count = norm_.positions * group_width_;
    const double mean = sum / count;
    const double variance = greater(0.0, squares / count - mean * mean);
    for (int64_t c = first; c < first + group_width_; ++c) {
      mean_[c] = mean;
      gain_[c] = 1 / sqrt(variance + norm_.epsilon);
    }
  }

  // What the gradient loses through the group's mean, and through its deviation.
  void find_corrections(int64_t first, const SemicrfLinear& gradients) const {
    double of_mean = 0;
    double of_deviation = 0;
    for (int64_t c = first; c < first + group_width_; ++c) {
      const double of_bias = total(c, 0);
      const double of_weight = total(c, 1);
      gradients.bias[c] += of_bias;
      gradients.weight[c] += of_weight;
      of_mean += norm_.weights.weight[c] * of_bias;
      of_deviation += norm_.weights.weight[c] * of_weight;
    }
    const double count = norm_.positions * group_width_;
    for (int64_t c = first; c < first + group_width_; ++c) {
      corrections_[c] = of_mean / count;
      corrections_[norm_.channels + c] = of_deviation / count;
    }
  }

  const SemicrfContext& context_;
  const SemicrfGroupNorm& norm_;
  const int64_t offset_;
  const int64_t strips_;
  const int64_t group_width_;
  float* const mean_;  // for each channel, that of its group
  float* const gain_;  // likewise the inverse of the deviation
  const Scratch sums_;
  const Buffer<float> corrections_;
};

inline int group_norm_forward(const SemicrfContext& context, const SemicrfGroupNorm& norm,
                              float* output) {
  is_out_of_memory = false;
  for (int64_t item = 0; item < norm.batch; ++item) {
    if (const int status = GroupNorm(context, norm, item).forward(output)) return status;
  }
  return SEMICRF_OK;
}

inline int group_norm_backward(const SemicrfContext& context, const SemicrfGroupNorm& norm,
                               const SemicrfLayerGradients& gradients) {
  is_out_of_memory = false;
  for (int64_t item = 0; item < norm.batch; ++item) {
    if (const int status = GroupNorm(context, norm, item).backward(gradients)) return status;
  }
  return SEMICRF_OK;
}

}  // namespace semicrf::SEMICRF_ISA
