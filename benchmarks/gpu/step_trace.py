"""The kernels that a training step would launch on a card, and the bytes that they would move.

The step runs on the device "meta", whose tensors have shapes but no values. Each operation counts
as one kernel, which reads its inputs and writes its outputs once. That device has no autocast and
no fused kernels, so `like_cuda` imitates both.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch
import torch._dynamo  # which a checkpoint would import while `like_cuda` has changed torch
from torch import Tensor
from torch.nn import functional
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.flop_counter import flop_registry

from semicrf_model.network.config import PRESETS
from semicrf_model.network.network import Network
from semicrf_model.network.recompute import Recompute
from semicrf_model.training.config import TrainingConfig
from semicrf_model.training.likelihood import NegativeLogLikelihood
from semicrf_model.training.optimiser import Optimiser
from semicrf_model.training.targets import Batch, Example, segment_targets

from ..workloads import RATE, SEGMENT_SECONDS
from .cards import EFFICIENCY, LAUNCH_SECONDS, Card

META = torch.device("meta")
SEGMENTS = 6
_NOTES = 160  # in a segment
_PRODUCT_EFFICIENCY = 0.65
_NO_KERNEL = "empty", "new_empty", "_unsafe_view", "detach", "lift_fresh", "sym_", "is_", "set_"
_GATHERS = "index_select", "index", "gather"  # they read no more than they write


class Kernel(NamedTuple):
    name: str
    bytes: int
    operations: int  # of a product
    itemsize: int

    def seconds(self, card: Card) -> float:
        """An estimate."""
        rate = _PRODUCT_EFFICIENCY * card.operations_a_second(self.itemsize)
        return max(self.bytes / card.memory / EFFICIENCY, self.operations / rate, LAUNCH_SECONDS)


def _touched_bytes(tensor: Tensor) -> int:
    """An expanded tensor, or windows that overlap, have fewer than their elements suggest."""
    if not tensor.numel():
        return 0
    axes = list(zip(tensor.shape, tensor.stride(), strict=True))
    distinct = math.prod(size for size, stride in axes if stride)
    extent = 1 + sum((size - 1) * stride for size, stride in axes)
    return min(distinct, extent) * tensor.itemsize


def _tensors(values: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(values) if isinstance(leaf, Tensor)]


class _Trace(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.kernels: list[Kernel] = []

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        name = function.overloadpacket.__name__
        if name == "_local_scalar_dense" and args[0].is_meta:
            return 0.0
        result = function(*args, **kwargs)
        inputs = _tensors((args, kwargs))
        outputs = _tensors(result)
        is_on_card = any(tensor.is_meta for tensor in inputs + outputs)
        if function.is_view or name.startswith(_NO_KERNEL) or not is_on_card:
            return result
        itemsize = (inputs + outputs)[0].itemsize
        if name in ("copy_", "zero_", "fill_"):
            inputs = inputs[1:]
        elif name.endswith("_like") or name.startswith("new_"):
            inputs = []
        elif name in _GATHERS:
            inputs = outputs
        count = flop_registry.get(function.overloadpacket)
        operations = count(*args, **kwargs, out_val=result) if count else 0
        moved = sum(map(_touched_bytes, inputs + outputs))
        self.kernels.append(Kernel(name, moved, operations, itemsize))
        return result


class _FusedRmsNorm(torch.autograd.Function):
    """Moves what CUDA's kernels move: two tensors forward, and three backward."""

    @staticmethod
    def forward(ctx: Any, x: Tensor) -> Tensor:
        ctx.save_for_backward(x)
        return x.neg()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient * ctx.saved_tensors[0]


def _attention(query: Tensor, key: Tensor, value: Tensor, *rest: Any, **options: Any) -> Tensor:
    """CUDA's fused kernels take four dimensions, and no other number."""
    if query.dim() != 4:
        return torch._C._nn.scaled_dot_product_attention(query, key, value, *rest, **options)
    fused = torch.ops.aten._scaled_dot_product_efficient_attention
    return fused(query, key, value, None, torch.is_grad_enabled())[0]


def _group_norm(x: Tensor, *arguments: Any) -> Tensor:
    return torch.group_norm(x.contiguous(), *arguments)  # CUDA's takes no other layout


