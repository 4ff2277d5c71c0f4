"""AdaBelief with the paper's weight decay, schedule and clipping."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..network.position import PositionEmbedding
from .config import TrainingConfig

# Shares of the largest learning rate.
_FIRST_RATE = 1 / 20
_LAST_RATE = 1 / 40
_FIRST_NORM = 40.0
_BETA1 = 0.9
_BETA2 = 0.999
_EPS = 1e-8
_CLIP_EPS = 1e-6  # that of torch's clip_grad_norm_
_MOMENTS = "exp_avg", "exp_avg_var"  # their names in a checkpoint
# In float16 the loss is scaled, so that small gradients do not become zero.
_FIRST_SCALE = 64.0
_SCALE_GROWTH = 2 ** (1 / 200)  # in each finite step; any other step halves the scale


def _half_cosine(progress: float) -> float:
    return (1 + math.cos(math.pi * progress)) / 2


def learning_rate(config: TrainingConfig, step: int) -> float:
    """A warm-up, then half a cosine. Steps count from 0."""
    peak = config.warm_up * (config.steps - 1)
    if step < peak:
        rise = step if config.warm_up_shape == "linear" else peak * _half_cosine(1 - step / peak)
        return config.learning_rate * (_FIRST_RATE + (1 - _FIRST_RATE) * rise / peak)
    height = _half_cosine((step - peak) / max(config.steps - 1 - peak, 1))
    return config.learning_rate * (_LAST_RATE + (1 - _LAST_RATE) * height)


def undecayed_names(network: nn.Module) -> set[str]:
    """Biases, norms and position embeddings."""
    names = {name for name, _ in network.named_parameters() if name.endswith("bias")}
    for prefix, module in network.named_modules():
        if isinstance(module, nn.GroupNorm | PositionEmbedding):
            names |= {name for name, _ in module.named_parameters(prefix)}
    return names


class Update(NamedTuple):
    applied: bool  # false if the loss or the gradient was not finite
    norm: float  # of the gradient, before clipping
    limit: float
    rate: float
    loss: float = math.nan
    extras: tuple[float, ...] = ()  # what was passed to `start`


class _Reading:
    """Numbers on their way from the device. Waiting for them does not wait for later work."""

    def __init__(self, values: Tensor) -> None:
        self.is_deferred = not values.is_cpu
        self._arrival = None
        if values.is_cuda:
            stream = torch.cuda.current_stream(values.device)
            values = values.to("cpu", non_blocking=True)
            self._arrival = stream.record_event()
        self._values = values

    def tolist(self) -> list[float]:
        if self._arrival is not None:
            self._arrival.synchronize()
        return self._values.tolist()


class _Started(NamedTuple):
    limit: float
    rate: float
    reading: _Reading  # of the gradient's norm, the loss and any extras


class Optimiser:
    """Rectified AdaBelief (Zhuang et al., 2020), in few operations and with no wait for the device.

    No library's has either. The gradient and the moments are each one vector.
    """

    def __init__(self, network: nn.Module, config: TrainingConfig) -> None:
        self._config = config
        self._parameters = dict(network.named_parameters())
        spared = undecayed_names(network)
        self._decayed: list[Tensor] = [p for n, p in self._parameters.items() if n not in spared]
        size = sum(parameter.numel() for parameter in network.parameters())
        self._gradient = next(network.parameters()).new_zeros(size)
        self._gradients = self._by_name(self._gradient)
        self._moments = {kind: torch.zeros_like(self._gradient) for kind in _MOMENTS}
        self._updates = 0
        self._norms = deque([_FIRST_NORM], maxlen=config.clip_history)
        self._started: _Started | None = None
        self._scale: Tensor | None = None
        if config.precision == "float16":
            self._scale = self._gradient.new_full((), _FIRST_SCALE)

    def scaled(self, loss: Tensor) -> Tensor:
        """What backward starts from. `start` takes the scale off again."""
        return loss if self._scale is None else loss * self._scale

    def _by_name(self, vector: Tensor) -> dict[str, Tensor]:
        """Views of a vector, shaped as the parameters."""
        pieces = vector.split([parameter.numel() for parameter in self._parameters.values()])
        named = zip(self._parameters.items(), pieces, strict=True)
        return {name: piece.view(parameter.shape) for (name, parameter), piece in named}

    def step(self, step: int, loss: float | Tensor) -> Update:
        """`start` and `finish` at once."""
        self.start(step, loss)
        return self.finish()

    @torch.no_grad()
    def start(self, step: int, loss: float | Tensor, extras: Sequence[Tensor] = ()) -> None:
        """Applies the gradients, if they and the loss are finite, and clears them.

        The device decides that by itself. The step before has to be finished. `extras` are
        further numbers on the device, which `finish` reads along with the loss.
        """
        assert self._started is None
        limit = float(np.quantile(self._norms, self._config.clip_quantile))
        rate = learning_rate(self._config, step)
        norm = self._collect_gradient()
        loss = torch.as_tensor(loss, dtype=norm.dtype, device=norm.device)
        is_finite = (norm + loss).isfinite()
        self._gradient.mul_((limit / (norm + _CLIP_EPS)).clamp(max=1))
        self._gradient.masked_fill_(~is_finite, 0)
        if self._scale is not None:
            self._scale.mul_(torch.where(is_finite, _SCALE_GROWTH, 0.5))
        self._move(rate, is_finite.to(norm.dtype))
        self._started = _Started(limit, rate, _Reading(torch.stack([norm, loss, *extras])))

    @property
    def is_started(self) -> bool:
        return self._started is not None

    @property
    def would_wait(self) -> bool:
        """Whether `finish` is better called once the device has other work."""
        return self._started is not None and self._started.reading.is_deferred

    def finish(self) -> Update:
        """Reads what the step that was started has done."""
        assert self._started is not None
        limit, rate, reading = self._started
        self._started = None
        norm, loss, *extras = reading.tolist()
        applied = math.isfinite(norm + loss)
        if applied:
            self._norms.append(norm)
            self._updates += 1
        return Update(applied, norm, limit, rate, loss, tuple(extras))

    def _collect_gradient(self) -> Tensor:
        """Moves the parameters' gradients into the vector, and returns its norm."""
        reached = {name: p.grad for name, p in self._parameters.items() if p.grad is not None}
        gradients = list(reached.values())
        if self._scale is not None:
            torch._foreach_div_(gradients, self._scale)
        self._gradient.zero_()
        torch._foreach_copy_([self._gradients[name] for name in reached], gradients)
        for parameter in self._parameters.values():
            parameter.grad = None
        return nn.utils.get_total_norm(gradients)

    def _move(self, rate: float, taken: Tensor) -> None:
        """`taken` is 1, or 0 to leave the weights and the moments as they are."""
        mean, variance = self._moments.values()
        mean.lerp_(self._gradient, taken * (1 - _BETA1))
        surprise = self._gradient.sub_(mean).square_()
        variance.lerp_(surprise, taken * (1 - _BETA2)).add_(taken * _EPS)
        size, floor = _step_size(self._updates + 1, self._config.first_steps == "paper")
        change = self._gradient  # its memory is free now
        if floor is None:
            change.copy_(mean)
        else:
            deviation = torch.sqrt(variance, out=change).add_(floor)
            torch.div(mean, deviation, out=change)
        change.mul_(taken * (-rate * size))
        if self._decayed:
            torch._foreach_mul_(self._decayed, 1 - taken * (self._config.weight_decay * rate))
        weights: list[Tensor] = list(self._parameters.values())
        torch._foreach_add_(weights, list(self._gradients.values()))

    def state(self) -> dict[str, Tensor]:
        """Every name holds a slash, which sets it apart from the weights in a checkpoint."""
        scale = {} if self._scale is None else {"optimiser/scale": self._scale}
        return {
            **scale,
            "optimiser/norms": torch.tensor(list(self._norms), dtype=torch.float64),
            "optimiser/updates": torch.tensor(self._updates),
            **self._named_moments(),
        }

    def _named_moments(self) -> dict[str, Tensor]:
        return {
            f"{kind}/{name}": moment
            for kind, vector in self._moments.items()
            for name, moment in self._by_name(vector).items()
        }

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        self._norms.clear()
        self._norms.extend(tensors["optimiser/norms"].tolist())
        self._updates = int(tensors["optimiser/updates"])
        if self._scale is not None:
            self._scale.copy_(tensors["optimiser/scale"])
        for key, moment in self._named_moments().items():
            if key in tensors:  # early releases stored none before the first update
                moment.copy_(tensors[key])


def _step_size(count: int, is_papers: bool) -> tuple[float, float | None]:
    """The rate's factor in update `count`, from 1, and what is added to the deviations.

    The second is None while too few gradients are known, and the mean alone makes the step.
    """
    # The biases of the two moments.
    first = 1 - _BETA1**count
    second = 1 - _BETA2**count
    most = 2 / (1 - _BETA2) - 1
    known = most - 2 * count * _BETA2**count / second
    if known < (4 if is_papers else 5):
        return 1 if is_papers else 1 / first, None
    trust = (known - 4) / (most - 4) * (known - 2) / known * most / (most - 2)
    return math.sqrt(second * trust) / first, _EPS * (math.sqrt(second) if is_papers else 1)
