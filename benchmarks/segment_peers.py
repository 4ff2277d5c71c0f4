"""Other ways to compute the model of `SegmentCRF`, for tests and benchmarks.

Each takes `emission` [items, T, C], `transition` [C, C] and `duration` [K, C].
"""

from __future__ import annotations

import importlib

import numpy as np
import torch
from torch import Tensor

_MASK = -1e9  # with -inf, autograd would give NaN


@torch.no_grad()
def plain_decode(
    emission: Tensor, transition: Tensor, duration: Tensor
) -> list[list[tuple[int, int, int]]]:
    """The loop of `segment_log_partition` with max, and the walk back through its pointers."""
    items, frames, labels = emission.shape
    entry = emission.new_zeros(items, labels)
    running = emission.new_zeros(items, 0, labels)
    pointers = []
    for row in emission.unbind(1):
        running = torch.cat([entry[:, None], running[:, : len(duration) - 1]], 1) + row[:, None]
        closed, extra = (running + duration[: running.shape[1]]).max(1)
        entry, previous = (closed[:, :, None] + transition).max(1)
        pointers.append(torch.stack([extra, previous]))
    extras, previous_labels = torch.stack(pointers, 1).numpy()
    tilings = []
    for item, label in enumerate(closed.argmax(1).tolist()):
        segments = []
        offset = frames - 1
        while offset >= 0:
            onset = offset - int(extras[offset, item, label])
            segments.append((onset, offset, label))
            offset = onset - 1
            label = int(previous_labels[offset, item, label])
        tilings.append(segments[::-1])
    return tilings


def plain_alignment(
    emission: Tensor, transition: Tensor, duration: Tensor, transcript: Tensor
) -> Tensor:
    """log Z of one item's tilings with these labels, in O(T * N * K), with no N x N table."""
    durations = duration[:, transcript]
    steps = transition[transcript[:-1], transcript[1:]]
    entry = torch.where(torch.arange(len(transcript)) == 0, 0.0, _MASK)
    running = emission.new_zeros(0, len(transcript))
    for row in emission[0][:, transcript].unbind():
        running = torch.cat([entry[None], running[: len(duration) - 1]]) + row
        closed = (running + durations[: len(running)]).logsumexp(0)
        entry = torch.nn.functional.pad(closed[:-1] + steps, (1, 0), value=_MASK)
    return closed[-1]


class Hmmlearn:
    """Its compiled loops on given scores, without the checks of its classes."""

    def __init__(self, emission: Tensor, transition: Tensor, lengths: Tensor) -> None:
        self._loops = importlib.import_module("hmmlearn._hmmc")
        self._items = [
            rows[:n].detach().double().numpy() for rows, n in zip(emission, lengths, strict=True)
        ]
        self._transition = transition.detach().double().exp().numpy()
        self._initial = np.ones(len(transition))

    def counts(self) -> list[tuple[float, np.ndarray, np.ndarray]]:
        """log Z, and the expected labels and transitions, in its quicker form with scaling."""
        results = []
        for scores in self._items:
            factors = np.exp(scores)
            model = self._initial, self._transition, factors
            log_z, forward, scales = self._loops.forward_scaling(*model)
            backward = self._loops.backward_scaling(*model, scales)
            steps = self._loops.compute_scaling_xi_sum(forward, self._transition, backward, factors)
            results.append((log_z, forward * backward / scales[:, None], steps))
        return results

    def decode(self) -> list[np.ndarray]:
        return [self._loops.viterbi(self._initial, self._transition, x)[1] for x in self._items]


def _prefix_sums(emission: Tensor) -> Tensor:
    return torch.nn.functional.pad(emission.cumsum(1), (0, 0, 1, 0))


def flash_semicrf(
    emission: Tensor, transition: Tensor, duration: Tensor, lengths: Tensor
) -> Tensor:
    """Its log Z, on its CPU path."""
    forward = importlib.import_module("flash_semicrf.streaming").semi_crf_streaming_forward
    sums = _prefix_sums(emission)
    return forward(sums, transition, duration, lengths, len(duration), use_triton=False)


def torch_struct(emission: Tensor, transition: Tensor, duration: Tensor, lengths: Tensor) -> Tensor:
    """Its log Z, from edges [item, onset, frames, next, previous], whose row 0 is unused."""
    frames = emission.shape[1]
    sums = _prefix_sums(emission)
    ends = (torch.arange(frames)[:, None] + torch.arange(len(duration) + 1)).clamp(max=frames)
    spans = sums[:, ends] - sums[:, :frames, None] + torch.nn.functional.pad(duration, (0, 0, 1, 0))
    edges = spans[..., None] + transition.T
    model = importlib.import_module("torch_struct").SemiMarkov()
    # One item at a time, since it lets a shorter item's segments run into the padding.
    items = zip(edges, lengths.tolist(), strict=True)
    return torch.cat([model.sum(edge[None, :length]) for edge, length in items])
