// The CPU kernel against the plain recursions, through the C interface, where torch cannot run.
#include <algorithm>
#include <cmath>
#include <cstdio>
#include <random>
#include <vector>

#include "../../csrc/semicrf.h"

constexpr int kTracks = 5, kFrames = 131, kFeatures = 19, kSize = kTracks * kFrames;
using Doubles = std::vector<double>;

struct Expected {
  Doubles alpha = Doubles(kSize), stay = Doubles(kSize), node = Doubles(kSize);
  Doubles dq = Doubles(kSize * kFeatures), dk = dq, dscores = Doubles(kSize * kFrames);
  Doubles links = Doubles(kSize, -1);
};

template <class Real>
struct Check {
  std::vector<Real> q, k, gain, skip, scores = std::vector<Real>(kSize * kFrames);
  Expected expected;

  // Transkun's layout.
  static int at(int track, int i, int j) { return (j * kFrames + i) * kTracks + track; }

  Check() {
    std::mt19937 generator;
    const auto draw = [&](int count, int low) {  // dyadic, so that Viterbi's sums are exact
      std::vector<Real> values(count);
      for (Real& value : values) value = (low + int(generator() % 9)) / 8.0;
      return values;
    };
    q = draw(kSize * kFeatures, -4), k = draw(kSize * kFeatures, -4);
    gain = draw(kSize, 0), skip = draw(kSize, -4);
    for (int track = 0; track < kTracks; ++track) solve(track, track * kFrames);
  }

  void solve(int track, int row) {
    Expected& e = expected;
    for (int j = 0; j < kFrames; ++j) {
      double sum = j ? std::exp(e.alpha[row + j - 1] + skip[row + j - 1]) : 1;
      for (int i = 0; i < j; ++i) {
        Real& score = scores[at(track, i, j)];
        for (int d = 0; d < kFeatures; ++d) {
          score += (j - i) * q[(row + i) * kFeatures + d] * k[(row + j) * kFeatures + d] / 2;
        }
        sum += std::exp(e.alpha[row + i] + score);
      }
      if (j) e.stay[row + j - 1] = std::exp(e.alpha[row + j - 1] + skip[row + j - 1]) / sum;
      e.alpha[row + j] = std::log(sum) + gain[row + j];
    }
    Doubles value(kFrames + 1);
    for (int i = kFrames - 1; i >= 0; --i) {
      e.node[row + i] = i == kFrames - 1 ? 1 : e.stay[row + i] * e.node[row + i + 1];
      value[i] = i == kFrames - 1 ? 0 : value[i + 1] + skip[row + i];
      for (int j = i + 1; j < kFrames; ++j) {
        const double score = scores[at(track, i, j)], a = e.alpha[row + j] - gain[row + j];
        const double p = e.node[row + j] * std::exp(e.alpha[row + i] + score - a);
        e.node[row + i] += e.dscores[at(track, i, j)] = p;
        for (int d = 0; d < kFeatures; ++d) {
          e.dq[(row + i) * kFeatures + d] += p * (j - i) * k[(row + j) * kFeatures + d] / 2;
          e.dk[(row + j) * kFeatures + d] += p * (j - i) * q[(row + i) * kFeatures + d] / 2;
        }
        if (value[j] + score > value[i]) value[i] = value[j] + score, e.links[row + i] = j;
      }
      value[i] += gain[row + i];
    }
  }

  template <class Values>
  static bool near(const char* name, const Values& found, const Doubles& wanted) {
    double error = 0, size = 0;
    for (size_t n = 0; n < wanted.size(); ++n) {
      error += std::abs(found[n] - wanted[n]), size += std::abs(wanted[n]);
    }
    std::printf("  %s %.1e", name, error / size);
    return error <= size * (sizeof(Real) == 4 ? 1e-6 : 1e-12);
  }

  bool run(bool dense) {
    const SemicrfContext context{nullptr, 1, SEMICRF_PORTABLE, nullptr, 0};
    const auto rows = [](std::vector<Real>& x) {
      return SemicrfArray{x.data(), {kFrames * kFeatures, kFeatures, 1}};
    };
    const auto square = [&](std::vector<Real>& x) {
      return SemicrfArray{dense ? x.data() : nullptr, {1, kTracks, kSize}};
    };
    const std::vector<int32_t> lengths(kTracks, kFrames), partner(kSize, -1);
    const int dtype = sizeof(Real) == 4 ? SEMICRF_FLOAT32 : SEMICRF_FLOAT64;
    const SemicrfProblem problem{
        kTracks, kFrames, kFeatures,      kFrames - 1, dtype,       SEMICRF_LINEAR, 0.5,
        rows(q), rows(k), square(scores), gain.data(), skip.data(), lengths.data()};
    Doubles alpha(kSize), value(kSize), node(kSize), onset(kSize);
    std::vector<int32_t> reach(kSize), links(kSize);
    std::vector<Real> seed(kTracks, 1), dq(q.size()), dk(q.size()), dscores(scores.size());
    const SemicrfLogSweep log{alpha.data(), reach.data()};
    const SemicrfMaxSweep max{value.data(), links.data(), 0};
    const SemicrfReverseSweep reverse{alpha.data(), reach.data(),   expected.stay.data(),
                                      seed.data(),  partner.data(), node.data(),
                                      onset.data(), nullptr,        rows(dq),
                                      rows(dk),     square(dscores)};
    bool ok = !semicrf_log_sweep(&context, &problem, &log) &&
              !semicrf_max_sweep(&context, &problem, &max) &&
              !semicrf_reverse_sweep(&context, &problem, &reverse);
    std::printf("%s float%zu:", dense ? "dense" : "fused", 8 * sizeof(Real));
    ok &= near("alpha", alpha, expected.alpha) && near("node", node, expected.node);
    ok &= dense ? near("dscores", dscores, expected.dscores)
                : near("dq", dq, expected.dq) && near("dk", dk, expected.dk);
    ok &= std::equal(links.begin(), links.end(), expected.links.begin());
    std::puts(ok ? "  ok" : "  FAILED");
    return ok;
  }
};

int main() {
  Check<float> single;
  Check<double> wide;
  return !(single.run(false) && single.run(true) && wide.run(false) && wide.run(true));
}
