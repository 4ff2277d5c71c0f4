"""AdaBelief with the paper's weight decay, schedule and clipping."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..network.position import PositionEmbedding
from .config import TrainingConfig

_FIRST_RATE, _LAST_RATE = 1 / 20, 1 / 40  # shares of the largest
_FIRST_NORM = 40.0
_BETA1, _BETA2, _EPS = 0.9, 0.999, 1e-8
_MOMENTS = "exp_avg", "exp_avg_var"  # their names in a checkpoint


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


class Optimiser:
    """Rectified AdaBelief (Zhuang et al., 2020). Each operation takes all parameters at once, which
    no library's does.
    """

    def __init__(self, network: nn.Module, config: TrainingConfig) -> None:
        self._config = config
        self._parameters = dict(network.named_parameters())
        spared = undecayed_names(network)
        self._decayed: list[Tensor] = [p for n, p in self._parameters.items() if n not in spared]
        self._moments = {
            kind: {name: torch.zeros_like(p) for name, p in self._parameters.items()}
            for kind in _MOMENTS
        }
        self._updates = 0
        self._norms = deque([_FIRST_NORM], maxlen=config.clip_history)

    @torch.no_grad()
    def step(self, step: int, loss: float | Tensor) -> Update:
        """Applies the gradients, if they and the loss are finite, and clears them."""
        limit = float(np.quantile(self._norms, self._config.clip_quantile))
        total = nn.utils.clip_grad_norm_(self._parameters.values(), limit)
        loss = torch.as_tensor(loss, dtype=total.dtype, device=total.device)
        norm, value = torch.stack([total, loss]).tolist()  # a step's only wait for the device
        rate = learning_rate(self._config, step)
        if applied := math.isfinite(norm + value):
            self._norms.append(norm)
            self._updates += 1
            self._move(rate)
        for parameter in self._parameters.values():
            parameter.grad = None
        return Update(applied, norm, limit, rate, value)

    def _move(self, rate: float) -> None:
        reached = {name: p.grad for name, p in self._parameters.items() if p.grad is not None}
        weights: list[Tensor] = [self._parameters[name] for name in reached]
        means, variances = ([self._moments[kind][name] for name in reached] for kind in _MOMENTS)
        gradients = list(reached.values())
        if self._decayed:
            torch._foreach_mul_(self._decayed, 1 - self._config.weight_decay * rate)
        torch._foreach_lerp_(means, gradients, 1 - _BETA1)
        torch._foreach_sub_(gradients, means)
        torch._foreach_mul_(variances, _BETA2)
        torch._foreach_addcmul_(variances, gradients, gradients, 1 - _BETA2)
        torch._foreach_add_(variances, _EPS)
        size, floor = _step_size(self._updates, self._config.first_steps == "paper")
        if floor is None:
            torch._foreach_add_(weights, means, alpha=-rate * size)
            return
        deviations = torch._foreach_sqrt(variances)
        torch._foreach_add_(deviations, floor)
        torch._foreach_addcdiv_(weights, means, deviations, -rate * size)

    def state(self) -> dict[str, Tensor]:
        """Every name holds a slash, which sets it apart from the weights in a checkpoint."""
        return {
            "optimiser/norms": torch.tensor(list(self._norms), dtype=torch.float64),
            "optimiser/updates": torch.tensor(self._updates),
            **{f"{kind}/{n}": x for kind in _MOMENTS for n, x in self._moments[kind].items()},
        }

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        self._norms.clear()
        self._norms.extend(tensors["optimiser/norms"].tolist())
        self._updates = int(tensors["optimiser/updates"])
        for key, tensor in tensors.items():
            kind, _, name = key.partition("/")
            if kind in _MOMENTS:
                self._moments[kind][name].copy_(tensor)


def _step_size(count: int, is_papers: bool) -> tuple[float, float | None]:
    """The rate's factor in update `count`, from 1, and what is added to the deviations.

    The second is None while too few gradients are known, and the mean alone makes the step.
    """
    first, second = 1 - _BETA1**count, 1 - _BETA2**count  # the moments' biases
    most = 2 / (1 - _BETA2) - 1
    known = most - 2 * count * _BETA2**count / second
    if known < (4 if is_papers else 5):
        return 1 if is_papers else 1 / first, None
    trust = (known - 4) / (most - 4) * (known - 2) / known * most / (most - 2)
    return math.sqrt(second * trust) / first, _EPS * (math.sqrt(second) if is_papers else 1)
