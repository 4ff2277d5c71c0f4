"""Launches the Triton kernels."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
import triton
from torch import Tensor

from ...scores import SCALINGS, Dense, InnerProduct
from ..interface import Backend, Best, DurationSums, Forward, Reverse, block_counters
from ..problem import Problem
from . import place
from .gradients import gradients
from .log_sweep import log_sweep
from .max_sweep import forward_max_sweep, max_sweep, trace
from .reverse_sweep import finish_frames, prepare_frames, reverse_sweep
from .sweeps import run
from .tiles import KEPT_FROM_FEATURES, KEPT_TILES

_SWEEPS = log_sweep, max_sweep, forward_max_sweep, reverse_sweep


def aligned(values: Tensor) -> Tensor:
    """One alignment for all calls, since another would be compiled for anew."""
    return values.clone() if values.data_ptr() % 16 else values


def _round_to_tf32(values: Tensor) -> Tensor:
    """As `tiles.round_bits`."""
    rounded = (values.view(torch.int32) + 0x1000).bitwise_and_(-0x2000).view(torch.float32)
    return torch.where(values.isnan(), values, rounded)


class _Call:
    """The stages of one primitive, which share their arguments and their scratch."""

    def __init__(
        self, backend: TritonBackend, problem: Problem, integers: Tensor, *flags: Any
    ) -> None:
        """`integers` is any int32 tensor, to stand in for those that are absent.

        `flags` are the values of PATH, GRAD_OUTPUT and EXTRA, each None where it is not given.
        """
        self.backend, self.problem, self.shape = backend, problem, backend.shape(problem)
        source, diag, (tracks, frames) = problem.source, problem.diag, problem.diag.shape
        if isinstance(source, Dense):
            # Its gradient is addressed by the same strides, so they must leave no gaps.
            gradient = torch.empty_like(source.scores, device="meta")
            if flags[1] is not None and gradient.stride() != source.scores.stride():
                source = replace(source, scores=source.scores.clone())
            factors = [source.scores] * 2
            self.steps = source.square.stride()
            scale = 1.0
        else:
            factors = [aligned(x.contiguous()) for x in (source.q, source.k)]
            self.steps, scale = (0, 0, source.q.shape[2]), source.factor
        (self.scale,) = struct.unpack("q", struct.pack("d", scale))
        optional = problem.skip, *problem.terms, problem.lengths, *flags
        self.given = sum(1 << n for n, value in enumerate(optional) if value is not None)
        self.blocks, tile = -(-frames // self.shape.TILE), self.shape.TILE
        size = (tile + place.SPARE_ROWS.value) * tile + place.PLANES.value * frames
        bases = diag.new_empty(tracks * self.blocks, dtype=torch.float64)
        self.scratch = block_counters(problem), bases, diag.new_empty(tracks * size)
        self.integers = aligned(integers)
        lengths = self.stand_in(problem.lengths, torch.int32)
        self.inputs = *factors, *map(self.stand_in, (diag, *optional[:4])), lengths

    def stand_in(self, values: Tensor | None, dtype: torch.dtype | None = None) -> Any:
        """Any pointer of the right type will do where none is read or written."""
        if values is not None and values.numel():
            return aligned(values)
        dtype = dtype or self.problem.diag.dtype
        return next((x for x in self.scratch if x.dtype == dtype), self.integers)

    def kept_scores(self) -> Tensor | None:
        """Scratch for the tiles that the reverse sweep keeps for the gradients, if it keeps any."""
        if KEPT_FROM_FEATURES.value > self.shape.D:
            return None
        diag, tile = self.problem.diag, self.shape.TILE
        return diag.new_empty(len(diag), self.blocks * tile, KEPT_TILES.value * tile)

    def stage(self, body: Any, tensors: Sequence[Any], count: int = 0) -> None:
        problem, shape, table = self.problem, self.shape, self.problem.terms.duration
        shares = max(2 * -(-shape.D // shape.SLAB), 1) if body is gradients else 0
        # So many tracks are swept at a time. At the standard shape their q fills 45 MB of cache.
        wave = 128 if shape.D <= 0 else 256 // problem.source.dtype.itemsize
        self.backend.launch(
            run,
            problem,
            (len(problem.diag) * self.blocks * max(shares, 1),),
            *(self.inputs, self.scratch, tuple(tensors), *problem.diag.shape, problem.band),
            *(0 if table is None else table.shape[1], self.given, self.scale, count),
            *self.steps,
            BODY=body,
            WAVE=wave if any(body is sweep for sweep in _SWEEPS) else 0,
            SHARES=shares,
            **shape._asdict(),
            **launch_options(4),
        )


def launch_options(warps: int) -> dict[str, Any]:
    # Without a stated register limit, ptxas spills a few values to fit one more block.
    limit = {} if torch.version.hip else {"maxnreg": 255}
    # A product and a sum must not fuse in one kernel and stay apart in another.
    return {"num_warps": warps, "num_stages": 1, "enable_fp_fusion": False, **limit}


class TritonBackend(Backend):
    def describe(self) -> str:
        return f"Triton {triton.__version__}" + ", interpreted" * self.interpreted

    @property
    def interpreted(self) -> bool:
        return not isinstance(run, triton.JITFunction)

    def launch(
        self, kernel: Any, problem: Problem, grid: tuple[int, ...], *arguments: Any, **options: Any
    ) -> None:
        if grid[0]:
            with torch.cuda.device_of(problem.diag):
                kernel[grid](*arguments, **options)

    def capability(self, device: torch.device) -> tuple[int, int] | None:
        """NVIDIA's number for a card, such as (8, 9) for sm_89. None for any other device."""
        is_nvidia = device.type == "cuda" and not torch.version.hip
        return torch.cuda.get_device_capability(device) if is_nvidia else None

    def has_warp_groups(self, device: torch.device) -> bool:
        """Products by four warps at once, which hold more registers. sm_120 has none."""
        capability = self.capability(device)
        return capability is not None and (9, 0) <= capability < (12, 0)

    def shape(self, problem: Problem) -> place.Shape:
        source, device = problem.source, problem.diag.device
        dtype = source.dtype
        features = source.q.shape[2] if isinstance(source, InnerProduct) else -1
        scaling = SCALINGS.index(source.scaling) if isinstance(source, InnerProduct) else 0
        # Triton uses no tensor cores before sm_80.
        is_early_card = (self.capability(device) or (8, 0)) < (8, 0)
        precision = "tf32" if problem.tf32 or dtype.itemsize == 2 else "tf32x3"
        # Of AMD's cards only gfx942 has TF32, so none is asked for it.
        if dtype == torch.float64 or torch.version.hip or is_early_card or features <= 0:
            precision = "ieee"
        # With larger sizes than these, registers spill.
        tile, slab, chunk = 64, 128, 128 // dtype.itemsize
        if dtype == torch.float64 or is_early_card:
            tile, slab, chunk = 32, 64, max(chunk // 2, 16)
        elif precision == "tf32x3":
            slab, chunk = 64, 16
        elif self.has_warp_groups(device):
            slab = 64
        width = max(triton.next_power_of_2(max(features, 1)), 16)
        return place.Shape(
            TILE=tile,
            D=features,
            CHUNK=min(width, chunk),
            SLAB=min(width, slab),
            PRECISION=precision,
            SCALING=scaling,
            DURATIONS=problem.terms.duration is not None,
            WIDEN=self.interpreted or is_early_card,
        )

    def as_multiplied(self, problem: Problem) -> Problem:
        source = problem.source
        is_rounded = source.dtype == torch.float32 and self.shape(problem).PRECISION == "tf32"
        if not is_rounded or isinstance(source, Dense):
            return problem
        q, k = map(_round_to_tf32, (source.q, source.k))
        return replace(problem, source=replace(source, q=q, k=k))

    def log_sweep(self, problem: Problem, path: Tensor | None = None) -> Forward:
        forward = Forward.blank(problem, path)
        call = _Call(self, problem, forward.reach, path, None, None)
        score = None if path is None else forward.alpha.new_empty(len(forward.loss))
        given = call.stand_in(path, torch.int64), call.stand_in(score, torch.float64)
        tensors = *given, *forward[:3], call.stand_in(forward.targets, torch.int32)
        call.stage(log_sweep, tensors, 0 if path is None else path.shape[1])
        return forward

    def max_sweep(self, problem: Problem, forward: bool, margins: bool = False) -> Best:
        best = Best.blank(problem, margins)
        call = _Call(self, problem, best.links, None, None, best.margin)
        call.stage(
            forward_max_sweep if forward else max_sweep, (*best[:2], call.stand_in(best.margin))
        )
        return best

    def reverse_sweep(
        self,
        problem: Problem,
        forward: Forward,
        grad_output: Tensor | None = None,
        surprise: bool = False,
    ) -> Reverse:
        result, source = Reverse.blank(problem, grad_output is not None, surprise), problem.source
        call = _Call(self, problem, forward.reach, forward.targets, grad_output, result.surprise)
        alpha, reach, starting = *map(aligned, forward[1:3]), torch.empty_like(problem.diag)
        targets, grad_outputs = (
            call.stand_in(forward.targets, torch.int32),
            call.stand_in(grad_output),
        )
        surprises = call.stand_in(result.surprise, torch.float64)
        kept = call.stand_in(None if grad_output is None else call.kept_scores())
        call.stage(prepare_frames, (alpha,))
        call.stage(reverse_sweep, (alpha, reach, starting, surprises, kept))
        frames = result.node, surprises, *map(call.stand_in, result[2:6])
        call.stage(finish_frames, (alpha, targets, grad_outputs, starting, *frames))
        if grad_output is None:
            return result
        if isinstance(source, Dense):
            factors = [torch.zeros_like(source.scores)]
        else:
            factors = [source.q.new_empty(source.q.shape) for _ in range(2)]
        sums = DurationSums.of(problem, grad_output)
        table = call.stand_in(sums and sums.counts, torch.int64)
        if sums or call.shape.D:
            tensors = alpha, reach, targets, grad_outputs, table, kept, factors[0], factors[-1]
            call.stage(gradients, tensors, int(sums.units) if sums else 0)
        return result._replace(duration=sums and sums.gradient(forward), factors=factors)

    def trace(self, problem: Problem, links: Tensor, start: Tensor, forward: bool) -> Tensor:
        visited = problem.zeros(torch.uint8)
        arguments = aligned(links), start, problem.last, visited, links.shape[1], int(forward)
        self.launch(trace, problem, (len(links),), *arguments, **launch_options(1))
        return visited.view(torch.bool)
