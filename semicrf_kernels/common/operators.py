"""Turns a query of a distribution into a `semicrf::` operator, with its fake and its derivative.

An operator's arguments are the fields of the op's `Inputs`, and then the query's own. A fake is a
function of the same arguments that makes empty results, for the compiler and for `torch.export`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .detour import on_host_copies, run_query
from .dtypes import wide_dtype
from .registration import Function, register


class Derivative(NamedTuple):
    """How autograd passes through an operator. The names are of its arguments and results.

    `operator` takes the inputs, the `saved` tensors, and the gradient of each `differentiable`
    result. It returns a gradient for each floating tensor of the inputs. If it `is_selective`, it
    also takes `needed`, which says of each input whether its gradient is wanted.
    """

    operator: Function
    differentiable: tuple[str, ...]
    saved: tuple[str, ...]
    is_selective: bool = False


@dataclass(frozen=True)
class Operators:
    """Defines the operators of one op."""

    prefix: str  # of their names
    inputs: Any  # the named tuple of the first arguments: tensors, and then options
    schema: str  # of those arguments
    tensor_count: int  # how many of them are tensors
    main_tensor: Callable[[Any], Tensor]  # picks a tensor on the scores' device from the inputs

    def define(
        self,
        *,
        takes: Sequence[str] = (),
        returns: Sequence[str],
        fake: Function,
        derivative: Derivative | None = None,
        lighten: Function | None = None,
    ) -> Callable[[Function], Function]:
        """A decorator for a function of the inputs, as one tuple, and of the query's arguments.

        Args:
            takes: the type and name of each of the query's arguments, such as "Tensor? path".
            returns: the name of each result. A single result comes in a list.
            lighten: as `run_query` takes it.
        """

        def decorate(function: Function) -> Function:
            def run(*arguments: Any) -> Any:
                inputs, own = self._split(arguments)
                device = self.main_tensor(inputs).device
                with torch.no_grad():
                    return run_query(function, device, inputs, *own, lighten=lighten)

            def run_fake(*arguments: Any) -> Any:
                inputs, own = self._split(arguments)
                device = self.main_tensor(inputs).device
                if wide_dtype(device) != torch.float64 and inputs.backend != "reference":
                    return on_host_copies(fake, device, inputs, *own)  # its state stays there
                return fake(inputs, *own)

            schema = self._full_schema(function.__name__, takes, returns)
            if derivative is None:
                return register(schema, run, run_fake)
            save = self._saver(derivative, takes, returns)
            backward = self._backward(derivative, takes, returns)
            return register(schema, run, run_fake, backward=backward, save=save)

        return decorate

    def _split(self, arguments: Sequence[Any]) -> tuple[Any, Sequence[Any]]:
        count = len(self.inputs._fields)
        return self.inputs(*arguments[:count]), arguments[count:]

    def _full_schema(self, name: str, takes: Sequence[str], returns: Sequence[str]) -> str:
        parameters = ", ".join([self.schema, *takes])
        tensors = ", ".join("Tensor" for _ in returns)
        results = "Tensor[]" if len(returns) == 1 else f"({tensors})"
        return f"{self.prefix}{name}({parameters}) -> {results}"

    def _saver(
        self, derivative: Derivative, takes: Sequence[str], returns: Sequence[str]
    ) -> Function:
        names = [parameter.split()[-1] for parameter in takes] + list(returns)
        constant = [name for name in returns if name not in derivative.differentiable]

        def save(ctx: Any, inputs: tuple[Any, ...], output: Sequence[Tensor]) -> None:
            distribution, own = self._split(inputs)
            by_name = dict(zip(names, (*own, *output), strict=True))
            saved = [by_name[name] for name in derivative.saved]
            ctx.save_for_backward(*distribution[: self.tensor_count], *saved)
            ctx.options = distribution[self.tensor_count :]
            ctx.mark_non_differentiable(*[by_name[name] for name in constant])
            ctx.set_materialize_grads(False)

        return save

    def _backward(
        self, derivative: Derivative, takes: Sequence[str], returns: Sequence[str]
    ) -> Function:
        argument_count = len(self.inputs._fields) + len(takes)
        positions = [returns.index(name) for name in derivative.differentiable]

        def backward(ctx: Any, *of_results: Tensor | None) -> tuple[Tensor | None, ...]:
            gradients: list[Tensor | None] = [None] * argument_count
            grad_outputs = [of_results[position] for position in positions]
            if all(grad_output is None for grad_output in grad_outputs):
                return tuple(gradients)
            all_saved = ctx.saved_tensors
            tensors = all_saved[: self.tensor_count]
            saved = all_saved[self.tensor_count :]
            options = {"needed": ctx.needs_input_grad} if derivative.is_selective else {}
            found = derivative.operator(*tensors, *ctx.options, *saved, *grad_outputs, **options)
            for position, gradient in enumerate(found):
                if tensors[position] is not None:
                    gradients[position] = gradient
            return tuple(gradients)

        return backward
