"""A function of many sequences, run in parts that each stay on one CPU thread, forward and back.

No thread then waits for another at every operation, and a part's activations stay in its cache.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.autograd.graph import GradientEdge, get_gradient_edge

from ..threads import share_out


def _across(like: Tensor) -> Tensor:
    """Empty, and contiguous along the other axis, as the neighbouring blocks want it."""
    sequences, length, width = like.shape
    return like.new_empty(length, sequences, width).transpose(0, 1)


class Job(NamedTuple):
    transform: Callable[..., Tensor]  # gives a result of its first input's shape
    parts: int
    recompute: bool  # whether backward makes a part's activations again

    def split(self, tensors: Sequence[Tensor]) -> list[tuple[Tensor, ...]]:
        return list(zip(*(x.detach().tensor_split(self.parts) for x in tensors), strict=True))

    def run(self, inputs: Sequence[Tensor], weights: Sequence[Tensor]) -> Tensor:
        """`weights` are all the other tensors that the transform uses."""
        trained = [weight for weight in weights if weight.requires_grad]
        if torch.is_grad_enabled() and (trained or any(x.requires_grad for x in inputs)):
            return _InParts.apply(self, len(inputs), *inputs, *trained)
        return self.without_graph(inputs)

    def without_graph(self, inputs: Sequence[Tensor]) -> Tensor:
        result = _across(inputs[0])
        pieces = self.split([result, *inputs])
        share_out(lambda piece: piece[0].copy_(self.transform(*piece[1:])), pieces)
        return result

    def with_graph(self, piece: Sequence[Tensor]) -> tuple[Tensor, _Graph]:
        leaves = [x.detach().requires_grad_() for x in piece]
        with torch.enable_grad():
            output = self.transform(*leaves)
        return output.detach(), _Graph(get_gradient_edge(output), leaves)


class _Graph(NamedTuple):
    output: GradientEdge
    inputs: list[Tensor]


class _InParts(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: Job, count: int, *tensors: Tensor) -> Tensor:
        inputs = tensors[:count]
        ctx.job, ctx.count, ctx.graphs = job, count, {}
        ctx.save_for_backward(*tensors)
        if job.recompute:
            return job.without_graph(inputs)
        result = _across(inputs[0])
        pieces = job.split([result, *inputs])

        def run(n: int) -> None:
            output, ctx.graphs[n] = job.with_graph(pieces[n][1:])
            pieces[n][0].copy_(output)

        share_out(run, range(job.parts), inference=False)
        return result

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        job, count = ctx.job, ctx.count
        tensors = ctx.saved_tensors
        inputs, weights = tensors[:count], tensors[count:]
        of_inputs = [_across(inputs[0]), *(x.new_empty(x.shape) for x in inputs[1:])]
        pieces, saved = job.split([gradient, *of_inputs]), job.split(inputs)
        of_weights = {}

        def run(n: int) -> None:
            graph = ctx.graphs.pop(n, None) or job.with_graph(saved[n])[1]
            wanted, given = [*graph.inputs, *weights], pieces[n][0].contiguous()
            found = torch.autograd.grad([graph.output], wanted, [given])
            for target, part in zip(pieces[n][1:], found, strict=False):
                target.copy_(part)
            of_weights[n] = found[count:]

        share_out(run, range(job.parts), inference=False)
        # In one order, so that the bits do not depend on which thread took which part.
        for n in range(1, job.parts if weights else 0):
            torch._foreach_add_(of_weights[0], of_weights.pop(n))
        return None, None, *of_inputs, *of_weights[0]
