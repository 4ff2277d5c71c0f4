"""What differs on Windows and macOS, with the system's part played by a stand-in where need be."""

import os
import re
import sys
from pathlib import Path
from unittest import mock

import pytest
import torch

import semicrf_kernels
import semicrf_model
from semicrf_kernels import Intervals
from semicrf_kernels.common.system import send
from semicrf_model.host import system, torchrun
from semicrf_model.host.files import atomic_write, refuse_unwritable
from semicrf_model.weights.loading import read_tensors, write_tensors


@pytest.mark.parametrize("device", ["cpu", "mps", "cuda:1"])
def test_only_a_copy_to_cuda_does_not_wait(device):
    intervals = Intervals.from_lists([[(0, 1)]])
    with mock.patch.object(torch.Tensor, "to", autospec=True) as to:
        send(torch.zeros(1), device)
        intervals.to(device, non_blocking=True)
    assert [call.kwargs["non_blocking"] for call in to.call_args_list] == [device == "cuda:1"] * 4


def test_no_other_copy_skips_the_wait():
    for package in semicrf_kernels, semicrf_model:
        for path in Path(package.__file__).parent.rglob("*.py"):
            for line in re.findall(r".*non_blocking=True.*", path.read_text(encoding="utf-8")):
                # Both are for CUDA alone: the first by itself, the second under `is_cuda`.
                is_known = "intervals.to(" in line or line.strip().startswith(
                    'values = values.to("cpu"'
                )
                assert is_known, f"{path}: {line}"


@pytest.mark.parametrize("refusals", [2, 1000])
def test_a_file_that_windows_finds_open(tmp_path, monkeypatch, refusals):
    attempts, replace = iter(range(refusals)), os.replace

    def busy(*paths):
        if next(attempts, None) is not None:
            raise PermissionError(13, "Access is denied")
        replace(*paths)

    monkeypatch.setattr(system, "IS_WINDOWS", True)
    monkeypatch.setattr(system, "_REPLACE_PATIENCE", 0.0 if refusals > 2 else 60.0)
    monkeypatch.setattr(os, "replace", busy)
    (tmp_path / "a").write_bytes(b"old")
    if refusals == 2:
        with atomic_write(tmp_path / "a") as file:
            file.write(b"new")
    else:
        with pytest.raises(OSError, match="open in another program"), atomic_write(tmp_path / "a"):
            pass
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [
        b"new" if refusals == 2 else b"old"
    ]


def test_weights_that_were_read_do_not_hold_their_file(tmp_path):
    write_tensors(tmp_path / "a", {"x": torch.ones(5000)}, {})
    tensors, _ = read_tensors(tmp_path / "a")
    if sys.platform == "linux":
        assert str(tmp_path) not in Path("/proc/self/maps").read_text()
    write_tensors(tmp_path / "a", {"x": 2 * tensors["x"]}, {})
    assert read_tensors(tmp_path / "a")[0]["x"].sum() == 2 * tensors["x"].sum()


@pytest.mark.parametrize("platform", ["darwin", "win32"])
def test_a_name_is_counted_as_the_file_system_counts_it(tmp_path, monkeypatch, platform):
    monkeypatch.setattr(sys, "platform", platform)
    assert system.name_fault("\u66f2" * 200 + ".mid", tmp_path) is None  # 604 bytes
    assert "too long" in system.name_fault("\U0001f3b9" * 128, tmp_path)


def test_a_name_that_windows_forbids_is_refused_before_the_work(tmp_path, monkeypatch):
    monkeypatch.setattr(system, "IS_WINDOWS", True)
    with pytest.raises(OSError, match="Windows allows none of"):
        refuse_unwritable([tmp_path / "Why?.mid"])
    assert not os.listdir(tmp_path)


def test_a_pipe_that_claims_to_seek():
    reader, writer = os.pipe()
    with open(reader, "rb") as pipe, open(writer, "wb"):
        assert not system.can_seek(mock.Mock(fileno=pipe.fileno, seekable=lambda: True))


@pytest.mark.parametrize(
    ("found", "has_nccl", "backend", "used"),
    [
        ("mps", False, "gloo", "cpu"),
        ("cuda", False, "gloo", "cuda"),
        ("cuda", True, "nccl", "cuda"),
    ],
)
def test_processes_use_what_the_system_has(monkeypatch, found, has_nccl, backend, used):
    dist = mock.Mock(is_nccl_available=lambda: has_nccl)
    monkeypatch.setattr(torchrun.Processes, "own_device", lambda _, name: torch.device(found))
    monkeypatch.setattr(torchrun, "resolve_device", torch.device)
    monkeypatch.setattr(torchrun, "dist", dist)
    monkeypatch.setattr(torch.cuda, "set_device", lambda device: None)
    processes = torchrun.Processes(size=2)
    with processes.joined("auto") as device:
        assert (dist.init_process_group.call_args.args, device.type) == ((backend,), used)
    if found == "mps":
        with pytest.raises(ValueError, match="cannot train together"):
            processes.joined("mps").__enter__()
