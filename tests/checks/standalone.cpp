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
  Doubles alpha = Doubles(kSize), stay = alpha, node = alpha;
  Doubles dq = Doubles(kSize * kFeatures), dk = dq, dscores = Doubles(kSize * kFrames);
  Doubles links = Doubles(kSize, -1);
};

template <class Real>
struct Check {
  std::vector<Real> q, k, diag, skip, scores = std::vector<Real>(kSize * kFrames);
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
    diag = draw(kSize, -4), skip = draw(kSize, -4);
    for (int track = 0; track < kTracks; ++track) solve(track, track * kFrames);
  }

  void solve(int track, int row) {
    Expected& e = expected;
    const Real* step = &skip[row - track];
    const auto gain = [&](int t) { return std::log1p(std::exp(double(diag[row + t]))); };
    for (int j = 0; j < kFrames; ++j) {
      double sum = j ? std::exp(e.alpha[row + j - 1] + step[j - 1]) : 1;
      for (int i = 0; i < j; ++i) {
        Real& score = scores[at(track, i, j)];
        for (int d = 0; d < kFeatures; ++d) {
          score += (j - i) * q[(row + i) * kFeatures + d] * k[(row + j) * kFeatures + d] / 2;
        }
        sum += std::exp(e.alpha[row + i] + score);
      }
      if (j) e.stay[row + j - 1] = std::exp(e.alpha[row + j - 1] + step[j - 1]) / sum;
      e.alpha[row + j] = std::log(sum) + gain(j);
    }
    Doubles value(kFrames + 1);
    for (int i = kFrames - 1; i >= 0; --i) {
      e.node[row + i] = i == kFrames - 1 ? 1 : e.stay[row + i] * e.node[row + i + 1];
      value[i] = i == kFrames - 1 ? 0 : value[i + 1] + step[i];
      for (int j = i + 1; j < kFrames; ++j) {
        const double score = scores[at(track, i, j)], a = e.alpha[row + j] - gain(j);
        const double p = e.node[row + j] * std::exp(e.alpha[row + i] + score - a);
        e.node[row + i] += e.dscores[at(track, i, j)] = p;
        for (int d = 0; d < kFeatures; ++d) {
          e.dq[(row + i) * kFeatures + d] += p * (j - i) * k[(row + j) * kFeatures + d] / 2;
          e.dk[(row + j) * kFeatures + d] += p * (j - i) * q[(row + i) * kFeatures + d] / 2;
        }
        if (value[j] + score > value[i]) value[i] = value[j] + score, e.links[row + i] = j;
      }
      value[i] += std::max(diag[row + i], Real(0));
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
    const SemicrfContext context{nullptr, 1, SEMICRF_PORTABLE, nullptr, 0, nullptr};
    const auto rows = [](std::vector<Real>& x) {
      return SemicrfArray{x.data(), {kFrames * kFeatures, kFeatures, 1}};
    };
    const auto square = [&](std::vector<Real>& x) {
      return SemicrfArray{dense ? x.data() : nullptr, {1, kTracks, kSize}};
    };
    SemicrfProblem problem{};
    problem.tracks = kTracks, problem.frames = kFrames, problem.features = kFeatures;
    problem.band = kFrames - 1, problem.scale = 0.5, problem.scaling = SEMICRF_LINEAR;
    problem.dtype = sizeof(Real) == 4 ? SEMICRF_FLOAT32 : SEMICRF_FLOAT64;
    problem.q = rows(q), problem.k = rows(k), problem.scores = square(scores);
    problem.diag = diag.data(), problem.skip = skip.data();
    Doubles alpha(kSize), value(kSize), node(kSize), starting(kSize);
    std::vector<int32_t> reach(kSize), links(kSize);
    std::vector<Real> seed(kTracks, 1), loss(kTracks), single(kSize);
    std::vector<Real> dq(q.size()), dk(q.size()), dscores(scores.size());
    const SemicrfLogSweep log{0,      nullptr, nullptr, loss.data(), alpha.data(), reach.data(),
                              nullptr};
    const SemicrfMaxSweep max{value.data(), links.data(), nullptr, 0};
    SemicrfReverseSweep reverse{};
    reverse.alpha = alpha.data(), reverse.reach = reach.data(), reverse.seed = seed.data();
    reverse.node = node.data(), reverse.single = single.data(), reverse.starting = starting.data();
    if (dense) reverse.dscores = square(dscores);
    if (!dense) reverse.dq = rows(dq), reverse.dk = rows(dk);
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

// As in tests/kernels/test_score_bound.py: a negative scale turns the bound on the products off.
bool the_bound_changes_no_bit() {
  constexpr int kLength = 400, kWidth = 64;
  std::mt19937 generator;
  std::normal_distribution<float> normal;
  std::vector<float> q(kLength * kWidth), k(q), diag(kLength, -3), skip(kLength);
  for (size_t n = 0; n < q.size(); ++n) {
    const float size = std::pow(0.97f, n % kWidth);
    q[n] = n % kWidth ? size * normal(generator) : 3;
    k[n] = n % kWidth ? size * normal(generator) : -3;
  }
  std::copy_n(&q[20 * kWidth + 1], kWidth - 1, &k[390 * kWidth + 1]);  // one long interval
  std::vector<int32_t> links(kLength), reach(kLength);
  const auto results = [&](double scale) {
    const SemicrfContext context{nullptr, 1, SEMICRF_PORTABLE, nullptr, 0, nullptr};
    SemicrfProblem problem{};
    problem.tracks = 1, problem.frames = kLength, problem.features = kWidth;
    problem.band = kLength - 1, problem.scale = scale, problem.scaling = SEMICRF_LINEAR;
    problem.dtype = SEMICRF_FLOAT32, problem.diag = diag.data(), problem.skip = skip.data();
    problem.q = {q.data(), {0, kWidth, 1}}, problem.k = {k.data(), {0, kWidth, 1}};
    Doubles both(2 * kLength);
    float loss;
    const SemicrfLogSweep log{0, nullptr, nullptr, &loss, both.data(), reach.data(), nullptr};
    const SemicrfMaxSweep max{&both[kLength], links.data(), nullptr, 0};
    semicrf_log_sweep(&context, &problem, &log), semicrf_max_sweep(&context, &problem, &max);
    return both;
  };
  const Doubles bounded = results(0.125);
  for (float& value : q) value = -value;
  const bool ok = links[20] == 390 && results(-0.125) == bounded;
  std::puts(ok ? "skipped products: ok" : "skipped products: FAILED");
  return ok;
}

int main() {
  Check<float> single;
  Check<double> wide;
  const bool ok = single.run(false) && single.run(true) && wide.run(false) && wide.run(true);
  return !(ok && the_bound_changes_no_bit());
}
