"""Every use that this package makes of a name that is private to torch.

Each name is looked up once, here. If a release of torch lacks one, the import still works, and a
warning says what is lost.
"""

from __future__ import annotations

import ctypes
import functools
import json
import pkgutil
import sys
import warnings
from collections.abc import Callable, Collection, Sequence
from typing import Any

import torch
from torch import Tensor

from .system import TORCH_LIBRARY

_PYTREE = "torch.utils._pytree"
_NO_PYTREES = (
    "torch.export, torch.func and DDP's static_graph and find_unused_parameters cannot see into "
    "SemiCRF or Intervals, so a module should return its loss"
)


def _warn(name: str, consequence: str) -> None:
    message = f"torch {torch.__version__} lacks {name}, which semicrf_kernels uses: {consequence}"
    warnings.warn(message, RuntimeWarning, stacklevel=3)


def _find(name: str, consequence: str) -> Any:
    """What "module:attribute" names, or None."""
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError):
        _warn(name.replace(":", "."), consequence)
        return None


def _never() -> bool:
    return False


def _always(tensor: Tensor) -> bool:
    return True


# Whether a transform of torch.func is running.
transforms_active: Callable[[], bool] = (
    _find("torch._C:_are_functorch_transforms_active", "torch.func cannot transform it") or _never
)

# Whether a subclass, a wrapper or a mode decides what operations on this tensor do.
needs_dispatcher: Callable[[Tensor], bool] = (
    _find("torch._C:_dispatch_isTensorSubclassLike", "small calls are slower") or _always
)

_register_node = _find(f"{_PYTREE}:register_pytree_node", _NO_PYTREES)
_attribute_key = _find(f"{_PYTREE}:GetAttrKey", _NO_PYTREES)
_register_named_tuple = _find(
    f"{_PYTREE}:_register_namedtuple", "an exported program that returns Marginals cannot be saved"
)
_collate_functions = _find(
    "torch.utils.data._utils.collate:default_collate_fn_map",
    "a DataLoader needs a collate_fn for Intervals",
)


def has_hooks(module: torch.nn.Module) -> bool:
    """Whether a call of the module runs hooks of its own. If torch does not tell, it may."""
    kinds = "_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks"
    return any(getattr(module, kind, True) for kind in kinds)


def compiler_is_imported() -> bool:
    return "torch._dynamo" in sys.modules


def mark_constant(function: Callable[..., Any]) -> None:
    """As `torch.compiler.assume_constant_result`, which would import the compiler."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]


@functools.cache
def parallel_for() -> int | None:
    """The address of `torch_parallel_for`, the entry to torch's own pool of threads."""
    try:
        function = ctypes.CDLL(TORCH_LIBRARY or torch._C.__file__).torch_parallel_for
    except (OSError, AttributeError):
        _warn("torch_parallel_for", "its CPU kernel runs on one thread")
        return None
    return ctypes.cast(function, ctypes.c_void_p).value


def _load_context(text: str) -> Any:
    context = json.loads(text)
    return tuple(context) if isinstance(context, list) else context


def register_pytree(
    kind: type,
    name: str,
    take_apart: Callable[[Any], tuple[dict[str, Any], Any]],
    rebuild: Callable[[Any, Any], Any],
    dump_context: Callable[[Any], str] = json.dumps,
    load_context: Callable[[str], Any] = _load_context,
) -> None:
    """Makes `kind` a pytree, which exported programs store under `name`.

    Args:
        take_apart: gives an object's children, by the names of their attributes, and its context.
        rebuild: makes the object from its children and its context.
        dump_context, load_context: by default, for a number or a flat tuple that JSON can hold.
    """
    if _register_node is None or _attribute_key is None:
        return

    def flatten(node: Any) -> tuple[list[Any], Any]:
        children, context = take_apart(node)
        return list(children.values()), context

    def flatten_with_keys(node: Any) -> tuple[list[Any], Any]:
        children, context = take_apart(node)
        return [(_attribute_key(key), child) for key, child in children.items()], context

    _register_node(
        kind,
        flatten,
        rebuild,
        serialized_type_name=name,
        flatten_with_keys_fn=flatten_with_keys,
        to_dumpable_context=dump_context,
        from_dumpable_context=load_context,
    )


def register_named_tuple(kind: type, name: str) -> None:
    """A named tuple is a pytree already, but an exported program needs a name to store it under."""
    if _register_named_tuple is not None:
        _register_named_tuple(kind, serialized_type_name=name)


def register_collation(kind: type, collate: Callable[[Sequence[Any]], Any]) -> None:
    """Teaches `default_collate`, and so a DataLoader, to make a batch of `kind`."""
    if _collate_functions is not None:
        _collate_functions[kind] = lambda batch, collate_fn_map=None: collate(batch)


def accept_earlier_signature(
    name: str,
    new_arguments: Collection[str],
    is_earlier: Callable[[Sequence[Any]], bool],
    call_earlier: Callable[..., Any],
) -> None:
    """Lets `torch.export.load` open programs that call an operator without `new_arguments`.

    The loader passes over an argument that has a default, so the operator's schema gets defaults,
    in Python alone. A call for whose arguments `is_earlier` holds then goes to `call_earlier`.
    """
    operator = getattr(torch.ops.semicrf, name).default
    try:
        call_current = operator._op
        schema = str(operator._schema)
        parse_schema = torch._C.parse_schema
    except AttributeError:
        _warn("OpOverload._op", "programs that its first release exported cannot be loaded")
        return

    def call(*arguments: Any, **keywords: Any) -> Any:
        if is_earlier(arguments):
            return call_earlier(*arguments)
        return call_current(*arguments, **keywords)

    operator._op = call
    operator._schema = parse_schema(_with_defaults(schema, new_arguments))


def _with_defaults(schema: str, names: Collection[str]) -> str:
    """Gives a default to the first argument of these names, and to every later one."""
    name, _, rest = schema.partition("(")
    parameters, _, results = rest.partition(")")
    written = []
    has_default = False
    for parameter in parameters.split(", "):
        kind, argument = parameter.split()
        has_default |= argument in names
        default = {"str": '""', "bool": "False"}.get(kind, "None")
        written.append(f"{parameter}={default}" if has_default else parameter)
    return f"{name}({', '.join(written)}){results}"
