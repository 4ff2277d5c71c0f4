"""Terms, costs, k-best, posterior gradients and small calls, on the CPU."""

import pytest

from . import layer_tasks
from .op_tasks import Case
from .worker import measure

NAMES = {
    "terms": "loss with all three terms, over the loss",
    "margin_loss": "`margin_loss`, over the loss",
    "entropy": "differentiable entropy, over the loss",
    "topk": "`topk(10)`, over `decode`",
}


@pytest.fixture(autouse=True)
def on_the_cpu(device):
    if device != "cpu":
        pytest.skip("for the CPU kernel")


@pytest.mark.parametrize("query", NAMES)
@pytest.mark.parametrize("source", ["fused", "dense"])
def test_addition(record, source, query, real):
    who = f"{source.capitalize()}: {NAMES[query]}"
    record("layer", who, measure, False, layer_tasks.addition, Case(source, query, "real"), real)


def test_small_loss(record):
    who = "Loss at T = 50, D = 32 and 8 tracks, over one `logsumexp`"
    record("layer", who, measure, False, layer_tasks.small_loss)


@pytest.mark.parametrize(("tracks", "frames", "limit"), [(90, 691, 8), (8, 691, 32), (8, 50, 16)])
def test_boundaries(record, tracks, frames, limit):
    pytest.importorskip("torch_struct")
    who = f"{tracks} tracks, T = {frames}, durations up to {limit}"
    record("boundaries", who, measure, False, layer_tasks.boundaries, tracks, frames, limit)


@pytest.mark.parametrize(
    ("activations", "tracks", "frames"), [("random", 1280, 40), ("real", 90, 691)]
)
def test_path_less_log_z(record, activations, tracks, frames, real):
    who = f"{tracks:,} tracks, T = {frames}, {activations}"
    task = layer_tasks.path_less_log_z, activations, tracks, frames, real
    record("path", who, measure, False, *task)


@pytest.mark.parametrize("frames", [10_000, 100_000])
def test_band(record, frames):
    def run():
        sizes = {"ours": frames, "yardstick": frames // 10}
        memory = {
            who: measure(False, layer_tasks.band_memory, size)["working_bytes"]
            for who, size in sizes.items()
        }
        return measure(False, layer_tasks.band_time, frames) | {"memory": memory}

    record("band", f"T = {frames:,}", run)
