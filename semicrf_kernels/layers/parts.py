"""A function of many sequences, run in parts that each stay on one CPU thread, forward and back.

No thread then waits for another at every operation, and a part's activations stay in its cache.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.autograd.graph import get_gradient_edge, saved_tensors_hooks

from .threads import share_out

Transform = Callable[..., Tensor]

# A part has at most this many values, if its sequences allow. Smaller parts slow the products down.
PART_VALUES = 750 * 256
_FEWEST_PARTS = 3  # less work than this is not divided


def part_count(sequences: int, values: int, threads: int) -> int:
    """A multiple of the threads, so that each has the same share, or one for each sequence."""
    rounds = -(-values // (PART_VALUES * threads))
    return min(rounds * threads, sequences)


def in_parts(
    transform: Transform, inputs: Sequence[Tensor], weights: Sequence[Tensor], result: Tensor
) -> Tensor:
    """`transform(*inputs, *weights)`, which treats each index of the inputs' first axis alone.

    `result` is an empty tensor of the result's shape, with the strides that the caller wants.
    """
    count = part_count(len(result), inputs[0].numel(), torch.get_num_threads())
    division = _Division(transform, count, len(inputs), result)
    tensors = *inputs, *weights
    if torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors):
        return _InParts.apply(division, *tensors)
    targets = result.tensor_split(count)
    arguments = division.arguments(tensors)
    share_out(lambda n: targets[n].copy_(transform(*arguments[n])), range(count))
    return result


def is_worth_dividing(values: Tensor) -> bool:
    if not values.is_cpu or torch.compiler.is_compiling():
        return False
    return values.numel() > _FEWEST_PARTS * PART_VALUES


class _Division(NamedTuple):
    transform: Transform
    parts: int
    inputs: int  # the first arguments, which are split. Every part takes the others whole
    result: Tensor

    def arguments(self, tensors: Sequence[Tensor]) -> list[list[Tensor]]:
        """The arguments of each part."""
        pieces = [tensor.tensor_split(self.parts) for tensor in tensors[: self.inputs]]
        return [[*piece, *tensors[self.inputs :]] for piece in zip(*pieces, strict=True)]


class _Graph:
    """One part's autograd graph, which finds its saved tensors in the list `saved`.

    Between forward and backward they are with autograd, where a caller's checkpoint can drop them.
    """

    def __init__(self) -> None:
        self.saved: list[Tensor] = []

    def record(self, transform: Transform, arguments: list[Tensor], wanted: list[bool]) -> Tensor:
        saved = self.saved  # the hooks must not hold `self`, which holds the graph

        def pack(tensor: Tensor) -> int:
            saved.append(tensor.detach())
            return len(saved) - 1

        leaves = [
            x.detach().requires_grad_(is_wanted)
            for x, is_wanted in zip(arguments, wanted, strict=True)
        ]
        with torch.enable_grad(), saved_tensors_hooks(pack, saved.__getitem__):
            output = transform(*leaves)
        self.leaves = [leaf for leaf in leaves if leaf.requires_grad]
        self.output = get_gradient_edge(output)
        return output

    def gradients(self, grad_output: Tensor) -> Sequence[Tensor]:
        found = torch.autograd.grad([self.output], self.leaves, [grad_output], retain_graph=True)
        self.saved.clear()
        return found


class _InParts(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, division: _Division, *tensors: Tensor) -> Tensor:
        wanted = [tensor.requires_grad for tensor in tensors]
        targets = division.result.tensor_split(division.parts)
        arguments = division.arguments(tensors)
        graphs = [_Graph() for _ in targets]

        def run(n: int) -> None:
            targets[n].copy_(graphs[n].record(division.transform, arguments[n], wanted))

        share_out(run, range(division.parts), inference=False)
        ctx.graphs = graphs
        ctx.counts = [len(graph.saved) for graph in graphs]
        ctx.inputs = [x.detach() for x in tensors[: division.inputs] if x.requires_grad]
        ctx.save_for_backward(*(tensor for graph in graphs for tensor in graph.saved))
        for graph in graphs:
            graph.saved.clear()
        return division.result

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        graphs = ctx.graphs
        saved = iter(ctx.saved_tensors)
        for graph, count in zip(graphs, ctx.counts, strict=True):
            graph.saved.extend(next(saved) for _ in range(count))
        grad_outputs = gradient.tensor_split(len(graphs))
        of_inputs = [torch.empty_like(x) for x in ctx.inputs]
        targets = [whole.tensor_split(len(graphs)) for whole in of_inputs]
        of_weights = {}

        def run(n: int) -> None:
            found = graphs[n].gradients(grad_outputs[n].contiguous())
            for pieces, piece in zip(targets, found, strict=False):
                pieces[n].copy_(piece)
            of_weights[n] = found[len(targets) :]

        share_out(run, range(len(graphs)), inference=False)
        # In one order, so that the bits do not depend on which thread took which part.
        totals = of_weights[0]
        for n in range(1, len(graphs)):
            for total, addend in zip(totals, of_weights.pop(n), strict=True):
                total.add_(addend)
        gradients = iter([*of_inputs, *totals])
        return tuple(next(gradients) if is_needed else None for is_needed in ctx.needs_input_grad)
