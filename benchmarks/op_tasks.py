"""One query of the op, as we and as each baseline compute it."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from semicrf_kernels import NeuralSemiCRFInterval, SemiCRF
from semicrf_model.host.memory import keep_freed_memory

from .peak import at_peak
from .turns import by_turns, seconds, with_denormals_flushed
from .worker import Task
from .workloads import Factors, random_factors, reshaped

_THREAD_TURNS = 25


class Case(NamedTuple):
    """The defaults are the standard shape."""

    source: str = "fused"  # or "dense", through the drop-in class
    query: str = "loss"  # with backward; or "log_partition", "decode", "marginals", "entropy"
    activations: str = "small"  # "real", or a kind of `random_factors`
    tracks: int = 90
    frames: int = 691
    features: int = 256
    band: int | None = None
    dtype: str = "float32"
    threads: int = 2
    isa: str = ""  # of the CPU kernel; the widest by default
    backend: str | None = None

    @property
    def dense_bytes(self) -> int:
        return 4 * self.tracks * self.frames**2

    @property
    def scaling(self) -> str:
        return "none" if self.activations == "flat" else "linear"

    def __str__(self) -> str:
        changes = list(self._asdict().items())[3:]
        return " ".join(
            [*self[:3], *(f"{k}={v}" for k, v in changes if v != self._field_defaults[k])]
        )


def dense_inputs(factors: Factors, scaling: str) -> list[Tensor]:
    """Transkun's layout, filled a track at a time to spare memory."""
    tracks, frames, features = factors.q.shape
    frame = torch.arange(frames, device=factors.q.device)
    weight = ((frame[:, None] - frame).abs() if scaling == "linear" else 1) * features**-0.5
    score = factors.q.new_empty(tracks, frames, frames)
    for track, (q, k, diag) in enumerate(zip(*factors, strict=True)):
        score[track] = (k @ q.T * weight).diagonal_scatter(diag)
    return [score.permute(1, 2, 0).contiguous(), score.new_zeros(frames - 1, tracks)]


def _layer(case: Case, who: str) -> Callable[..., Any]:
    """From the input tensors to a SemiCRF, or to an object with Transkun's methods."""
    if who == "transkun":
        from . import peer

        if case.source == "dense":
            return peer.crf_module().NeuralSemiCRFInterval
        return lambda q, k, diag: peer.inner_product_crf(q, k, diag, case.scaling)
    backend = "reference" if who == "reference" else case.backend
    if case.source == "fused":
        options: Any = {"max_duration": case.band, "length_scaling": case.scaling}
        return lambda *factors: SemiCRF.from_inner_product(*factors, backend=backend, **options)
    if backend is None:
        return NeuralSemiCRFInterval
    return lambda score, skip: SemiCRF.from_scores(score.permute(2, 1, 0), skip.T, backend=backend)


def _query(case: Case, who: str, factors: Factors, intervals: Any) -> Task:
    inputs = list(factors) if case.source == "fused" else dense_inputs(factors, case.scaling)
    # Transkun's loop has no 16-bit mode, so it keeps float32.
    dtype = torch.float32 if who == "transkun" else getattr(torch, case.dtype)
    inputs = [tensor.to(dtype).detach().requires_grad_(case.query == "loss") for tensor in inputs]
    layer = _layer(case, who)

    def run() -> Any:
        crf = layer(*inputs)
        ours = isinstance(crf, SemiCRF)
        if case.query == "loss":
            log_prob = crf.log_prob(intervals) if ours else crf.logProb(intervals)
            return torch.autograd.grad(-log_prob.sum(), inputs)
        if case.query == "log_partition" and not ours:
            return crf.computeLogZ(noBackward=True)  # its quicker way when no gradient is wanted
        return getattr(crf, case.query)()

    return Task(run, sum(tensor.nbytes for tensor in inputs if tensor.requires_grad))


def build(case: Case, who: str, device: str, real: Path | None) -> Task:
    """`who` is "ours", "transkun", "reference" or "peak". `real` holds the real activations."""
    torch.set_num_threads(case.threads)
    if case.isa:
        os.environ["SEMICRF_CPU_ISA"] = case.isa
    if who == "peak":  # for as many operations as it takes to score every interval once
        return at_peak(case.frames**2 * case.features * case.tracks)
    small = Factors(*(x.to(device) for x in random_factors("small", 2, 100, case.features)))
    # Compiles the peer's TorchScript, or our GPU kernels.
    for _ in range(3 if who == "transkun" else 1):
        _query(case, who, small, [[(0, 1)]] * 2).run()
    if case.activations == "real":
        assert real is not None
        factors = reshaped(Factors(*torch.load(real, weights_only=True)), case.tracks, case.frames)
        intervals = SemiCRF.from_inner_product(*factors).decode().tolist()
    else:
        factors = random_factors(case.activations, case.tracks, case.frames, case.features)
        # About as many as in music: three for each track of a segment.
        intervals = [[(t, t + 20) for t in range(10, case.frames - 20, 230)]] * case.tracks
    return _query(case, who, Factors(*(tensor.to(device) for tensor in factors)), intervals)


def race(case: Case, sides: list[str], rounds: int, device: str, real: Path | None) -> Task:
    """The sides take turns in one process."""
    keep_freed_memory(large_blocks=True)  # in the round that warms up too
    calls = {who: build(case, who, device, real).run for who in sides}

    def run() -> dict[str, Any]:
        is_flushed = False
        for who, call in calls.items():  # a round to warm up
            if who != "transkun" or device != "cpu":
                call()
            else:
                # The flushed call comes second, and warm, so a doubt is settled for flushing.
                plain = seconds(call)
                is_flushed = seconds(with_denormals_flushed(call)) < plain
                calls[who] = with_denormals_flushed(call) if is_flushed else call
        return {"times": by_turns(calls, rounds, warm=0), "flushed": is_flushed}

    return Task(run)


def thread_scaling(case: Case, who: str, real: Path | None) -> Task:
    task = build(case, who, "cpu", real)

    def on(threads: int) -> None:
        torch.set_num_threads(threads)
        task.run()

    calls = {"ours": lambda: on(2), "yardstick": lambda: on(1)}
    return Task(lambda: {"times": by_turns(calls, _THREAD_TURNS)})
