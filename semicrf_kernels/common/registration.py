"""Registers Python functions as `semicrf::` operators, for autograd, torch.func and the compiler.

`torch.library.custom_op` would do, but its first call imports torch's compiler and Triton, which
takes seconds and 160 MB in programs that never compile anything.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from .torch_internals import compiler_is_imported, needs_dispatcher, transforms_active

Function = Callable[..., Any]

_LIBRARY = torch.library.Library("semicrf", "FRAGMENT")
# Arguments of rows (track or item, onset, offset, ...). All others have the tracks first.
_PATHS = "path", "candidates", "tiling"


def values_are_hidden() -> bool:
    """Whether Python must not look into tensors, which the operators then check instead."""
    return torch.compiler.is_compiling() or transforms_active()


def refuse_tangents(name: str, arguments: Iterable[Any]) -> None:
    """torch would give a registered operator the tangent 0, without a word."""
    if torch.compiler.is_compiling():
        return
    if any(isinstance(x, Tensor) and unpack_dual(x).tangent is not None for x in arguments):
        raise NotImplementedError(f"{name} has no forward-mode derivative; use backward")


def _refuse(ctx: Any, *_: Any) -> None:
    raise RuntimeError("the semi-CRF has no second derivative")


def _save_nothing(ctx: Any, inputs: Any, output: Any) -> None:
    pass


def are_plain(tensors: list[Tensor]) -> bool:
    """Whether they are what their memory holds, and no tracer or mode is watching."""
    if torch.jit.is_tracing():
        return False
    return not any(x.is_neg() or needs_dispatcher(x) for x in tensors)


def _without_none(function: Function) -> Function:
    def filled(*arguments: Any) -> Any:
        results = function(*arguments)
        given = next(x for x in results if x is not None)
        tensors = [given.new_empty(0) if x is None else x for x in results]
        return tensors if isinstance(results, list) else tuple(tensors)

    return filled


def _autograd_function(name: str, **methods: Function) -> Any:
    return type(name, (torch.autograd.Function,), {k: staticmethod(f) for k, f in methods.items()})


def register(
    schema: str,
    function: Function,
    fake: Function,
    backward: Function = _refuse,
    save: Function = _save_nothing,
) -> Function:
    """Returns a call of the operator, whose results are a sequence of tensors.

    `fake` makes empty results, and `save` fills the context of `backward`. A result of None may
    arrive as an empty tensor, since the dispatcher takes no None.
    """
    name, _, rest = schema.partition("(")
    parameters = rest.partition(")")[0].split(", ")
    names = [parameter.split()[-1] for parameter in parameters]
    untraced = None

    def kernel(*arguments: Any) -> Any:
        nonlocal untraced
        if untraced is None and compiler_is_imported():
            untraced = torch.compiler.disable(function)
        return (untraced or function)(*arguments)

    _LIBRARY.define(schema, tags=[torch.Tag.pt2_compliant_tag])
    _LIBRARY.impl(name, _without_none(kernel), "CompositeExplicitAutograd")
    operator = getattr(torch.ops.semicrf, name).default
    torch.library.register_fake(operator, _without_none(fake), lib=_LIBRARY)
    torch.library.register_autograd(operator, backward, setup_context=save, lib=_LIBRARY)

    def call(*arguments: Any) -> Any:
        if torch.compiler.is_compiling():
            return operator(*arguments)
        if transforms_active():  # torch.func cannot use an operator's own autograd
            return transformable.apply(*arguments)
        tensors = [x for x in arguments if isinstance(x, Tensor)]
        if not are_plain(tensors):
            return operator(*arguments)
        # The dispatcher's round trips through Python would take a third of a small call.
        if torch.is_grad_enabled() and any(x.requires_grad for x in tensors):
            return direct.apply(*arguments)
        return kernel(*arguments)

    def forward(ctx: Any, *arguments: Any) -> Any:
        results = tuple(kernel(*arguments))
        save(ctx, arguments, results)
        return results

    def vmap(info: Any, dims: tuple[Any, ...], *arguments: Any) -> Any:
        return _fold(_without_none(call), names, info.batch_size, dims, arguments)

    direct = _autograd_function(name, forward=forward, backward=backward)
    transformable = _autograd_function(
        name,
        forward=lambda *arguments: tuple(operator(*arguments)),
        setup_context=save,
        backward=backward,
        vmap=vmap,
    )
    torch.library.register_vmap(operator, vmap, lib=_LIBRARY)
    return call


def register_composite(schema: str, function: Function) -> None:
    """Registers an operator that only calls others, and so needs no fake and no backward."""
    _LIBRARY.define(schema)
    _LIBRARY.impl(schema.partition("(")[0], function, "CompositeImplicitAutograd")


def _fold(
    call: Function, names: list[str], batch: int, dims: tuple[Any, ...], arguments: tuple[Any, ...]
) -> tuple[Any, Any]:
    """One call for a whole vmap, whose batch becomes further tracks."""
    stacked = {
        name: value.expand(batch, *value.shape) if dim is None else value.movedim(dim, 0)
        for name, dim, value in zip(names, dims, arguments, strict=True)
        if isinstance(value, Tensor)
    }
    tracks = next(value.shape[1] for name, value in stacked.items() if name not in _PATHS)
    folded = dict(zip(names, arguments, strict=True))
    for name, value in stacked.items():
        if name in _PATHS:
            track, *others = value.unbind(1)
            track = track + tracks * torch.arange(batch, device=value.device)[:, None]
            folded[name] = torch.stack([track, *others]).flatten(1)
        else:
            folded[name] = value.flatten(0, 1)
    results = call(*folded.values())
    results = type(results)(x.unflatten(0, (batch, len(x) // max(batch, 1))) for x in results)
    return results, type(results)(0 for _ in results)
