"""Seeded problems, as our input and as the oracle's."""

import math

import torch

from semicrf_kernels import SemiCRF

from . import oracle

TERMS = "onset", "offset", "duration"


class Case:
    """`source` is "inner_product", "dense", "track_last", "band" or "boundaries". Padding, and
    the unused triangle, hold NaN. With `integers`, every sum is exact and ties abound. `terms`
    names those of onset, offset and duration to add; `table` is the shape of the last.
    """

    def __init__(
        self,
        source,
        tracks,
        frames,
        *,
        features=5,
        dtype=torch.float64,
        lengths=None,
        band=None,
        scaling="linear",
        size=1.0,
        integers=False,
        seed=0,
        terms=(),
        table=(4,),
    ):
        self.generator = torch.Generator().manual_seed(seed)
        self.source, self.band, self.scaling = source, band, scaling
        self.lengths, self.sizes = lengths, lengths or [frames] * tracks
        self.scale = 1.0 if integers else None

        def draw(*shape):
            values = torch.randn(shape, generator=self.generator, dtype=torch.float64)
            return (values.round() if integers else values * size).to(dtype)

        if source == "inner_product":
            shape = tracks, frames, features
            self.tensors = [draw(*shape), draw(*shape), draw(tracks, frames)]
        elif source == "boundaries":
            self.tensors, terms = [draw(tracks, frames)], {"onset", "offset", *terms}
        elif source == "band":
            columns = frames + 1 if band is None else band + 1
            self.tensors = [draw(tracks, frames, columns) - 2]
        else:
            dense = source == "dense"
            scores = (
                draw(tracks, frames, frames)
                if dense
                else draw(frames, frames, tracks).permute(2, 1, 0)
            )
            scores -= 2
            self.tensors = [scores.masked_fill_(torch.ones(frames, frames).tril(-1) > 0, math.nan)]
        self.tensors.append(draw(tracks, frames - 1))
        for track, length in enumerate(self.sizes):
            for tensor in self.tensors[:-1]:
                tensor[track, length:] = math.nan
            if source in ("dense", "track_last"):
                self.tensors[0][track, :, length:] = math.nan
            if source == "band":
                offset = torch.arange(frames)[:, None] + torch.arange(columns)
                self.tensors[0][track, offset >= length] = math.nan
            self.tensors[-1][track, max(length - 1, 0) :] = math.nan
        self.terms = [name for name in TERMS if name in terms]
        for name in self.terms:
            term = draw(*table) if name == "duration" else draw(tracks, frames)
            for track, length in enumerate(self.sizes if name != "duration" else []):
                term[track, length:] = math.nan
            self.tensors.append(term)

    def _apart(self, tensors):
        count = len(tensors) - len(self.terms)
        return tensors[:count], dict(zip(self.terms, tensors[count:], strict=True))

    def term(self, name):
        return self._apart(self.tensors)[1][name]

    def leaves(self, target):
        return [tensor.detach().to(target.device).requires_grad_() for tensor in self.tensors]

    def crf(self, target, tensors=None):
        tensors, terms = self._apart(self.leaves(target) if tensors is None else tensors)
        options = {"lengths": self.lengths, "max_duration": self.band, "backend": target.backend}
        if self.source == "boundaries":
            ends = terms.pop("onset"), terms.pop("offset")
            return SemiCRF.from_boundaries(*ends, *tensors, **terms, **options)
        options |= terms
        if self.source == "band":
            del options["max_duration"]
            return SemiCRF.from_band(*tensors, **options)
        if self.source != "inner_product":
            return SemiCRF.from_scores(*tensors, **options)
        options |= {"length_scaling": self.scaling, "scale": self.scale}
        return SemiCRF.from_inner_product(*tensors, **options)

    def tracks(self, tensors=None):
        """Each track alone, as float64 (scores, skip) without padding."""
        (*source, skip), terms = self._apart(tensors or [x.double() for x in self.tensors])
        for track, length in enumerate(self.sizes):
            if self.source == "inner_product":
                parts = (tensor[track, :length] for tensor in source)
                scores = oracle.dense_scores(*parts, self.scaling, self.scale)
            elif self.source == "boundaries":
                scores = source[0][track, :length].diag_embed()
            elif self.source == "band":
                scores = oracle.from_band(source[0][track, :length])
            else:
                scores = source[0][track, :length, :length]
            own = {name: x[track] if x.dim() == 2 else x for name, x in terms.items()}
            yield oracle.with_terms(scores, **own), skip[track, : length - 1]

    def targets(self):
        return [oracle.random_set(length, self.band, self.generator) for length in self.sizes]

    def expected_loss(self, intervals, weights):
        """log p of `intervals`, or log Z without them, and the gradients of its weighted sum."""
        leaves = [tensor.detach().double().requires_grad_() for tensor in self.tensors]
        values = torch.stack([oracle.log_partition(*t, self.band) for t in self.tracks(leaves)])
        if intervals is not None:
            pairs = zip(intervals, self.tracks(leaves), strict=True)
            values = torch.stack([oracle.set_score(own, *track) for own, track in pairs]) - values
        total = (values * weights).sum()
        return values.detach(), torch.autograd.grad(total, leaves, materialize_grads=True)


def assert_near(actual, expected, tolerance):
    """Within `tolerance` of the largest expected value, or of 1."""
    actual, expected = actual.detach().cpu().double(), torch.as_tensor(expected).cpu().double()
    size = max(1.0, expected.abs().max().item()) if expected.numel() else 1.0
    torch.testing.assert_close(actual, expected, rtol=0, atol=tolerance * size)
