"""A linear-chain CRF with the interface of the package pytorch-crf."""

from __future__ import annotations

import torch
from torch import Tensor, nn

from ..common.checks import on_host
from ..common.registration import values_are_hidden
from . import arguments
from .distribution import SegmentCRF

_REDUCTIONS = "none", "sum", "mean", "token_mean"


class CRF(nn.Module):
    """Takes the place of `torchcrf.CRF`, with its arguments, results, errors and state dict.

    Tensors are [T, items, ...] or, with `batch_first`, [items, T, ...]. Unlike in that package, a
    mask may have holes, and a negative tag is unknown and is summed out.

    Example:
        >>> crf = CRF(3, batch_first=True)
        >>> emissions = 9 * torch.eye(3)[None]
        >>> crf.decode(emissions)
        [[0, 1, 2]]
        >>> loss = -crf(emissions, torch.tensor([[0, 1, 2]]))
    """

    def __init__(self, num_tags: int, batch_first: bool = False) -> None:
        if num_tags <= 0:
            raise ValueError(f"invalid number of tags: {num_tags}")
        super().__init__()
        self.num_tags = num_tags
        self.batch_first = batch_first
        self.start_transitions = nn.Parameter(torch.empty(num_tags))
        self.end_transitions = nn.Parameter(torch.empty(num_tags))
        self.transitions = nn.Parameter(torch.empty(num_tags, num_tags))
        self.reset_parameters()

    def reset_parameters(self) -> None:
        """Draws each score uniformly between -0.1 and 0.1."""
        for parameter in self.start_transitions, self.end_transitions, self.transitions:
            nn.init.uniform_(parameter, -0.1, 0.1)

    def extra_repr(self) -> str:
        return f"num_tags={self.num_tags}"

    def forward(
        self, emissions: Tensor, tags: Tensor, mask: Tensor | None = None, reduction: str = "sum"
    ) -> Tensor:
        """The log-likelihood of the tags.

        Args:
            reduction: "none" for one value for each item, their "sum" or "mean", or "token_mean"
                for their sum over the number of frames that the mask keeps.

        Raises:
            ValueError: a shape, the reduction or a tag is wrong, or the mask is off on frame 0.
        """
        if reduction not in _REDUCTIONS:
            raise ValueError(f"invalid reduction: {reduction}")
        crf = self._distribution(emissions, mask)
        _check_companion("tags", tags, emissions)
        log_prob = crf.label_log_prob(self._items_first(tags))
        if reduction == "token_mean":
            return log_prob.sum() / (tags.numel() if mask is None else mask.count_nonzero())
        if reduction == "mean":
            return log_prob.mean()
        return log_prob.sum() if reduction == "sum" else log_prob

    def decode(self, emissions: Tensor, mask: Tensor | None = None) -> list[list[int]]:
        """Each item's best tags, for the frames that the mask keeps."""
        labels = self._distribution(emissions, mask).decode_labels().cpu().numpy()
        return [row[row >= 0].tolist() for row in labels]

    def _items_first(self, values: Tensor) -> Tensor:
        return values if self.batch_first else values.transpose(0, 1)

    def _distribution(self, emissions: Tensor, mask: Tensor | None) -> SegmentCRF:
        if emissions.dim() != 3:
            raise ValueError(f"emissions must have dimension of 3, got {emissions.dim()}")
        if emissions.shape[2] != self.num_tags:
            found = emissions.shape[2]
            raise ValueError(
                f"expected last dimension of emissions is {self.num_tags}, got {found}"
            )
        if mask is not None:
            _check_companion("mask", mask, emissions)
            mask = self._items_first(mask).bool()
            # Elsewhere the check would make us wait, and such a mask gives the right result anyway.
            if on_host(mask) and not values_are_hidden() and _starts_off(mask):
                raise ValueError("mask of the first timestep must all be on")
        scores = [emissions, self.transitions, self.start_transitions, self.end_transitions]
        if torch.float64 in (emissions.dtype, self.transitions.dtype):
            scores = [tensor.double() for tensor in scores]
        emissions, transition, initial, final = scores
        tables = {"transition": transition, "initial": initial, "final": final}
        return SegmentCRF(*arguments.of_layer(self._items_first(emissions), mask, **tables))


def _starts_off(mask: Tensor) -> bool:
    """Whether any item's first frame is masked. A search in bytes is quicker than `all`."""
    return 0 in mask.numpy()[:, :1].tobytes()


def _check_companion(name: str, values: Tensor, emissions: Tensor) -> None:
    if values.shape != emissions.shape[:2]:
        raise ValueError(
            f"the first two dimensions of emissions and {name} must match, "
            f"got {tuple(emissions.shape[:2])} and {tuple(values.shape)}"
        )
