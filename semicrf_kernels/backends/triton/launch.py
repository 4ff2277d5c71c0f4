"""Launches the Triton kernels: one launch for each primitive."""

from __future__ import annotations

from typing import Any

import torch
import triton
from torch import Tensor

from ...scores import SCALINGS, Dense
from ..interface import Backend, Forward, Problem, Reverse, zeroed_gradients
from . import allows_tf32, sweeps

TILE, CHUNK = 32, 32  # frames and features


def _aligned(values: Tensor) -> Tensor:
    """One alignment for all calls, since another would be compiled for anew."""
    return values.clone() if values.data_ptr() % 16 else values


def _steps(tensors: list[Tensor], dense: bool) -> tuple[int, ...]:
    return tensors[0].stride() if dense else (tensors[0].shape[1], 0, tensors[0].shape[-1])


def _options(warps: int) -> dict[str, Any]:
    # Without a stated register limit, ptxas spills a few values to fit one more block.
    limit = {} if torch.version.hip else {"maxnreg": 255}
    return {"num_warps": warps, "num_stages": 1, "enable_fp_fusion": True, **limit}


class TritonBackend(Backend):
    def describe(self) -> str:
        return f"Triton {triton.__version__}" + ", interpreted" * self.interpreted

    @property
    def interpreted(self) -> bool:
        return not isinstance(sweeps.trace, triton.JITFunction)

    def launch(self, kernel: Any, problem: Problem, *arguments: Any, **options: Any) -> None:
        if tracks := len(problem.gain):
            with torch.cuda.device_of(problem.gain):
                kernel[(tracks,)](*arguments, **options)

    def _sweep(self, kernel: Any, problem: Problem, *arguments: Any, **constants: Any) -> None:
        source = problem.source
        if isinstance(source, Dense):
            tensors, features, scale, scaling = [source.scores] * 2, 0, 1.0, 0
        else:
            tensors = [_aligned(source.q.contiguous()), _aligned(source.k.contiguous())]
            features, scale = source.q.shape[2], source.factor
            scaling = SCALINGS.index(source.scaling)
        self.launch(
            kernel,
            problem,
            *tensors,
            problem.gain.new_full((1,), scale),
            problem.gain,
            problem.skip,
            problem.lengths,
            problem.gain.shape[1],
            problem.band,
            scaling,
            *_steps(tensors, not features),
            *arguments,
            **constants,
            TILE=TILE,
            D=features,
            # A card without float64 tensor cores would spill with whole chunks.
            CHUNK=CHUNK // 2 if features and source.dtype == torch.float64 else CHUNK,
            PRECISION=self._precision(source.dtype == torch.float32 and allows_tf32()),
            # The interpreter multiplies bfloat16 wrongly.
            WIDEN=self.interpreted,
            # The reverse sweep holds more tiles than 128 threads have registers for. AMD's warps
            # are twice as wide.
            **_options(8 if kernel is sweeps.reverse_sweep and not torch.version.hip else 4),
        )

    @staticmethod
    def _precision(tf32: bool) -> str:
        """Of AMD's cards only gfx942 has TF32, so none is asked for it."""
        return "tf32" if tf32 and not torch.version.hip else "ieee"

    def log_sweep(self, problem: Problem) -> Forward:
        forward = Forward(problem.zeros(), problem.zeros(torch.int32))
        self._sweep(sweeps.log_sweep, problem, *forward)
        return forward

    def max_sweep(self, problem: Problem, forward: bool) -> Tensor:
        links = problem.zeros(torch.int32)
        self._sweep(sweeps.max_sweep, problem, problem.zeros(), links, FORWARD=forward)
        return links

    def reverse_sweep(
        self,
        problem: Problem,
        forward: Forward,
        stay: Tensor,
        *,
        seed: Tensor | None = None,
        partner: Tensor | None = None,
        surprise: bool = False,
    ) -> Reverse:
        source = problem.source
        node, onset, surprises = (problem.zeros() for _ in range(3))
        gradients = [] if seed is None else zeroed_gradients(source)
        sums = gradients or [problem.gain[None]]  # any pointer will do where none is written
        rounded = source.dtype.itemsize == 2 or (source.dtype == torch.float32 and allows_tf32())
        self._sweep(
            sweeps.reverse_sweep,
            problem,
            *forward,
            stay,
            problem.gain if seed is None else seed,
            torch.full_like(forward.reach, -1) if partner is None else partner,
            node,
            onset,
            surprises,
            sums[0],
            sums[-1],
            *_steps(sums, isinstance(source, Dense)),
            GRADIENTS=seed is not None,
            SUM_PRECISION=self._precision(rounded),
        )
        return Reverse(node, onset, surprises, [total.to(source.dtype) for total in gradients])

    def trace(self, problem: Problem, links: Tensor, start: Tensor, forward: bool) -> Tensor:
        visited = problem.zeros(torch.uint8)
        arguments = links, start, problem.lengths, visited, links.shape[1]
        self.launch(sweeps.trace, problem, *arguments, FORWARD=forward, **_options(1))
        return visited.view(torch.bool)
