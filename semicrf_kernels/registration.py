"""Registers Python functions as `semicrf::` operators.

`torch.library.custom_op` would do, but its first call imports torch's compiler and Triton, which
takes seconds and 160 MB in programs that never compile anything.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import torch

Function = Callable[..., Any]

_LIBRARY = torch.library.Library("semicrf", "FRAGMENT")


def _refuse(ctx: Any, *_: Any) -> None:
    raise RuntimeError("SemiCRF has no second derivative, and no gradient of its posterior queries")


def register(
    schema: str,
    function: Function,
    fake: Function,
    backward: Function = _refuse,
    save: Function | None = None,
) -> Any:
    """Returns the operator. `fake` makes empty results; `save` fills the context of `backward`."""
    name = schema.partition("(")[0]
    untraced = None

    def kernel(*arguments: Any) -> Any:
        nonlocal untraced
        if untraced is None and "torch._dynamo" in sys.modules:
            untraced = torch.compiler.disable(function)
        return (untraced or function)(*arguments)

    _LIBRARY.define(schema, tags=[torch.Tag.pt2_compliant_tag])
    _LIBRARY.impl(name, kernel, "CompositeExplicitAutograd")
    operator = getattr(torch.ops.semicrf, name).default
    torch.library.register_fake(operator, fake, lib=_LIBRARY)
    torch.library.register_autograd(operator, backward, setup_context=save, lib=_LIBRARY)
    return operator
