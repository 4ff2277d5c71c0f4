"""Lets the drop-in's `evalPath` and `computeLogZ` share one T x T gradient.

A path uses a few scores, but indexing would fill a second T x T tensor for their gradient, and
autograd a third with the sum. So both queries read the scores through one node of the graph, the
junction. The path sends it a sparse gradient, which it adds to log Z's in place.
"""

from __future__ import annotations

import weakref
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from ..common.dtypes import real_dtype
from ..common.registration import are_plain, values_are_hidden
from ..intervals.scores import Dense


class _Junction(torch.autograd.Function):
    """[offset, onset, track] as [track, onset, offset], for the sweeps and again for paths."""

    @staticmethod
    def forward(ctx: Any, score: Tensor) -> tuple[Tensor, Tensor]:
        ctx.set_materialize_grads(False)
        by_track = score.permute(2, 1, 0)
        return by_track.detach(), by_track.detach()

    @staticmethod
    def backward(ctx: Any, of_sweeps: Tensor | None, of_paths: Tensor | None) -> Tensor | None:
        if of_paths is None:
            return None if of_sweeps is None else of_sweeps.permute(2, 1, 0)
        if of_sweeps is None:
            return of_paths.permute(2, 1, 0).to_dense()
        if not (of_paths.is_sparse and are_plain([of_sweeps])):
            return (of_sweeps + of_paths.to_dense()).permute(2, 1, 0)
        of_paths = of_paths.coalesce()
        of_sweeps.index_put_(of_paths.indices().unbind(), of_paths.values(), accumulate=True)
        return of_sweeps.permute(2, 1, 0)


class _SparseIndex(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, scores: Tensor, rows: Tensor) -> Tensor:
        ctx.save_for_backward(rows)
        ctx.shape = scores.shape
        return scores[rows.unbind()]

    @staticmethod
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor, None]:
        (rows,) = ctx.saved_tensors
        if torch.is_grad_enabled() or not are_plain([grad_output]):  # such as a batch of gradients
            return grad_output.new_zeros(ctx.shape).index_put(
                rows.unbind(), grad_output, accumulate=True
            ), None
        # A path has been checked: it is in range, sorted, and holds no interval twice.
        gradient = torch.sparse_coo_tensor(
            rows, grad_output.contiguous(), ctx.shape, is_coalesced=True, check_invariants=False
        )
        return gradient, None


class _PathScores(Dense):
    def at(self, track: Tensor, onset: Tensor, offset: Tensor) -> Tensor:
        rows = torch.stack([track, onset, offset])
        return _SparseIndex.apply(self.scores, rows).to(real_dtype(self.dtype))


class Junction(NamedTuple):
    score: Tensor
    origin: Any  # its `grad_fn`, which a change in place replaces
    for_sweeps: Tensor
    for_paths: Dense

    def serves(self, score: Tensor) -> bool:
        is_same_node = self.score is score and self.origin is score.grad_fn
        return is_same_node and self.for_sweeps.permute(2, 1, 0).is_set_to(score)


# Not an attribute of the owner, which could then not be copied or saved.
_junctions: weakref.WeakKeyDictionary[object, Junction] = weakref.WeakKeyDictionary()


def junction_of(owner: object, score: Tensor) -> Junction | None:
    """The junction that all of the owner's queries share, if ordinary autograd records them."""
    if values_are_hidden() or not (torch.is_grad_enabled() and score.requires_grad):
        return None
    # A GPU would wait for a sparse tensor, and torch cannot add those of 16 bits.
    if not score.is_cpu or score.dtype.itemsize == 2:
        return None
    if not are_plain([score]) or unpack_dual(score).tangent is not None:
        return None
    junction = _junctions.get(owner)
    if junction is None or not junction.serves(score):
        for_sweeps, for_paths = _Junction.apply(score)
        junction = Junction(score, score.grad_fn, for_sweeps, _PathScores(for_paths))
        _junctions[owner] = junction
    return junction
