"""Launches the Triton kernels."""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
import triton
from torch import Tensor

from ....common.triton import Launcher, aligned, launch_options
from ...scores import SCALINGS, Dense, InnerProduct
from ..interface import Backend, DurationSums, Forward, Reverse, Viterbi, block_counters
from ..problem import Problem
from . import place
from .gradients import gradients
from .log_sweep import log_sweep
from .max_sweep import forward_max_sweep, max_sweep, trace
from .reverse_sweep import finish_frames, prepare_frames, reverse_sweep
from .sweeps import run
from .tiles import KEPT_FROM_FEATURES, KEPT_TILES

_SWEEPS = log_sweep, max_sweep, forward_max_sweep, reverse_sweep


def _round_to_tf32(values: Tensor) -> Tensor:
    """As `tiles.round_bits`."""
    rounded = (values.view(torch.int32) + 0x1000).bitwise_and_(-0x2000).view(torch.float32)
    return torch.where(values.isnan(), values, rounded)


class _Call:
    """The stages of one primitive, which share their arguments and their scratch."""

    def __init__(
        self,
        backend: TritonBackend,
        problem: Problem,
        integers: Tensor,
        *,
        path: Tensor | None = None,
        grad_output: Tensor | None = None,
        extra: Tensor | None = None,
    ) -> None:
        """`integers` is any int32 tensor, to stand in for those that are absent.

        The kernels' flags PATH, GRAD_OUTPUT and EXTRA say which of the last three are given.
        """
        self.backend = backend
        self.problem = problem
        self.shape = backend.shape(problem)
        self.integers = aligned(integers)
        tracks, frames = problem.diag.shape

        source = problem.source
        if isinstance(source, Dense):
            # Its gradient is addressed by the same strides, so they must leave no gaps.
            gradient = torch.empty_like(source.scores, device="meta")
            if grad_output is not None and gradient.stride() != source.scores.stride():
                source = replace(source, scores=source.scores.clone())
            factors = [source.scores, source.scores]
            self.steps = source.square.stride()
            scale = 1.0
        else:
            factors = [aligned(source.q.contiguous()), aligned(source.k.contiguous())]
            self.steps = (0, 0, source.q.shape[2])
            scale = source.factor
        (self.scale_bits,) = struct.unpack("q", struct.pack("d", scale))

        # In the order of the flags in place.py.
        optional = problem.skip, *problem.terms, problem.lengths, path, grad_output, extra
        self.given = sum(1 << n for n, value in enumerate(optional) if value is not None)

        tile = self.shape.TILE
        self.blocks = math.ceil(frames / tile)
        reals_per_track = (tile + place.SPARE_ROWS.value) * tile + place.PLANES.value * frames
        bases = problem.diag.new_empty(tracks * self.blocks, dtype=torch.float64)
        reals = problem.diag.new_empty(tracks * reals_per_track)
        self.scratch = block_counters(problem), bases, reals

        terms = [self.stand_in(term) for term in (problem.diag, problem.skip, *problem.terms)]
        self.inputs = *factors, *terms, self.stand_in(problem.lengths, torch.int32)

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
        diag = self.problem.diag
        tile = self.shape.TILE
        return diag.new_empty(len(diag), self.blocks * tile, KEPT_TILES.value * tile)

    def stage(self, body: Any, tensors: Sequence[Any], count: int = 0) -> None:
        """Launches the kernel `run` around `body`, which takes `tensors` and `count`."""
        problem = self.problem
        shape = self.shape
        tracks, frames = problem.diag.shape
        table = problem.terms.duration
        durations = 0 if table is None else table.shape[1]
        shares = max(2 * math.ceil(shape.D / shape.SLAB), 1) if body is gradients else 0
        # So many tracks are swept at a time. At the standard shape their q fills 45 MB of cache.
        wave = 128 if shape.D <= 0 else 256 // problem.source.dtype.itemsize
        is_sweep = any(body is sweep for sweep in _SWEEPS)
        grid = (tracks * self.blocks * max(shares, 1),)
        pointers = self.inputs, self.scratch, tuple(tensors)
        sizes = tracks, frames, problem.band, durations
        self.backend.launch(
            run,
            problem.diag,
            grid,
            *pointers,
            *sizes,
            self.given,
            self.scale_bits,
            count,
            *self.steps,
            BODY=body,
            WAVE=wave if is_sweep else 0,
            SHARES=shares,
            **shape._asdict(),
            **launch_options(warps=4),
        )


