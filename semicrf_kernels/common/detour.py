"""Runs a query by the CPU kernel, for tensors on a device that has no working kernel of its own."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .dtypes import wide_dtype, without_autocast
from .registration import Function
from .selection import UseHostKernel, explain_if_fatal

_HOST = torch.device("cpu")


def run_query(
    query: Function,
    device: torch.device,
    inputs: Any,
    *arguments: Any,
    lighten: Function | None = None,
) -> Any:
    """`query(inputs, *arguments)`, on `device` or else on copies of its tensors on the CPU.

    `lighten` takes from the inputs what the query never reads, so that it is not copied.
    """
    try:
        with without_autocast(device):
            return query(inputs, *arguments)
    except UseHostKernel:
        pass
    except RuntimeError as error:
        explain_if_fatal(error)
        raise
    if lighten is not None:
        inputs = lighten(inputs)
    with without_autocast(_HOST):
        return on_host_copies(query, device, inputs, *arguments)


def on_host_copies(query: Function, device: torch.device, inputs: Any, *arguments: Any) -> Any:
    """The results go back to `device`, except for a state in float64 that it could not hold."""
    host_inputs = type(inputs)(*map(_to_host, inputs))._replace(backend="cpu")
    results = query(host_inputs, *map(_to_host, arguments))

    def back(result: Tensor | None) -> Tensor | None:
        if result is None or (result.dtype == torch.float64 and wide_dtype(device) != result.dtype):
            return result
        return result.to(device)

    moved = map(back, results)
    return list(moved) if isinstance(results, list) else tuple(moved)


def _to_host(value: Any) -> Any:
    return value.cpu() if isinstance(value, Tensor) else value
