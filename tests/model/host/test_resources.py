"""Threads and memory follow what the machine, or a container, allows."""

import math
import os

import numpy as np
import pytest
import torch

from semicrf_model.host import quota
from semicrf_model.host.threads import set_threads
from semicrf_model.network.config import PRESETS
from semicrf_model.network.network import Network
from semicrf_model.network.recompute import Recompute
from semicrf_model.training import footprint, trainer
from semicrf_model.training.likelihood import NegativeLogLikelihood
from semicrf_model.training.targets import Batch, Example, segment_targets

VERSION_1 = "4:memory:/docker/a\n3:cpu,cpuacct:/docker/a\n"


@pytest.fixture
def container(tmp_path, monkeypatch):
    """Makes the files of a container on a host of 64 cores."""

    def make(membership, files):
        for name, text in {"membership": membership, **files}.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text)

    monkeypatch.setattr(quota, "_GROUPS", tmp_path)
    monkeypatch.setattr(quota, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    return make


@pytest.mark.parametrize(
    ("membership", "files", "cores"),
    [
        ("", {}, 64),
        ("0::/\n", {"cpu.max": "max 100000\n"}, 64),
        ("0::/\n", {"cpu.max": "250000 100000\n"}, 3),
        ("0::/\n", {"cpu.max": "20000 100000\n"}, 1),
        ("0::/a/b\n", {"a/cpu.max": "400000 100000\n", "a/b/cpu.max": "max 100000\n"}, 4),
        (VERSION_1, {"cpu/cpu.cfs_quota_us": "200000\n", "cpu/cpu.cfs_period_us": "100000\n"}, 2),
        (VERSION_1, {"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, 64),
    ],
)
def test_cores_follow_the_quota(container, membership, files, cores):
    container(membership, files)
    assert quota.usable_cores() == cores


@pytest.mark.parametrize(
    ("membership", "files", "left"),
    [
        ("0::/\n", {"memory.max": "max\n"}, math.inf),
        ("0::/\n", {"memory.max": "900\n", "memory.stat": "anon 200\nfile 600\n"}, 700),
        (
            VERSION_1,
            {"memory/memory.limit_in_bytes": "900\n", "memory/memory.stat": "total_rss 100\n"},
            800,
        ),
    ],
)
def test_memory_follows_the_limit(container, membership, files, left):
    container(membership, files)
    assert quota.memory_left() == left
    assert footprint.free_memory(torch.device("cpu")) <= left


@pytest.mark.parametrize(
    ("flag", "variable", "expected"), [(None, None, 3), (5, None, 5), (None, "8", 8)]
)
def test_the_users_count_of_threads_beats_the_quota(
    container, threads, monkeypatch, flag, variable, expected
):
    container("0::/\n", {"cpu.max": "300000 100000\n"})
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    if variable:
        monkeypatch.setenv("OMP_NUM_THREADS", variable)
    threads(8)
    set_threads(flag)
    assert torch.get_num_threads() == expected


@pytest.mark.parametrize("level", Recompute)
@pytest.mark.parametrize("scorer", ["linear", "mlp"])
def test_the_estimate_is_near_what_autograd_saves(level, scorer):
    changes = {"segment_seconds": 4.0, "base_width": 16, "scorer": scorer, "track_width": 32}
    config = PRESETS["paper"].model_copy(update=changes)
    network = Network(config)
    network.recompute = level
    targets = segment_targets(np.array([[0.1, 0.3, 60, 80]]), 0, 4, config)
    batch = Batch.of([Example(torch.randn(2, 4 * 44100), *targets, seed=0)])
    sizes = {}

    def count(tensor):
        sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor.detach()

    with torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor):
        NegativeLogLikelihood(network)(batch)
    # The estimate also holds what backward makes again, which is most of it at the highest level.
    assert 1 < footprint.saved_bytes(config, level) / sum(sizes.values()) < (1.5, 2, 4)[level + 1]


@pytest.mark.parametrize(
    ("segments", "gigabytes", "level"),
    [(1, 8, "NOTHING"), (1, 3, "CHEAP"), (6, 24, "CHEAP"), (6, 8, "BLOCKS"), (6, 1, "BLOCKS")],
)
def test_the_quickest_level_that_fits(segments, gigabytes, level):
    with torch.device("meta"):
        network = Network(PRESETS["released"])
    found, _ = footprint.quickest_level(network, segments, "float32", gigabytes * 1e9)
    assert found.name == level


@pytest.mark.parametrize(
    ("flags", "free", "level", "said"),
    [
        ([], 1e12, Recompute.NOTHING, "Using --recompute nothing"),
        ([], 1e3, Recompute.BLOCKS, "may not fit; --accumulate"),
        (["--recompute", "cheap"], 1e12, Recompute.CHEAP, ""),
        (["--activation-checkpointing"], 1e12, Recompute.BLOCKS, ""),
    ],
)
def test_the_command_chooses_and_says_so(
    semicrf, pieces, tmp_path, monkeypatch, flags, free, level, said
):
    levels = []
    monkeypatch.setattr(trainer, "free_memory", lambda _: free)
    monkeypatch.setattr(trainer.Trainer, "fit", lambda self: levels.append(self.network.recompute))
    status, output = semicrf("train", pieces, "--out", tmp_path, "--config", "tiny", *flags)
    assert (status, levels, said in output) == (0, [level], True)
