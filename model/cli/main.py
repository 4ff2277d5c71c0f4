"""The entry point: parses the command line, and turns faults into one-line messages."""

from __future__ import annotations

import atexit
import gc
import importlib
import io
import logging
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext

from ..host.extras import explain_missing
from ..host.system import STOP_SIGNALS
from .arguments import build_parser

# What bad input or a bad environment raises. Anything else is a bug, and shows its traceback.
USER_ERRORS = (ValueError, OSError, ImportError, MemoryError)
_INTERRUPTED = 130


def describe(error: BaseException) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}"
    return str(error) or type(error).__name__


def _one_line(error: BaseException, memory_advice: str | None) -> str | None:
    """The message for a fault of the input or of the machine, and None for a bug."""
    from ..host.memory import is_out_of_memory  # it brings ctypes, which `--help` does without

    cause = describe(error).strip().partition("\n")[0]
    if is_out_of_memory(error):
        message = f"out of memory ({cause.partition('. ')[0]})"
        return f"{message}; {memory_advice}" if memory_advice else message
    if isinstance(error, USER_ERRORS):
        return describe(error)
    if "SEMICRF_BACKEND" in str(error):
        return " ".join(str(error).split())
    if "CUDA error" in cause:  # it may show long after the kernel that caused it
        return f"{cause}; try SEMICRF_BACKEND=cpu, cuda or triton, or else --device cpu"
    return None


@contextmanager
def _logging_to_terminal() -> Iterator[None]:
    from tqdm.contrib.logging import logging_redirect_tqdm

    logger = logging.getLogger(__name__.partition(".")[0])
    logger.setLevel(logging.INFO)
    handler = logging.StreamHandler(sys.stderr)
    logger.addHandler(handler)
    try:
        with logging_redirect_tqdm([logger]):  # messages then appear above a progress bar
            yield
    finally:
        logger.removeHandler(handler)


@contextmanager
def _without_collection() -> Iterator[None]:
    """Spares the garbage collector the objects that imports make, now and when the program ends."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(_prepare_last_collection)


def _prepare_last_collection() -> None:
    """Hides all objects from the collection with which Python ends, where that is harmless."""
    if "triton" in sys.modules:
        gc.unfreeze()  # Triton's bindings would report their uncollected objects as leaks
    else:
        gc.freeze()


def main(argv: Sequence[str] | None = None) -> int:
    """Without `argv`, it is the whole program, and takes the process's own arguments."""
    arguments = build_parser().parse_args(argv)
    # Being told to stop unwinds as Ctrl-C does, so no partial file stays behind.
    previous = {stop: signal.signal(stop, signal.default_int_handler) for stop in STOP_SIGNALS}
    if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe's encoding may lack a name's letters
        sys.stdout.reconfigure(errors="backslashreplace")
    command = None
    try:
        with explain_missing(), _logging_to_terminal():
            with _without_collection() if argv is None else nullcontext():
                command = importlib.import_module(f".{arguments.module}", __package__)
            return command.run(arguments)
    except (*USER_ERRORS, RuntimeError) as error:
        message = _one_line(error, getattr(command, "MEMORY_ADVICE", None))
        if message is None:
            raise
        print(f"semicrf: error: {message}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("semicrf: interrupted", file=sys.stderr)
        return _INTERRUPTED
    finally:
        for stop, handler in previous.items():
            signal.signal(stop, handler)