@contextmanager
def like_cuda(dtype: torch.dtype) -> Iterator[None]:
    """CUDA's autocast to `dtype`, for the operations that matter here, and its fused kernels."""
    dtypes = [dtype]  # float32 stands for no autocast
    generator = torch.Generator()

    @contextmanager
    def autocast(device_type: str, dtype: Any = None, enabled: bool = True) -> Iterator[None]:
        dtypes.append((dtype or dtypes[0]) if enabled else torch.float32)
        try:
            yield
        finally:
            dtypes.pop()

    def casting(step: Callable[..., Tensor], is_wide: bool = False) -> Callable[..., Tensor]:
        def cast_step(*arguments: Any, **options: Any) -> Tensor:
            if dtypes[-1] != torch.float32:
                wanted = torch.float32 if is_wide else dtypes[-1]
                both = tree_map_only(Tensor, lambda x: x.to(wanted), (arguments, options))
                arguments, options = both
            return step(*arguments, **options)

        return cast_step

    replacements = {
        "torch.autocast": autocast,
        "torch.is_autocast_enabled": lambda kind="": kind == "meta" and dtypes[-1].itemsize == 2,
        "torch.get_autocast_dtype": lambda kind: dtypes[-1],
        "torch.Generator": lambda device: generator,
        "torch.nn.functional.linear": casting(functional.linear),
        "torch.nn.functional.conv2d": casting(functional.conv2d),
        "torch.nn.functional.group_norm": casting(_group_norm, is_wide=True),
        "torch.nn.functional.rms_norm": casting(lambda x, *_, **__: _FusedRmsNorm.apply(x), True),
    }
    with ExitStack() as stack:
        for name, replacement in replacements.items():
            stack.enter_context(mock.patch(name, replacement))
        attention = casting(_attention)
        stack.enter_context(
            mock.patch.object(functional, "scaled_dot_product_attention", attention)
        )
        yield


def _events() -> np.ndarray:
    onsets = np.linspace(0, SEGMENT_SECONDS - 1, _NOTES)
    pitches = 21 + np.arange(_NOTES) % 80
    return np.stack([onsets, onsets + 0.05, pitches, np.full(_NOTES, 64)], 1)


def our_step(dtype: torch.dtype, level: Recompute = Recompute.CHEAP) -> list[Kernel]:
    """Forward, backward and the optimiser. The semi-CRF counts as one kernel each way."""
    config = PRESETS["released"]
    network = Network(config).to(META)
    network.recompute = level
    objective = NegativeLogLikelihood(network).train()
    optimiser = Optimiser(network, TrainingConfig())
    audio = torch.zeros(2, SEGMENT_SECONDS * RATE)
    targets = segment_targets(_events(), 0, SEGMENT_SECONDS, config)
    batch = Batch.of([Example(audio, *targets, seed=n) for n in range(SEGMENTS)]).to(META)
    with like_cuda(dtype), _Trace() as trace:
        loss = objective(batch)
        loss.backward()
        optimiser.start(0, loss.detach())
    return trace.kernels


def their_step() -> list[Kernel]:
    """Transkun's forward and backward, in float32."""
    from .. import peer

    model = peer.load_model().to(META).train()
    notes = peer.notes(_events(), SEGMENT_SECONDS)
    audio = torch.zeros(SEGMENTS, SEGMENT_SECONDS * RATE, 2, device=META)
    unchecked = mock.patch.object(torch.distributions.Distribution, "_validate_args", False)
    with like_cuda(torch.float32), unchecked, _Trace() as trace:
        model.log_prob(audio, [notes] * SEGMENTS).sum().backward()
    return trace.kernels


def row(name: str, kernels: list[Kernel], cards: tuple[Card, ...]) -> list[str]:
    moved = sum(kernel.bytes for kernel in kernels)
    in_products = sum(kernel.bytes for kernel in kernels if kernel.operations)
    times = [f"{1000 * sum(kernel.seconds(card) for kernel in kernels):.0f}" for card in cards]
    return [name, f"{len(kernels):,}", f"{moved / 1e9:.0f}", f"{in_products / 1e9:.0f}", *times]
