"""Makes an installed Transkun run on the fused ops."""

from __future__ import annotations

import importlib
import importlib.metadata
from typing import Any

from torch import Tensor
from torch.nn.functional import linear

from ..intervals.distribution import SemiCRF
from .compat import NeuralSemiCRFInterval, TranskunInterface

KNOWN_VERSIONS = ("2.0.1",)
_originals: list[tuple[Any, str, Any]] = []


class _Factors(TranskunInterface):
    """Travels from Transkun's scorer to its CRF in place of the dense scores."""

    def __init__(self, crf: SemiCRF) -> None:
        self._crf = crf

    def _distribution(self) -> SemiCRF:
        return self._crf

    def flatten(self, *_: int) -> _Factors:
        """Transkun merges batch and track on the way; these are merged already."""
        return self


def _score(scorer: Any, tracks: Tensor) -> tuple[_Factors, _Factors]:
    layer = scorer.map[0]
    features = scorer.size * scorer.expansionFactor
    tracks = tracks.flatten(0, -3)
    parts = zip(layer.weight.split(features), layer.bias.split(features), strict=True)
    k, q, diag = (linear(tracks, weight, bias) for weight, bias in parts)
    crf = SemiCRF.from_inner_product(q, k, diag.squeeze(-1), length_scaling=scorer.lengthScaling)
    return _Factors(crf), _Factors(crf)


def _layer(score: Tensor | _Factors, skip: Any) -> TranskunInterface:
    return score if isinstance(score, _Factors) else NeuralSemiCRFInterval(score, skip)


def patch_transkun() -> None:
    """Runs Transkun's `log_prob` and `transcribe` on the fused op, with no T x T tensor.

    This holds for models made before and after the call, and changes no parameter. A second call
    does nothing; `unpatch_transkun` undoes it.

    Raises:
        ImportError: Transkun is not installed.
        RuntimeError: its version is not one that this patch was checked against.
    """
    if _originals:
        return
    try:
        version = importlib.metadata.version("transkun")
    except importlib.metadata.PackageNotFoundError:
        raise ImportError("Transkun is not installed: pip install transkun==2.0.1") from None
    if version not in KNOWN_VERSIONS:
        raise RuntimeError(
            f"Transkun {version} is installed; patch_transkun knows {', '.join(KNOWN_VERSIONS)}"
        )
    scorer = importlib.import_module("transkun.LayersTransformer").ScaledInnerProductIntervalScorer
    crf = importlib.import_module("transkun.CRF")
    for owner, name, value in (scorer, "forward", _score), (crf, "NeuralSemiCRFInterval", _layer):
        _originals.append((owner, name, getattr(owner, name)))
        setattr(owner, name, value)


def unpatch_transkun() -> None:
    """Undoes `patch_transkun`, if it is in force."""
    while _originals:
        setattr(*_originals.pop())
