"""Every tiling of one item, with a score that autograd can follow. It knows tails and masks."""

import math
import re

import torch

from .cases import entries, tilings

SHARED_DIMS = {"duration": 2, "transition": 2, "initial": 1, "final": 1, "tail": 1}


class Listing:
    """`kept` are the item's frames. `tilings` are in those numbers, and may be impossible."""

    def __init__(self, tensors, item, kept):
        self.kept = kept
        self.own = {
            name: x if x.dim() == SHARED_DIMS.get(name) else x[item] for name, x in tensors.items()
        }
        self.frames = len(self.own.get("scores", self.own.get("emission")))
        self.durations, self.labels = self.own.get("scores", self.own.get("duration")).shape[-2:]
        longest = len(kept) if "tail" in tensors else self.durations
        closed_up = list(tilings(len(kept), longest, self.labels))
        self.tilings = [[(kept[i], kept[j], c) for i, j, c in tiling] for tiling in closed_up]
        shapes = {name: x.shape for name, x in self.own.items()}
        shapes |= dict.fromkeys(["emission", "onset"], (self.frames, self.labels))
        self.uses = {
            name: torch.zeros(len(closed_up), *shape, dtype=torch.float64)
            for name, shape in shapes.items()
        }
        arrays = {name: uses.numpy() for name, uses in self.uses.items()}
        for number, tiling in enumerate(closed_up):
            for name, index in self._entries(tiling):
                if name in arrays:
                    arrays[name][number][index] += 1
        self.scores = 0
        self.is_possible = torch.ones(len(closed_up), dtype=torch.bool)
        for name, values in self.own.items():
            uses = self.uses[name].flatten(1)
            self.scores = self.scores + uses @ values.nan_to_num(0, 0, 0).flatten()
            self.is_possible &= ~(uses[:, values.flatten().isinf()] > 0).any(1)

    def _entries(self, tiling):
        for name, index in entries(tiling):
            if name in ("emission", "onset", "offset"):
                yield name, (self.kept[index[0]], index[1])
            elif name == "duration":
                extra, label = index
                yield name, (min(extra, self.durations - 1), label)
                yield from [("tail", (label,))] * (extra - self.durations + 1)
            else:
                yield name, index

    def chosen(self, is_wanted=lambda tiling: True):
        return self.is_possible & torch.tensor([is_wanted(tiling) for tiling in self.tilings])

    def log_z(self, chosen):
        return self.scores[chosen].logsumexp(0)

    def probabilities(self, chosen):
        return torch.zeros_like(self.scores).masked_scatter(chosen, self.scores[chosen].softmax(0))

    def marginal(self, name, chosen):
        return torch.tensordot(self.probabilities(chosen), self.uses[name], 1)

    def entropy(self):
        log_probabilities = self.scores[self.is_possible].log_softmax(0)
        return -(log_probabilities.exp() * log_probabilities).sum()

    def ranked(self, chosen):
        """(score, tiling), best first."""
        scores = self.scores.tolist()
        pairs = [(scores[n], self.tilings[n]) for n in chosen.nonzero()[:, 0].tolist()]
        return sorted(pairs, reverse=True)

    def best(self, chosen):
        return self.ranked(chosen)[0][1] if chosen.any() else []

    def frame_labels(self, tiling):
        labels = [-1] * self.frames
        for onset, offset, label in tiling:
            for frame in self.kept:
                if onset <= frame <= offset:
                    labels[frame] = label
        return labels

    def score_of(self, tiling):
        number = self.tilings.index(tiling)
        return self.scores[number] - (0 if self.is_possible[number] else math.inf)


def follows(transcript, optional):
    """Whether a tiling has the transcript's labels, for labels of one digit."""
    pattern = "".join(f"{label}?" if label == optional else str(label) for label in transcript)
    return lambda tiling: bool(re.fullmatch(pattern, "".join(str(x[2]) for x in tiling)))
