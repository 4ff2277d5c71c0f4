"""A layer from track embeddings to a semi-CRF, for use with any encoder."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ..common.checks import PerTrack
from .distribution import SemiCRF


class InnerProductScorer(nn.Module):
    """Maps each frame's embedding linearly to q, k and diag: equation 6 of Yan and Duan (2024).

    Args:
        width: the size of an embedding.
        features: D, the size of q and k; `width` by default. A track can express any set of fewer
            than D intervals.
        max_duration, length_scaling, backend: as in `SemiCRF.from_inner_product`.
        durations: L, to learn a table `duration` of that many entries, which starts at 0.

    Example:
        >>> scorer = InnerProductScorer(width=16)
        >>> crf = scorer(torch.randn(3, 50, 16))  # [tracks, frames, width]
        >>> crf.log_prob([[(0, 9)], [], [(20, 20)]]).shape
        torch.Size([3])
    """

    def __init__(
        self,
        width: int,
        features: int | None = None,
        *,
        max_duration: int | None = None,
        length_scaling: str = "linear",
        backend: str | None = None,
        durations: int | None = None,
    ) -> None:
        super().__init__()
        features = width if features is None else features
        # Three layers, not one to be split: q, k and their gradients then need no copy.
        self.q = nn.Linear(width, features)
        self.k = nn.Linear(width, features)
        self.diag = nn.Linear(width, 1)
        if durations is not None and (not isinstance(durations, int) or durations < 2):
            raise ValueError(f"durations is {durations!r}; expected a whole number of at least 2")
        self.duration = None if durations is None else nn.Parameter(torch.zeros(durations))
        self.max_duration = max_duration
        self.length_scaling = length_scaling
        self.backend = backend

    def forward(self, embeddings: Tensor, lengths: PerTrack | None = None) -> SemiCRF:
        """The distribution for embeddings [..., T, width], with `lengths` [...] if padded.

        Raises:
            ValueError: the embeddings have another width.
        """
        if embeddings.dim() < 2 or embeddings.shape[-1] != self.q.in_features:
            raise ValueError(
                f"embeddings has shape {tuple(embeddings.shape)}; "
                f"expected [..., T, {self.q.in_features}]"
            )
        return self.distribution(lambda layer: layer(embeddings), lengths)

    def distribution(
        self, project: Callable[[nn.Linear], Tensor], lengths: PerTrack | None = None
    ) -> SemiCRF:
        """The distribution for embeddings that the caller never forms.

        `project(layer)` returns what `layer(embeddings)` would, for each of the three layers. An
        encoder that ends in a linear map can so merge that map into the layers.
        """
        table = getattr(self, "duration", None)  # a pickled scorer may be older than the table
        return SemiCRF.from_inner_product(
            project(self.q),
            project(self.k),
            project(self.diag).squeeze(-1),
            lengths=lengths,
            max_duration=self.max_duration,
            length_scaling=self.length_scaling,
            backend=self.backend,
            # A copy, since FSDP frees a parameter's memory as soon as `forward` returns.
            duration=None if table is None else table.clone(),
        )