class TritonBackend(Launcher, Backend):
    def describe(self) -> str:
        return f"Triton {triton.__version__}" + ", interpreted" * self.interpreted

    @property
    def interpreted(self) -> bool:
        return not isinstance(run, triton.JITFunction)

    def has_warp_groups(self, device: torch.device) -> bool:
        """Products by four warps at once, which hold more registers. sm_120 has none."""
        capability = self.capability(device)
        return capability is not None and (9, 0) <= capability < (12, 0)

    def shape(self, problem: Problem) -> place.Shape:
        source = problem.source
        device = problem.diag.device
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
        tile = 64
        slab = 128
        chunk = 128 // dtype.itemsize
        if dtype == torch.float64 or is_early_card:
            tile = 32
            slab = 64
            chunk = max(chunk // 2, 16)
        elif isinstance(source, Dense):
            tile = 32
        elif precision == "tf32x3":
            slab = 64
            chunk = 16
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
        rounded = replace(source, q=_round_to_tf32(source.q), k=_round_to_tf32(source.k))
        return replace(problem, source=rounded)

    def log_sweep(self, problem: Problem, path: Tensor | None = None) -> Forward:
        forward = Forward.blank(problem, path)
        call = _Call(self, problem, forward.reach, path=path)
        score = None if path is None else forward.alpha.new_empty(len(forward.loss))
        tensors = (
            call.stand_in(path, torch.int64),
            call.stand_in(score, torch.float64),
            forward.loss,
            forward.alpha,
            forward.reach,
            call.stand_in(forward.targets, torch.int32),
        )
        call.stage(log_sweep, tensors, count=0 if path is None else path.shape[1])
        return forward

    def max_sweep(self, problem: Problem, forward: bool, margins: bool = False) -> Viterbi:
        best = Viterbi.blank(problem, margins)
        call = _Call(self, problem, best.links, extra=best.margin)
        body = forward_max_sweep if forward else max_sweep
        call.stage(body, (best.value, best.links, call.stand_in(best.margin)))
        return best

    def reverse_sweep(
        self,
        problem: Problem,
        forward: Forward,
        grad_output: Tensor | None = None,
        surprise: bool = False,
    ) -> Reverse:
        result = Reverse.blank(problem, grad_output is not None, surprise)
        call = _Call(
            self,
            problem,
            forward.reach,
            path=forward.targets,
            grad_output=grad_output,
            extra=result.surprise,
        )
        alpha = aligned(forward.alpha)
        reach = aligned(forward.reach)
        starting = torch.empty_like(problem.diag)
        targets = call.stand_in(forward.targets, torch.int32)
        grad_outputs = call.stand_in(grad_output)
        surprises = call.stand_in(result.surprise, torch.float64)
        kept = call.stand_in(None if grad_output is None else call.kept_scores())
        by_frame = [
            call.stand_in(values)
            for values in (result.single, result.step, result.onset, result.offset)
        ]
        call.stage(prepare_frames, (alpha,))
        call.stage(reverse_sweep, (alpha, reach, starting, surprises, kept))
        call.stage(
            finish_frames,
            (alpha, targets, grad_outputs, starting, result.node, surprises, *by_frame),
        )
        if grad_output is None:
            return result

        source = problem.source
        if isinstance(source, Dense):
            factors = [torch.zeros_like(source.scores)]
        else:
            factors = [source.q.new_empty(source.q.shape) for _ in range(2)]
        sums = DurationSums.of(problem, grad_output)
        if sums is not None or call.shape.D != 0:
            table = call.stand_in(None if sums is None else sums.counts, torch.int64)
            tensors = alpha, reach, targets, grad_outputs, table, kept, factors[0], factors[-1]
            call.stage(gradients, tensors, count=0 if sums is None else int(sums.units))
        duration = None if sums is None else sums.gradient(forward)
        return result._replace(duration=duration, factors=factors)

    def trace(self, problem: Problem, links: Tensor, start: Tensor, forward: bool) -> Tensor:
        tracks, frames = links.shape
        visited = problem.zeros(torch.uint8)
        arguments = aligned(links), start, problem.last, visited, frames, int(forward)
        self.launch(trace, problem.diag, (tracks,), *arguments, **launch_options(warps=1))
        return visited.view(torch.bool)
