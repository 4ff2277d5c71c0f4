"""A stand-in for a GPU without kernels: tensors that claim a device, and hold values on the CPU.

Like a real device, it refuses to mix its tensors with those of the CPU.
"""

import torch
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map_only

aten = torch.ops.aten
DEVICE = torch.device("lazy", 0)  # a type of device that every build of torch can name
_MAY_MIX = aten._to_copy.default, aten.copy_.default, aten.index.Tensor


class Elsewhere(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, values):
        layout = values.shape, values.stride(), values.storage_offset()
        tensor = cls._make_wrapper_subclass(cls, *layout, dtype=values.dtype, device=DEVICE)
        tensor.values = values
        return tensor

    def tolist(self):
        return self.values.tolist()

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        return run(operation, arguments, options or {})


class StandIn(TorchDispatchMode):
    """Within this mode, tensors can be made on DEVICE. It lists the shapes of their operations."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        own = [x for x in tree_leaves(arguments) if isinstance(x, Elsewhere)]
        if own and operation is not aten._to_copy.default:
            self.seen.append((operation, [tuple(x.shape) for x in own]))
        return run(operation, arguments, options or {})


def run(operation, arguments, options):
    tensors = [x for x in tree_leaves((arguments, options)) if isinstance(x, torch.Tensor)]
    has_own = any(isinstance(x, Elsewhere) for x in tensors)
    target = options.get("device")
    is_there = has_own if target is None else torch.device(target).type == DEVICE.type
    if not has_own and not is_there:
        return operation(*arguments, **options)
    if operation.namespace == "semicrf":  # the operator itself has to see the device
        with StandIn():
            return operation._op_dk(torch.DispatchKey.CompositeExplicitAutograd, *arguments)
    if has_own and operation not in _MAY_MIX:
        assert all(isinstance(x, Elsewhere) or not x.dim() for x in tensors), operation
    plain, named = tree_map_only(Elsewhere, lambda x: x.values, (arguments, options))
    result = operation(*plain, **named | ({} if target is None else {"device": "cpu"}))
    if operation is aten.copy_.default:
        return arguments[0]
    if not is_there:
        return result
    wrapped = tree_map_only(torch.Tensor, Elsewhere, result)
    return (
        return_and_correct_aliasing(operation, arguments, options, wrapped) if has_own else wrapped
    )
