"""The choice of backend. A CPU stands in for the GPU, so that this runs anywhere."""

import subprocess
import sys
import warnings
from pathlib import Path
from unittest import mock

import pytest
import torch

from semicrf_kernels import Intervals, SegmentCRF, SemiCRF
from semicrf_kernels.__main__ import main
from semicrf_kernels.common import checks as checks_module
from semicrf_kernels.common import library
from semicrf_kernels.common import selection as common_selection
from semicrf_kernels.common import system as common_system
from semicrf_kernels.common.selection import UnavailableError, UseHostKernel
from semicrf_kernels.intervals import backends, path_checks, targets
from semicrf_kernels.intervals.backends import cuda, selection, selfcheck
from semicrf_kernels.intervals.backends.reference import ReferenceBackend
from semicrf_kernels.intervals.backends.selfcheck import Variant

GPU = torch.device("cuda", 0)
FUSED, DENSE = Variant(GPU, torch.float32, 24), Variant(GPU, torch.float32, None)


def choose(name, variant):
    return common_selection.choose(selection.FAMILY, name, variant, "sums")


class Wrong(ReferenceBackend):
    def log_sweep(self, problem, path=None):
        forward = super().log_sweep(problem, path)
        return forward._replace(alpha=forward.alpha * 1.001)


class Right(ReferenceBackend):
    pass


@pytest.fixture(autouse=True)
def checks(monkeypatch):
    checks, verify = [], selfcheck.verify

    def verify_on_cpu(backend, variant, *parts):
        checks.append(variant)
        verify(backend, variant._replace(device=torch.device("cpu")), *parts)

    monkeypatch.setattr(selfcheck, "verify", verify_on_cpu)
    monkeypatch.setattr(common_selection, "_verdicts", {})
    monkeypatch.setattr(common_selection, "_warned", set())
    monkeypatch.setattr(common_selection, "_may_wait_for", lambda device: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (8, 9))
    monkeypatch.setitem(selection.LOADERS, "cuda", lambda device: Wrong())
    monkeypatch.setitem(selection.LOADERS, "triton", lambda device: Right())
    return checks


@pytest.mark.parametrize(
    ("capability", "rounded", "exact"),
    [((7, 5), "cuda", "cuda"), ((8, 0), "triton", "triton"), ((8, 9), "triton", "cuda")],
    ids=["T4", "A100", "RTX 4090"],
)
def test_the_rule(capability, rounded, exact, monkeypatch):
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: capability)

    def first(**changes):
        return selection.preference(FUSED._replace(**changes))[0]

    assert first(dtype=torch.bfloat16) == first(dtype=torch.half) == first(tf32=True) == rounded
    assert first() == exact
    assert first(dtype=torch.float64) == first(dtype=torch.half, features=None) == "cuda"


def test_the_next_backend_takes_over_with_one_warning(checks):
    with pytest.warns(RuntimeWarning, match="uses 'triton'.*'cuda'.*self-check.*alpha is off"):
        assert type(choose(None, FUSED)) is Right
    with warnings.catch_warnings(action="error"):
        choose(None, FUSED)
    assert len(checks) == 2


def test_an_explicit_backend_raises():
    with pytest.raises(UnavailableError, match=r"'cuda' cannot be used.*self-check"):
        choose("cuda", DENSE)


def test_a_device_with_no_kernel_takes_the_cpu_kernel_and_warns_once():
    with warnings.catch_warnings(record=True, action="always") as caught:
        for variant in FUSED, DENSE:
            with pytest.raises(UseHostKernel):
                choose(None, variant._replace(device=torch.device("mps")))
    (warning,) = caught
    assert "from mps to the CPU kernel and back; it has no kernel" in str(warning.message)


@pytest.mark.parametrize(
    ("system", "advice"), [("linux", r"kernels\[triton\]"), ("win32", "triton-windows")]
)
def test_a_card_without_kernels_gets_advice_for_its_system(monkeypatch, system, advice):
    monkeypatch.setitem(selection.LOADERS, "triton", backends.triton.load)
    monkeypatch.setattr("importlib.util.find_spec", lambda name: None)
    monkeypatch.setattr(common_system, "sys", mock.Mock(platform=system))
    with pytest.warns(RuntimeWarning, match=f"CPU kernel.*{advice}"), pytest.raises(UseHostKernel):
        choose(None, FUSED)


@pytest.mark.skipif(sys.platform != "linux", reason="Triton is for Linux")
@pytest.mark.parametrize("missing", ["a C compiler", "Python.h"])
def test_what_triton_lacks_is_named(monkeypatch, tmp_path, missing):
    monkeypatch.setattr(Right, "log_sweep", mock.Mock(side_effect=RuntimeError("Failed to build")))
    monkeypatch.setenv("CC", "absent" if "compiler" in missing else sys.executable)
    monkeypatch.setattr("sysconfig.get_path", lambda name: tmp_path)
    with pytest.warns(RuntimeWarning, match=f"needs {missing}"), pytest.raises(UseHostKernel):
        choose(None, FUSED)


