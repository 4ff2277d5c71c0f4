"""Keeps track of the tensors that a kernel may touch."""

import ctypes
import dataclasses
from typing import Any, NamedTuple

import numpy as np
import torch
from torch.utils._python_dispatch import TorchDispatchMode

_POISON = 0xFFF7  # repeated, it is a NaN in every real type; see core/memory.h


class Region(NamedTuple):
    address: int
    size: int
    item_size: int


class Allocations(TorchDispatchMode):
    """While it is entered, it sees every tensor, and poisons those that come from `empty`."""

    def __init__(self) -> None:
        super().__init__()
        self.regions: dict[int, Region] = {}
        self.storages: list[torch.UntypedStorage] = []  # kept, so that no address is used twice

    def __torch_dispatch__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        self.add((args, result))
        if "empty" in function.__name__ and result.device.type == "cpu" and result.numel():
            count = result.untyped_storage().nbytes() // 2
            halves = (ctypes.c_uint16 * count).from_address(result.data_ptr())
            np.ctypeslib.as_array(halves)[:] = _POISON
        return result

    def add(self, value: Any) -> None:
        """Takes in the tensors of a value, which may be a sequence or a dataclass."""
        if isinstance(value, tuple | list):
            for part in value:
                self.add(part)
        elif dataclasses.is_dataclass(value):
            self.add(list(vars(value).values()))
        elif torch.is_tensor(value) and value.device.type == "cpu" and value.numel():
            storage = value.untyped_storage()
            address = storage.data_ptr()
            known = self.regions.get(address)
            item_size = min(value.itemsize, known.item_size if known else 8)
            self.regions[address] = Region(address, storage.nbytes(), item_size)
            self.storages.append(storage)

    def pointed_to(self, parameters: bytes | bytearray) -> list[Region]:
        words = np.frombuffer(parameters, np.uint64).tolist()
        return [
            region
            for region in self.regions.values()
            if any(0 <= word - region.address < region.size for word in words)
        ]
