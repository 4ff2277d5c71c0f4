"""The encoder's layers alone, forward, for us and for OpenVINO."""

from __future__ import annotations

from typing import Any

import torch
from torch import nn

from semicrf_model.host.devices import autocast
from semicrf_model.host.memory import keep_freed_memory
from semicrf_model.weights.loading import load_network

from .peak import at_peak, count_operations
from .worker import Task

_TOKENS = 1, 89, 149, 256  # of one 16 s segment


def encoder(who: str) -> Task:
    """`who` is "openvino", "float32", "int16", or "peak" and a precision."""
    keep_freed_memory(large_blocks=True)
    layers = nn.Sequential(*load_network().layers).requires_grad_(False).eval()
    tokens = torch.randn(_TOKENS, generator=torch.Generator().manual_seed(0))
    if who.startswith("peak"):
        return at_peak(count_operations(lambda: layers(tokens)), who.split()[1])
    if who == "openvino":
        compiled = _with_openvino(layers, tokens)
        return Task(lambda: compiled(tokens.numpy(), share_inputs=True, share_outputs=True))

    def run() -> None:
        with autocast(tokens.device, who):
            layers(tokens)

    return Task(run)


def _with_openvino(layers: nn.Module, tokens: torch.Tensor) -> Any:
    import openvino

    model = openvino.convert_model(layers, example_input=tokens, input=list(tokens.shape))
    settings = {"INFERENCE_PRECISION_HINT": "f32", "INFERENCE_NUM_THREADS": torch.get_num_threads()}
    compiled = openvino.compile_model(model, "CPU", settings)
    found = torch.from_numpy(compiled(tokens.numpy())[0])
    expected = layers(tokens)
    if (found - expected).norm() > 1e-3 * expected.norm():
        raise RuntimeError("OpenVINO computes another function than the encoder's")
    return compiled
