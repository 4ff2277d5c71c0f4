"""Random problems of labelled segments, and their answers by listing every tiling."""

import math

import torch

from semicrf_kernels import SegmentCRF

TERMS = "onset", "offset", "transition", "initial", "final"


def draw(source, items, frames, durations, labels, *, terms=TERMS, masked=0.0, each=False, seed=0):
    """Keyword arguments for `make`, in float64. With `each`, every item has tables of its own."""
    generator = torch.Generator().manual_seed(seed)
    own = (items,) * each
    shapes = {
        "emission": (items, frames, labels),
        "duration": (*own, durations, labels),
        "onset": (items, frames, labels),
        "offset": (items, frames, labels),
        "scores": (items, frames, durations, labels),
        "transition": (*own, labels, labels),
        "initial": (*own, labels),
        "final": (*own, labels),
        "tail": (*own, labels),
    }
    if source == "frames":
        names = "emission", "duration", *terms
    else:
        names = "scores", *(name for name in terms if name not in ("onset", "offset"))
    tensors = {}
    for name in names:
        values = torch.randn(shapes[name], generator=generator, dtype=torch.float64)
        is_masked = torch.rand(shapes[name], generator=generator) < masked
        tensors[name] = values.masked_fill(is_masked, -math.inf)
    return tensors


def leaves(tensors, dtype=torch.float64, device="cpu"):
    return {name: x.detach().to(device, dtype).requires_grad_() for name, x in tensors.items()}


def make(tensors, **options):
    constructor = SegmentCRF.from_spans if "scores" in tensors else SegmentCRF.from_frames
    return constructor(**tensors, **options)


def gradients(value, tensors, **options):
    found = torch.autograd.grad(value, list(tensors.values()), allow_unused=True, **options)
    pairs = zip(tensors.items(), found, strict=True)
    return {name: torch.zeros_like(x) if g is None else g for (name, x), g in pairs}


def results(tensors, target=None, **options):
    """Every query's, on the CPU. The gradients are of `log_prob` of `target`, or else of log Z."""
    crf = make(tensors, **options)
    log_z = crf.log_partition()
    value = log_z if target is None else crf.log_prob(target)
    weights = torch.linspace(1, 2, len(value), device=value.device, dtype=value.dtype)
    found = {f"d{name}": x for name, x in gradients((value * weights).sum(), tensors).items()}
    found |= {"log Z": log_z, "value": value, "entropy": crf.entropy()}
    found |= {f"marginal {name}": x for name, x in crf.marginals()._asdict().items()}
    return {name: x.detach().cpu() for name, x in found.items()}


def assert_results_agree(found, expected, tolerance):
    """Each within that share of its largest entry, or of 1."""
    for name, exact in expected.items():
        scale = max(1.0, float(exact.nan_to_num(0, 0, 0).abs().max()))
        options = {"rtol": 0, "atol": tolerance * scale, "msg": lambda text, n=name: f"{n}: {text}"}
        torch.testing.assert_close(found[name].double(), exact.double(), **options)


def tilings(frames, durations, labels, start=0):
    if start == frames:
        yield []
    for offset in range(start, min(start + durations, frames)):
        for label in range(labels):
            for rest in tilings(frames, durations, labels, offset + 1):
                yield [(start, offset, label), *rest]


def entries(tiling):
    """The (name, index) of each score that a tiling takes, by the definition."""
    for n, (onset, offset, label) in enumerate(tiling):
        yield "scores", (onset, offset - onset, label)
        yield from (("emission", (frame, label)) for frame in range(onset, offset + 1))
        yield "duration", (offset - onset, label)
        yield "onset", (onset, label)
        yield "offset", (offset, label)
        yield ("transition", (tiling[n - 1][2], label)) if n else ("initial", (label,))
    if tiling:
        yield "final", (tiling[-1][2],)


class Enumeration:
    """One item's tilings, with their scores and probabilities."""

    def __init__(self, tensors, item, length):
        shared_dims = {"duration": 2, "transition": 2, "initial": 1, "final": 1}
        self.is_shared = {name: x.dim() == shared_dims.get(name) for name, x in tensors.items()}
        self.item = item
        self.own = {name: self.of_item(name, x.detach()) for name, x in tensors.items()}
        durations, labels = self.own.get("scores", self.own.get("duration")).shape[-2:]
        self.tilings = list(tilings(length, durations, labels))
        self.scores = torch.tensor([self.score(x) for x in self.tilings], dtype=torch.float64)
        self.log_z = self.scores.logsumexp(0)
        self.is_possible = bool(self.log_z > -math.inf)
        self.probabilities = (self.scores - self.log_z).exp().nan_to_num(0)

    def of_item(self, name, values):
        return values if self.is_shared[name] else values[self.item]

    def score(self, tiling):
        return sum(float(self.own[name][at]) for name, at in entries(tiling) if name in self.own)

    def add_counts(self, totals, weight, tiling=None):
        """Adds `weight` times the tiling's use of each entry, or else the expected use."""
        if tiling is None:
            for other, probability in zip(self.tilings, self.probabilities.tolist(), strict=True):
                self.add_counts(totals, weight * probability, other)
            return
        for name, index in entries(tiling):
            if name in totals:
                self.of_item(name, totals[name]).numpy()[index] += weight
