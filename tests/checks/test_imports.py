"""The import rules that docs/contributing.md draws."""

import ast
import graphlib
import importlib.util
import re
from pathlib import Path

import pytest

import semicrf_kernels
from semicrf_kernels import layers

ROOT = Path(__file__).parents[2]
OPS = "intervals", "segments", "layers"
# Each of the model's folders may import those of its own row and of later rows.
MODEL_ROWS = [
    {"cli"},
    {"transcription", "training", "evaluation"},
    {"network", "weights", "audio", "notes", "datasets"},
    {"host"},
]


def imports(folder):
    """(file, dotted name) for every name that the folder's files import."""
    paths = sorted((ROOT / folder).rglob("*.py"))
    assert paths, folder
    for path in paths:
        package = ".".join(path.relative_to(ROOT).parent.parts)
        package = re.sub("^model", "semicrf_model", package)
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                relative = "." * node.level + (node.module or "")
                module = importlib.util.resolve_name(relative, package)
                yield from ((path, f"{module}.{alias.name}") for alias in node.names)


def folders_used(folder, package):
    return {name.split(".")[1] for _, name in imports(folder) if name.startswith(package + ".")}


def test_the_core_imports_only_downwards():
    assert folders_used("semicrf_kernels/common", "semicrf_kernels") == {"common"}
    for op in OPS:
        assert folders_used(f"semicrf_kernels/{op}", "semicrf_kernels") == {op, "common"}
    assert not folders_used("semicrf_kernels", "semicrf_model")


def test_the_model_uses_only_the_cores_supported_names():
    supported = {f"{p.__name__}.{name}" for p in (semicrf_kernels, layers) for name in p.__all__}
    used = {name for _, name in imports("model") if name.startswith("semicrf_kernels")}
    assert used <= supported


def test_the_model_imports_only_downwards():
    for number, row in enumerate(MODEL_ROWS):
        allowed = set().union(*MODEL_ROWS[number:])
        for folder in row:
            assert folders_used(f"model/{folder}", "semicrf_model") <= allowed, folder


@pytest.mark.parametrize("folder", ["audio", "notes", "datasets"])
def test_files_and_labels_know_nothing_of_the_network(folder):
    assert not folders_used(f"model/{folder}", "semicrf_model") & {"network", "weights"}


def test_the_network_calls_no_native_code_itself():
    assert not [path for path, name in imports("model/network") if name.startswith("ctypes")]


def test_benchmarks_import_nothing_of_the_tests():
    assert not folders_used("benchmarks", "tests")


@pytest.mark.parametrize("package", ["semicrf_kernels", "model"])
def test_a_top_level_has_only_entry_files(package):
    found = {path.name for path in (ROOT / package).glob("*.py")}
    assert found == {"__init__.py", "__main__.py", "_moved.py"}


def test_native_ops_do_not_include_each_other_and_have_no_cycle():
    csrc = ROOT / "csrc"
    includes = {}
    for path in csrc.rglob("*"):
        if path.suffix in (".h", ".cpp", ".cu", ".cuh"):
            names = re.findall(r'#include "(.*)"', path.read_text(encoding="utf-8"))
            includes[path] = [(path.parent / name).resolve() for name in names]
    for path, headers in includes.items():
        allowed = {path.relative_to(csrc).parts[0], "simd", "semicrf.h", "system.h"}
        assert {header.relative_to(csrc).parts[0] for header in headers} <= allowed, path
        assert set(headers) <= includes.keys(), path
    graphlib.TopologicalSorter(includes).prepare()  # raises CycleError
