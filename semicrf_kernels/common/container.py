"""What lets torch find, replace, batch and store the tensors of a distribution.

torch has two ways to walk a module's inputs and outputs. DDP's search for unused parameters and
FSDP look into dataclasses; DDP's static graph, `torch.func` and `torch.export` look into pytrees.
A tensor that they miss gets no hook, and its gradient is then not averaged over the processes.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Self, TypeVar

import torch
from torch import Tensor

from .torch_internals import register_pytree

_VERSION = 1  # of what `torch.save` stores
_INFERRED = -1  # a leading dimension that follows from the number of tracks

Inputs = TypeVar("Inputs", bound=Any)  # a named tuple of tensors, and then of options


@dataclass(eq=False, repr=False)
class Container(Generic[Inputs]):
    """The base of `SemiCRF` and `SegmentCRF`. Each subclass is a pytree of its tensors.

    Attributes:
        inputs: the tensors and options, as the operators take them. Their layout is private.
        shape: the leading dimensions.
    """

    inputs: Inputs
    shape: torch.Size

    _exported_name: ClassVar[str]  # exported programs store it, so it must never change
    _input_type: ClassVar[Any]
    _tensor_fields: ClassVar[tuple[str, ...]]  # its first fields

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A user's subclass does not inherit the name, since two pytrees cannot share one.
        name = vars(cls).get("_exported_name", f"{cls.__module__}.{cls.__qualname__}")
        register_pytree(cls, name, cls._take_apart, cls._rebuild)

    @property
    def _tensors(self) -> dict[str, Tensor]:
        """The very tensors that queries read, since FSDP hangs its hooks on them."""
        fields = zip(self._tensor_fields, self.inputs, strict=False)
        return {name: tensor for name, tensor in fields if tensor is not None}

    @property
    def _extras(self) -> dict[str, Any]:
        """The attributes that a user has added."""
        own = "inputs", "shape"
        return {name: value for name, value in vars(self).items() if name not in own}

    def _take_apart(self) -> tuple[dict[str, Any], tuple[Any, ...]]:
        return {"_tensors": self._tensors, "_extras": self._extras}, self._context()

    def _context(self) -> tuple[Any, ...]:
        """The options and the shape. It leaves out the batch's size, so that this may vary."""
        options = self.inputs[len(self._tensor_fields) :]
        inner = [int(size) for size in self.shape[1:]]
        if self.shape and 0 not in inner:
            return *options, _INFERRED, *inner
        return *options, *self.shape

    @classmethod
    def _rebuild(cls, children: Sequence[dict[str, Any]], context: Sequence[Any]) -> Self:
        """The leaves need not be tensors: a pytree may be mapped to anything."""
        given, extras = children
        names = cls._input_type._fields[len(cls._tensor_fields) :]
        options = dict(zip(names, context, strict=False))
        shape = list(context[len(names) :])
        first = next(iter(given.values()), None)
        if _INFERRED in shape and isinstance(first, Tensor) and first.dim() > 0:
            shape[0] = first.shape[0] // math.prod(shape[1:])
        return cls._assemble(cls._input_type(**given, **options), shape, extras)

    @classmethod
    def _assemble(cls, inputs: Inputs, shape: Sequence[int], extras: dict[str, Any]) -> Self:
        """Without the constructor, whose arguments a subclass may have changed."""
        container = object.__new__(cls)
        container.inputs = inputs
        container.shape = torch.Size(shape)
        for name, value in extras.items():
            setattr(container, name, value)
        return container

    def _shaped(self, values: Tensor) -> Tensor:
        """With the leading dimensions in place of the first."""
        return values if len(self.shape) == 1 else values.reshape(self.shape + values.shape[1:])

    def pin_memory(self) -> Self:
        """The same distribution in pinned memory. A DataLoader calls this."""
        pinned: dict[str, Any] = {}
        for name, tensor in self._tensors.items():
            is_expanded = 0 in tensor.stride()  # torch cannot pin those
            pinned[name] = (tensor.contiguous() if is_expanded else tensor).pin_memory()
        return self._assemble(self.inputs._replace(**pinned), self.shape, self._extras)

    def __getstate__(self) -> dict[str, Any]:
        """Plain types, which `torch.load` takes with `weights_only`."""
        return {
            "version": _VERSION,
            "inputs": self.inputs._asdict(),
            "shape": tuple(self.shape),
            "extras": self._extras,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state["version"] != _VERSION:
            raise ValueError(
                f"the distribution was saved in version {state['version']} of the format; "
                f"this release of semicrf-kernels reads version {_VERSION}"
            )
        self.inputs = self._input_type(**state["inputs"])
        self.shape = torch.Size(state["shape"])
        vars(self).update(state["extras"])


def stack(batch: Sequence[Container]) -> Container:
    """One distribution with a further leading dimension, as `default_collate` stacks tensors.

    Raises:
        ValueError: the items differ in their shapes or options, or in which tensors they have.
    """

    def outline(item: Container) -> dict[str, Any]:
        fields = item.inputs._asdict()
        shapes = {name: tuple(tensor.shape) for name, tensor in item._tensors.items()}
        return fields | shapes | {"leading dimensions": tuple(item.shape)}

    first = batch[0]
    expected = outline(first)
    for number, item in enumerate(batch):
        for name, found in outline(item).items():
            if found != expected[name]:
                raise ValueError(
                    f"item {number} of the batch has {name} {found}, but item 0 has "
                    f"{expected[name]}; distributions must be alike to be collated"
                )
    joined: dict[str, Any] = {
        name: torch.cat([item._tensors[name] for item in batch]) for name in first._tensors
    }
    shape = len(batch), *first.shape
    return first._assemble(first.inputs._replace(**joined), shape, first._extras)
