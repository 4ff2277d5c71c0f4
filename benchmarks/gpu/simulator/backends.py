"""Our two GPU backends on CPU tensors, with their compiled kernels run by the simulator."""

import ctypes
import functools
import re
import struct
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import torch

from semicrf_kernels.common.library import Context, open_library
from semicrf_kernels.intervals.backends import Problem
from semicrf_kernels.intervals.backends.cuda import CudaBackend

from ..build import SWEEP_NAMES, Launch, capability_of, specialise
from .building import HERE, ROOT, UnavailableError, build
from .decoding import Kernel, decode
from .launching import Simulator

_PRIMITIVES = (
    *("log_sweep", "max_sweep", "reverse_sweep", "trace"),
    *("sweep", "reverse", "entropy", "walk_back"),  # of the segments' backend
)
_LaunchHook = ctypes.CFUNCTYPE(
    None, ctypes.c_char_p, ctypes.c_uint, ctypes.c_uint, ctypes.POINTER(ctypes.c_void_p)
)


def simulated(name: str, simulator: Simulator | None = None) -> Any:
    """The backend for a name such as "cuda:sm_89" or "triton:sm_90". It has a `simulator`."""
    kind, target = name.split(":")
    backend = _SimulatedCuda(target) if kind == "cuda" else _simulated_triton(target)
    return attach(backend, simulator or Simulator())


def attach(backend: Any, simulator: Simulator) -> Any:
    """Lets the simulator see the tensors of each of the backend's primitives."""

    def seen(primitive: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            with simulator.seeing(*arguments, *options.values()):
                return primitive(*arguments, **options)

        return call

    backend.simulator = simulator
    for name in _PRIMITIVES:
        # The segments' `trace` calls the others.
        if hasattr(backend, name) and not (name == "trace" and hasattr(backend, "walk_back")):
            setattr(backend, name, seen(getattr(backend, name)))
    return backend


def read_arguments(kernel: Kernel, pointers: Any) -> list[bytes]:
    """From a launch's array of pointers to them."""
    return [ctypes.string_at(pointers[n], size) for n, (_, size) in enumerate(kernel.parameters)]


@functools.cache
def _cuda_build(target: str) -> tuple[ctypes.CDLL, str]:
    """The real host code of csrc/intervals/cuda on runtime.cpp, and the PTX of its kernels."""
    architecture = target.replace("sm", "compute")
    compile_it = ["nvcc", "-std=c++17", "-O3", "-c", "--keep", "-lineinfo", "-Xcompiler=-fPIC"]
    compile_it += [f"-gencode=arch={architecture},code={architecture}"]
    link = ["g++", "-shared", "-fPIC", "-Wl,-Bsymbolic", "api.o", "-o", "host.so"]
    runtime = HERE / "runtime.cpp"
    shared = "*.h", "simd/scalar.h", "intervals/*.h", "intervals/cuda/*"
    sources = [runtime, *(path for pattern in shared for path in ROOT.glob(f"csrc/{pattern}"))]
    api = ROOT / "csrc/intervals/cuda/api.cu"
    folder = build(f"cuda-{target}", sources, [*compile_it, api], [*link, runtime])
    return open_library(folder / "host.so"), (folder / "api.ptx").read_text()


@functools.cache
def _cuda_kernel(target: str, symbol: str) -> Kernel:
    name = re.findall(r"gradients|finish_frames|trace|Log|Max|Reverse", symbol)[0]
    kernel = decode(_cuda_build(target)[1], symbol)
    return replace(kernel, name=SWEEP_NAMES.get(name, name))


class _SimulatedCuda(CudaBackend):
    simulator: Simulator

    def __init__(self, target: str) -> None:
        super().__init__(_cuda_build(target)[0])
        self.target = target

    def context(self, device: torch.device) -> Context:
        return Context()

    def run(self, name: str, problem: Problem, *structs: ctypes.Structure) -> int:
        # No exception could pass through the hook, so the launches run afterwards.
        launches = []
        errors: list[Exception] = []

        @_LaunchHook
        def record(symbol: bytes, blocks: int, threads: int, pointers: Any) -> None:
            try:
                kernel = _cuda_kernel(self.target, symbol.decode())
            except Exception as error:
                errors.append(error)
                return
            launches.append((kernel, blocks, threads, read_arguments(kernel, pointers)))

        self.library.set_launch_hook(record)
        status = super().run(name, problem, *structs)
        if errors:
            raise errors[0]
        for launch in launches:
            self.simulator.launch(*launch)
        return status


def _flat(values: Any) -> Iterator[Any]:
    for value in values:
        yield from _flat(value) if isinstance(value, tuple) else [value]


def require_compiling_triton() -> Any:
    try:
        import triton
    except ImportError:
        raise UnavailableError("Triton is not installed") from None
    if triton.knobs.runtime.interpret:
        raise UnavailableError("Triton interprets in this process; `make check-ptx` runs this")
    return triton


_triton_kernels: dict[tuple[str, str], tuple[Kernel, Any]] = {}


def _triton_kernel(launch: Launch, target: str) -> tuple[Kernel, Any]:
    """And Triton's metadata."""
    program, gpu, options = specialise(launch, target)
    key = target, program.hash()
    if key not in _triton_kernels:
        compiled = require_compiling_triton().compile(program, target=gpu, options=vars(options))
        kernel = decode(compiled.asm["ptx"], compiled.metadata.name)
        _triton_kernels[key] = replace(kernel, name=launch.name), compiled.metadata
    return _triton_kernels[key]


class _SimulatedLaunches:
    """For a Triton backend of either kind."""

    simulator: Simulator

    def __init__(self, target: str) -> None:
        self.target = target

    def capability(self, device: torch.device) -> tuple[int, int] | None:
        return capability_of(self.target)

    def launch(self, kernel: Any, on: Any, grid: Any, *arguments: Any, **options: Any) -> None:
        if not grid[0]:
            return
        launch = Launch(kernel, arguments, options)
        decoded, metadata = _triton_kernel(launch, self.target)
        numbers = [x.data_ptr() if torch.is_tensor(x) else x for x in _flat(arguments)]
        numbers += [0, 0]  # Triton's two pointers to scratch, which we do not use
        packed = [struct.pack("q", number) for number in numbers]
        self.simulator.launch(decoded, grid[0], 32 * metadata.num_warps, packed, metadata.shared)


def _simulated_triton(target: str) -> Any:
    require_compiling_triton()
    from semicrf_kernels.intervals.backends.triton.launch import TritonBackend

    return type("SimulatedTriton", (_SimulatedLaunches, TritonBackend), {})(target)


def simulated_segments(target: str, simulator: Simulator | None = None) -> Any:
    """Triton's backend for labelled segments, compiled for a target such as "sm_89"."""
    require_compiling_triton()
    from semicrf_kernels.segments.backends.triton import TritonBackend

    backend = type("SimulatedTriton", (_SimulatedLaunches, TritonBackend), {})(target)
    return attach(backend, simulator or Simulator())
