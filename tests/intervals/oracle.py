"""Answers worked out from the definition, in float64, with no code of the package."""

import functools
import itertools
import math

import torch


@functools.cache
def interval_sets(frames, band=None):
    """Every set of closed intervals that share at most end points, as sorted tuples."""
    band = frames if band is None else band
    candidates = [(i, j) for i in range(frames) for j in range(i, min(frames, i + band + 1))]
    sets = [()]
    for i, j in candidates:
        sets += [(*s, (i, j)) for s in sets if all(j <= a or b <= i for a, b in s)]
    return sets


def uncovered(intervals, frames):
    return [t for t in range(frames - 1) if not any(i <= t < j for i, j in intervals)]


def set_score(intervals, scores, skip):
    total = scores.new_zeros(()) + sum(scores[i, j] for i, j in intervals)
    return total + skip[uncovered(intervals, len(scores))].sum()


def enumerate_track(scores, skip, band=None):
    """All sets, and the score of each."""
    sets = interval_sets(len(scores), band)
    values, steps = scores.tolist(), skip.tolist()
    totals = [
        sum(values[i][j] for i, j in s) + sum(steps[t] for t in uncovered(s, len(scores)))
        for s in sets
    ]
    return sets, torch.tensor(totals, dtype=torch.float64)


def dense_scores(q, k, diag, scaling="linear", scale=None):
    frame = torch.arange(q.shape[-2], dtype=torch.float64)
    duration = (frame - frame[:, None]).clamp(min=0)
    factor = {"linear": duration, "sqrt": duration.sqrt(), "none": duration.sign()}[scaling]
    scale = q.shape[-1] ** -0.5 if scale is None else scale
    return scale * factor * (q @ k.mT) + torch.diag_embed(diag)


def from_band(band):
    """[T, K] as [T, T], with 0 outside the band."""
    frames, columns = band.shape
    return sum(band[: frames - n, n].diag_embed(n) for n in range(min(columns, frames)))


def with_terms(scores, onset=None, offset=None, duration=None):
    frame = torch.arange(len(scores))
    span, extra = frame - frame[:, None], torch.zeros_like(scores)
    if onset is not None:
        extra = extra + onset[frame, None]
    if offset is not None:
        extra = extra + offset[frame]
    if duration is not None:
        extra = extra + duration[span.clamp(0, len(duration) - 1)]
    return scores + torch.where(span > 0, extra, 0)


def posterior(scores, skip, band=None):
    """(onset, offset, single, active, entropy), differentiable by autograd."""
    scores, skip = scores.triu(), skip + 0
    log_z = log_partition(scores, skip, band)
    chosen, skipped = torch.autograd.grad(
        log_z, [scores, skip], create_graph=True, materialize_grads=True
    )
    entropy, long = log_z - (chosen * scores).sum() - (skipped * skip).sum(), chosen.triu(1)
    return long.sum(1), long.sum(0), chosen.diagonal(), 1 - skipped, entropy


def best_scores(scores, skip, band, count):
    """The scores of the `count` best sets, by keeping that many for every frame."""
    best = []
    for j in range(len(scores)):
        ways = [best[-1] + skip[j - 1]] if j else [scores.new_zeros(1)]
        ways += [best[i] + scores[i, j] for i in range(0 if band is None else max(j - band, 0), j)]
        ways = torch.cat([*ways, torch.cat(ways) + scores[j, j]])
        best.append(ways.sort(descending=True).values[:count])
    return torch.nn.functional.pad(best[-1], (0, count - len(best[-1])), value=-math.inf)


def log_partition(scores, skip, band=None):
    """The recursion for one track, differentiable by autograd."""
    softplus = torch.logaddexp(scores.diagonal(), scores.new_zeros(()))
    alpha = [softplus[0]]
    for j in range(1, len(scores)):
        first = 0 if band is None else max(j - band, 0)
        terms = [(alpha[-1] + skip[j - 1])[None]]
        if first < j:
            terms.append(torch.stack(alpha[first:]) + scores[first:j, j])
        alpha.append(torch.cat(terms).logsumexp(0) + softplus[j])
    return alpha[-1]


def best_set(scores, skip, band=None, start=0):
    """Viterbi from the last frame: on a tie the skip wins, then the shortest interval."""
    scores, skip, frames = scores.tolist(), skip.tolist(), len(scores)
    value, link = [0.0] * frames, [None] * frames
    for i in reversed(range(frames)):
        if i + 1 < frames:
            value[i] = value[i + 1] + skip[i]
        for j in range(i + 1, min(frames, i + 1 + (math.inf if band is None else band))):
            if value[j] + scores[i][j] > value[i]:
                value[i], link[i] = value[j] + scores[i][j], j
        value[i] += max(scores[i][i], 0)
    intervals, i = [], start
    while i < frames:
        intervals += [(i, i)] * (scores[i][i] > 0) + [(i, link[i])] * (link[i] is not None)
        i = link[i] or i + 1
    return intervals


def random_set(frames, band, generator):
    """Some valid set, with long intervals, touching ones and single frames."""
    cuts = sorted({0, frames - 1, *torch.randint(frames, (5,), generator=generator).tolist()})
    pairs = [(i, j) for i, j in itertools.pairwise(cuts) if band is None or j - i <= band]
    pool = sorted([*pairs, *((t, t) for t in cuts)])
    keep = torch.rand(len(pool), generator=generator) < 0.6
    return list(itertools.compress(pool, keep))
