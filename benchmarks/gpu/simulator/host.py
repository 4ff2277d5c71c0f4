"""The host's side of the GPU backends, unchanged, on stand-ins for the driver and the library."""

import ctypes
import functools
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from unittest import mock

import torch

from semicrf_kernels.common.library import Context
from semicrf_kernels.intervals.backends.cuda import CudaBackend

from ..build import capability_of
from .backends import attach, read_arguments, require_compiling_triton
from .building import HERE, UnavailableError, build
from .decoding import Kernel, decode
from .launching import Simulator

_LaunchHook = ctypes.CFUNCTYPE(
    None, ctypes.c_ssize_t, ctypes.POINTER(ctypes.c_uint), ctypes.POINTER(ctypes.c_void_p)
)


@functools.cache
def _driver_library() -> ctypes.CDLL:
    """Once it is loaded, whatever asks for libcuda.so.1 in this process gets it."""
    if torch.cuda.is_available():
        raise UnavailableError("there is a real driver")
    source = HERE / "driver.cpp"
    command = ["g++", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-o"]
    names = "libcuda.so.1", "libcuda.so"
    folder = build("driver", [source], *([*command, name, str(source)] for name in names))
    os.environ["TRITON_LIBCUDA_PATH"] = str(folder)
    return ctypes.CDLL(str(folder / names[0]), ctypes.RTLD_GLOBAL)


@contextmanager
def _triton_on_mock_driver(target: str) -> Iterator[Any]:
    triton = require_compiling_triton()
    _driver_library()
    from triton.backends.nvidia.driver import CudaDriver

    from semicrf_kernels.intervals.backends.triton.launch import TritonBackend

    class OnTarget(TritonBackend):
        def capability(self, device: torch.device) -> tuple[int, int] | None:
            return capability_of(target)

    driver = CudaDriver()
    driver.get_device_capability = lambda device: capability_of(target)
    driver.get_current_device = lambda: int(target[3:])  # Triton keeps its kernels by device
    driver.get_current_stream = lambda device: 0
    triton.runtime.driver.set_active(driver)
    try:
        yield OnTarget()
    finally:
        triton.runtime.driver.set_active(None)


class _IdleCuda(CudaBackend):
    def context(self, device: torch.device) -> Context:
        return Context()


class _IdleLibrary:
    def __getattr__(self, name: str) -> Any:
        return lambda *_: 0


@contextmanager
def without_kernels(name: str) -> Iterator[Any]:
    """The backend for a name such as "triton:sm_89", with launches that do nothing."""
    kind, target = name.split(":")
    if kind == "cuda":
        yield _IdleCuda(_IdleLibrary())  # type: ignore[arg-type]
    else:
        with _triton_on_mock_driver(target) as backend:
            yield backend


@contextmanager
def through_tritons_launcher(target: str) -> Iterator[Any]:
    """The Triton backend, whose launches reach the simulator only by way of the driver."""
    from triton.compiler import CompiledKernel

    simulator = Simulator()
    kernels: dict[int, Kernel] = {}
    errors: list[Exception] = []  # none could pass through the hook
    load = CompiledKernel._init_handles

    def load_and_decode(compiled: Any) -> None:
        load(compiled)
        if compiled.function not in kernels:
            kernels[compiled.function] = decode(compiled.asm["ptx"], compiled.metadata.name)

    @_LaunchHook
    def launch(function: int, configuration: Any, pointers: Any) -> None:
        blocks, _, _, threads, _, _, shared = configuration[:7]
        try:
            kernel = kernels[function]
            simulator.launch(kernel, blocks, threads, read_arguments(kernel, pointers), shared)
        except Exception as error:
            errors.append(error)

    with (
        _triton_on_mock_driver(target) as backend,
        mock.patch.object(CompiledKernel, "_init_handles", load_and_decode),
    ):
        _driver_library().set_launch_hook(launch)
        try:
            yield attach(backend, simulator)
        finally:
            _driver_library().set_launch_hook(None)
            if errors:
                raise errors[0]
