"""The choice of backend. A CPU stands in for the GPU, so that this runs anywhere."""

import subprocess
import sys
import warnings

import pytest
import torch

from semicrf_kernels import Intervals, SemiCRF, backends, bounds
from semicrf_kernels.__main__ import main
from semicrf_kernels.backends import abi, cpu, selection, selfcheck
from semicrf_kernels.backends.reference import ReferenceBackend

GPU = torch.device("cuda", 0)


class Wrong(ReferenceBackend):
    def log_sweep(self, problem):
        forward = super().log_sweep(problem)
        return forward._replace(alpha=forward.alpha * 1.001)


class Right(ReferenceBackend):
    pass


@pytest.fixture(autouse=True)
def checks(monkeypatch):
    checks, verify = [], selfcheck.verify

    def verify_on_cpu(backend, device, *rest):
        checks.append(backend)
        verify(backend, torch.device("cpu"), *rest)

    monkeypatch.setattr(selfcheck, "verify", verify_on_cpu)
    monkeypatch.setattr(selection, "_verdicts", {})
    monkeypatch.setattr(selection, "_warned", set())
    monkeypatch.setitem(selection.LOADERS, "cuda", lambda device: Wrong())
    monkeypatch.setitem(selection.LOADERS, "triton", lambda device: Right())
    return checks


def test_the_rule():
    def first(dense, dtype):
        return selection.preference("cuda", dense, dtype)[0]

    assert first(False, torch.bfloat16) == first(False, torch.float16) == "triton"
    assert first(False, torch.float32) == first(True, torch.bfloat16) == "cuda"
    torch.set_float32_matmul_precision("high")
    try:
        assert (first(False, torch.float32), first(False, torch.float64)) == ("triton", "cuda")
    finally:
        torch.set_float32_matmul_precision("highest")


def test_the_next_backend_takes_over_with_one_warning(checks):
    with pytest.warns(RuntimeWarning, match="uses 'triton'.*'cuda'.*self-check.*alpha is off"):
        assert type(selection.choose(None, GPU, False, torch.float32)) is Right
    with warnings.catch_warnings(action="error"):
        selection.choose(None, GPU, False, torch.float32)
    assert len(checks) == 2


def test_an_explicit_backend_raises():
    with pytest.raises(backends.UnavailableError, match=r"'cuda' cannot be used.*self-check"):
        selection.choose("cuda", GPU, True, torch.float32)
    with pytest.raises(backends.UnavailableError, match="takes CPU tensors"):
        selection.choose("cpu", GPU, True, torch.float32)


def test_a_device_with_no_kernel_uses_the_reference_and_warns_once():
    with pytest.warns(RuntimeWarning, match="reference on mps") as caught:
        chosen = [selection.choose(None, torch.device("mps"), d, torch.float32) for d in (0, 1)]
    assert len(caught) == 1
    assert {type(backend) for backend in chosen} == {ReferenceBackend}


def test_a_missing_cpu_library_is_explained(monkeypatch, tmp_path):
    monkeypatch.setattr(abi, "library_path", lambda kind: tmp_path / kind)
    monkeypatch.setattr(cpu, "_open", cpu._open.__wrapped__)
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
        "assert not semicrf_kernels.backends.cuda._open.cache_info().currsize"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_values_on_a_device_are_never_read_and_faults_become_nan(monkeypatch):
    monkeypatch.setattr(bounds, "on_host", lambda values: False)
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
    built, (source, site) = abi.library_path("cpu"), (tmp_path / "source", tmp_path / "site")
    for root in source, site:
        (root / "semicrf_kernels/backends").mkdir(parents=True)
        (root / "semicrf_kernels/backends/abi.py").write_text("same")
    inside = f"semicrf_kernels/backends/{built.name}"
    (site / inside).symlink_to(built)
    monkeypatch.setattr(abi, "library_path", lambda kind: source / inside)
    monkeypatch.setattr(sys, "path", [str(source), str(site)])
    assert abi.find_library("cpu", "not built") == site / inside
    (source / "semicrf_kernels/backends/abi.py").write_text("changed")
    with pytest.raises(backends.UnavailableError, match=r"source.* shadows the install in .*site"):
        abi.find_library("cpu", "not built")
