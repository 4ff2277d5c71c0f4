"""setuptools as a build backend, with zig as a further requirement where no compiler works."""

from __future__ import annotations

from typing import Any

from setuptools import build_meta
from setuptools.build_meta import *  # noqa: F403
from toolchains import ZIG, needs_zig


def _with_compiler(requirements: list[str]) -> list[str]:
    return [*requirements, ZIG] if needs_zig() else requirements


def get_requires_for_build_wheel(config_settings: Any = None) -> list[str]:
    return _with_compiler(build_meta.get_requires_for_build_wheel(config_settings))


def get_requires_for_build_editable(config_settings: Any = None) -> list[str]:
    return _with_compiler(build_meta.get_requires_for_build_editable(config_settings))