def test_the_variable_chooses_for_callers_without_a_name(monkeypatch):
    monkeypatch.setenv("SEMICRF_BACKEND", "reference")
    assert type(choose(None, FUSED)) is ReferenceBackend
    assert type(choose("triton", FUSED)) is Right
    monkeypatch.setenv("SEMICRF_BACKEND", "cpu")
    with warnings.catch_warnings(action="error"), pytest.raises(UseHostKernel):
        choose(None, FUSED)
    monkeypatch.setenv("SEMICRF_BACKEND", "cuda")
    with pytest.raises(UnavailableError, match="which SEMICRF_BACKEND names, cannot be used"):
        choose(None, FUSED)
    segments = SegmentCRF.from_frames(torch.zeros(1, 2), duration=torch.zeros(1, 2))
    assert segments.log_partition().exp().round() == 2  # it has no such backend, and chooses
    monkeypatch.setenv("SEMICRF_BACKEND", "fast")
    for crf in segments, SemiCRF.from_scores(torch.zeros(2, 2)):
        with pytest.raises(ValueError, match="SEMICRF_BACKEND is 'fast'"):
            crf.log_partition()


def test_a_fatal_cuda_error_is_not_swallowed_and_names_the_variable(monkeypatch):
    fault = mock.Mock(
        side_effect=RuntimeError("CUDA error: an illegal memory access was encountered")
    )
    monkeypatch.setattr(Wrong, "log_sweep", fault)
    with pytest.raises(RuntimeError, match=r"(?s)illegal memory access.*SEMICRF_BACKEND"):
        choose(None, FUSED)  # in the self-check, with Triton at hand
    with pytest.raises(RuntimeError, match=r"(?s)illegal memory access.*SEMICRF_BACKEND"):
        SemiCRF.from_scores(torch.zeros(2, 2), backend="cuda").log_partition()


def test_a_library_that_does_not_load_leaves_the_next_backend(monkeypatch):
    monkeypatch.setattr("ctypes.CDLL", mock.Mock(side_effect=OSError("blocked by a policy")))
    monkeypatch.setitem(selection.LOADERS, "cuda", lambda _: library.open_library(Path("a.so")))
    with pytest.warns(RuntimeWarning, match="uses 'triton'.*does not load: blocked"):
        assert type(choose(None, FUSED)) is Right


def test_a_call_under_capture_leaves_the_check_to_a_later_one(checks, monkeypatch):
    with monkeypatch.context() as capturing:
        capturing.setattr(common_selection, "_may_wait_for", lambda device: False)
        assert type(choose("triton", FUSED)) is Right
    assert not checks
    assert type(choose("triton", FUSED)) is Right
    assert checks == [FUSED]


@pytest.mark.parametrize(
    "message", ["CUDA out of memory", "not permitted when stream is capturing"]
)
def test_a_passing_condition_is_not_remembered(message, monkeypatch):
    with monkeypatch.context() as crowded:
        crowded.setattr(Right, "log_sweep", mock.Mock(side_effect=RuntimeError(message)))
        with pytest.raises(RuntimeError, match=message):
            choose("triton", FUSED)
    assert type(choose("triton", FUSED)) is Right


@pytest.mark.parametrize(
    "variant",
    [
        FUSED._replace(features=256, tf32=True),
        FUSED._replace(dtype=torch.bfloat16, scaling="sqrt", durations=True),
        FUSED._replace(features=0, scaling="none"),
        DENSE,
    ],
    ids=str,
)
def test_the_check_runs_the_variant_that_was_asked_for(variant, monkeypatch):
    seen = set()

    class Watched(ReferenceBackend):
        def reverse_sweep(self, problem, forward, grad_output=None, surprise=False):
            seen.add((Variant.of(problem)._replace(device=GPU), grad_output is None))
            return super().reverse_sweep(problem, forward, grad_output, surprise)

    monkeypatch.setitem(selection.LOADERS, "triton", lambda device: Watched())
    choose("triton", variant)
    assert seen == {(variant, False), (variant, True)}


@pytest.mark.parametrize(
    ("query", "expected", "has_gradients"),
    [
        (lambda crf: crf.log_prob([[(0, 2)]]), {"log_sweep", "reverse_sweep"}, True),
        (lambda crf: crf.marginals(), {"log_sweep", "reverse_sweep"}, False),
        (lambda crf: crf.decode(), {"max_sweep", "trace"}, False),
    ],
    ids=["loss", "marginals", "decode"],
)
def test_only_what_a_call_needs_is_checked(query, expected, has_gradients, monkeypatch, caplog):
    watched = mock.Mock(wraps=Right())
    of = Variant.of
    monkeypatch.setitem(selection.LOADERS, "triton", lambda device: watched)
    monkeypatch.setattr(Variant, "of", lambda problem: of(problem)._replace(device=GPU))
    query(SemiCRF.from_scores(torch.randn(1, 5, 5, requires_grad=True), backend="triton"))
    assert {name for name, *_ in watched.method_calls} == expected
    assert any(len(call.args) > 2 for call in watched.reverse_sweep.mock_calls) == has_gradients
    assert not caplog.messages  # nothing was compiled


