"""AdaBelief with the paper's weight decay, schedule and clipping."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from pytorch_optimizer import AdaBelief
from torch import Tensor, nn

from ..network.position import PositionEmbedding
from .config import TrainingConfig

_FIRST_RATE, _LAST_RATE = 1 / 20, 1 / 40  # shares of the largest
_FIRST_NORM = 40.0


def learning_rate(config: TrainingConfig, step: int) -> float:
    """A linear warm-up, then half a cosine. Steps count from 0."""
    peak = config.warm_up * (config.steps - 1)
    if step < peak:
        return config.learning_rate * (_FIRST_RATE + (1 - _FIRST_RATE) * step / peak)
    progress = (step - peak) / max(config.steps - 1 - peak, 1)
    height = (1 + math.cos(math.pi * progress)) / 2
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


class Optimiser:
    def __init__(self, network: nn.Module, config: TrainingConfig) -> None:
        self._config = config
        self._parameters = dict(network.named_parameters())
        spared = undecayed_names(network)
        groups = [
            {
                "params": [p for name, p in self._parameters.items() if (name in spared) == spare],
                "weight_decay": 0.0 if spare else config.weight_decay,
            }
            for spare in (False, True)
        ]
        self._inner = AdaBelief(groups, weight_decouple=True, rectify=True, eps=1e-8)
        self._norms = deque([_FIRST_NORM], maxlen=config.clip_history)

    def step(self, step: int, loss: float) -> Update:
        """Applies the gradients, if they and the loss are finite, and clears them."""
        limit = float(np.quantile(self._norms, self._config.clip_quantile))
        norm = float(nn.utils.clip_grad_norm_(self._parameters.values(), limit))
        update = Update(math.isfinite(norm + loss), norm, limit, learning_rate(self._config, step))
        if update.applied:
            self._norms.append(norm)
            for group in self._inner.param_groups:
                group["lr"] = update.rate
            self._inner.step()
        self._inner.zero_grad()
        return update

    def state(self) -> dict[str, Tensor]:
        """Every name holds a slash, which sets it apart from the weights in a checkpoint."""
        tensors = {
            "optimiser/norms": torch.tensor(list(self._norms), dtype=torch.float64),
            "optimiser/updates": torch.tensor(self._inner.param_groups[0].get("step", 0)),
        }
        for name, parameter in self._parameters.items():
            for kind, moment in self._inner.state.get(parameter, {}).items():
                tensors[f"{kind}/{name}"] = moment
        return tensors

    def restore(self, tensors: Mapping[str, Tensor]) -> None:
        self._norms.clear()
        self._norms.extend(tensors["optimiser/norms"].tolist())
        for group in self._inner.param_groups:
            group["step"] = int(tensors["optimiser/updates"])
        for key, tensor in tensors.items():
            kind, _, name = key.partition("/")
            if name in self._parameters:
                parameter = self._parameters[name]
                self._inner.state[parameter][kind] = tensor.to(parameter.device, copy=True)
