"""What Triton's compiler needs of the system, and a line that explains the wait for it."""

from __future__ import annotations

import logging
import os
import shutil
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

log = logging.getLogger(__name__)


def missing_for_triton() -> str | None:
    """On first use, Triton compiles a small C module. This says what is absent for that."""
    if sys.platform != "linux":
        return None
    compilers = [os.environ["CC"]] if os.environ.get("CC") else ["gcc", "clang"]
    if not any(map(shutil.which, compilers)):
        return "Triton needs a C compiler when it runs; install gcc, or name one in CC"
    if not Path(sysconfig.get_path("include"), "Python.h").exists():
        return "Triton needs Python.h when it runs; install Python's headers, as in python3-dev"
    return None


@contextmanager
def compiling_triton(variant: object) -> Iterator[None]:
    """Logs one line at the first kernel in the block that Triton's cache does not hold."""
    knobs = getattr(sys.modules.get("triton"), "knobs", None)
    if knobs is None:
        yield
        return
    earlier = knobs.compilation.listener
    has_logged = False

    def listen(**event: Any) -> None:
        nonlocal has_logged
        if not event["cache_hit"] and not has_logged:
            has_logged = True
            # At this level, Python shows it even where logging is not set up.
            message = "semicrf_kernels compiles Triton's kernels for %s, in up to half a minute"
            log.warning(message, variant)
        if earlier is not None:
            earlier(**event)

    knobs.compilation.listener = listen
    try:
        yield
    finally:
        knobs.compilation.listener = earlier