@pytest.mark.parametrize(("cache_hits", "lines"), [([True, True], 0), ([True, False, False], 1)])
def test_one_line_says_when_triton_compiles(monkeypatch, caplog, cache_hits, lines):
    knobs = pytest.importorskip("triton").knobs

    def compile_kernels(*_):
        for is_hit in cache_hits:
            knobs.compilation.listener(cache_hit=is_hit)

    monkeypatch.setattr(selfcheck, "verify", compile_kernels)
    choose("triton", DENSE)
    assert caplog.text.count("compiles Triton's kernels for dense scores") == lines
    assert knobs.compilation.listener is None


def test_a_triton_that_lacks_a_name_is_unavailable(monkeypatch):
    language = pytest.importorskip("triton.language")
    for name in "launch", "place":
        monkeypatch.delitem(
            sys.modules, f"semicrf_kernels.intervals.backends.triton.{name}", raising=False
        )
        monkeypatch.delattr(backends.triton, name, raising=False)
    monkeypatch.delattr(language, "constexpr")
    with pytest.raises(UnavailableError, match=r"Triton does not load.*constexpr"):
        backends.triton.load(GPU)


def test_a_library_too_new_for_the_driver_says_so():
    versions = [13000, 13010]  # of the library, and of the driver
    built = mock.Mock(semicrf_cuda_version=versions.__getitem__)
    cuda.check_driver(built)
    versions[1] = 12040
    with pytest.raises(UnavailableError, match=r"nvcc 13\.0.*newer.*driver.*CUDA 12\.4"):
        cuda.check_driver(built)


def test_a_missing_cpu_library_is_explained(monkeypatch, tmp_path):
    monkeypatch.setattr(library, "library_path", lambda kind: tmp_path / kind)
    monkeypatch.setattr(library, "cpu_library", library.cpu_library.__wrapped__)
    with pytest.warns(RuntimeWarning, match="reinstall semicrf-kernels with a C"):
        assert SemiCRF.from_scores(torch.zeros(2, 2)).log_partition().exp().round() == 8


def test_the_report_fails_for_a_wrong_backend(capsys):
    assert main() == 1
    lines = {line.split()[0]: line for line in capsys.readouterr().out.splitlines()}
    assert "FAILED: alpha is off" in lines["cuda"]
    assert "ok: " in lines["cpu"]


def test_importing_touches_neither_cuda_nor_triton():
    script = (
        "import sys, torch, semicrf_kernels\n"
        "assert 'triton' not in sys.modules and not torch.cuda.is_initialized()\n"
        "assert not semicrf_kernels.intervals.backends.cuda._open.cache_info().currsize"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_values_on_a_device_are_never_read_and_faults_become_nan(monkeypatch):
    for module in checks_module, path_checks, targets:
        monkeypatch.setattr(module, "on_host", lambda values: False)
    scores = torch.randn(4, 6, 6, requires_grad=True)
    intervals = Intervals.from_lists([[(0, 2)], [(1, 5)], [], [(2, 2)]])
    crf = SemiCRF.from_scores(scores, lengths=torch.tensor([6, 4, 7, 3]))
    with torch.profiler.profile() as profile:
        log_prob = crf.log_prob(intervals)
        log_prob.nansum().backward()
    waits = {"aten::_local_scalar_dense", "aten::nonzero", "aten::masked_select", "aten::unique"}
    assert not waits & {event.name for event in profile.events()}
    assert log_prob.isnan().tolist() == [False, True, True, False]


def test_a_source_folder_uses_the_install_that_it_shadows_or_says_so(tmp_path, monkeypatch):
    built, (source, site) = library.library_path("cpu"), (tmp_path / "source", tmp_path / "site")
    for root in source, site:
        (root / "semicrf_kernels/common").mkdir(parents=True)
        (root / "semicrf_kernels/common/library.py").write_text("same")
    inside = f"semicrf_kernels/common/{built.name}"
    (site / inside).symlink_to(built)
    monkeypatch.setattr(library, "library_path", lambda kind: source / inside)
    monkeypatch.setattr(sys, "path", [str(source), str(site)])
    assert library.find_library("cpu", "not built") == site / inside
    (source / "semicrf_kernels/common/library.py").write_text("changed")
    with pytest.raises(UnavailableError, match=r"source.* shadows the install in .*site"):
        library.find_library("cpu", "not built")
