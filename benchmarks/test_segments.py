"""Labelled segments, on the CPU."""

import pytest

from . import segment_tasks as tasks
from .segment_tasks import Shape
from .worker import measure

LONG = Shape(1, 1000, 100, 24)
RACES = [
    ("log Z with backward", tasks.log_z, Shape(), "a plain loop"),
    ("log Z with backward, memory kept", tasks.log_z_with_memory_kept, Shape(), "a plain loop"),
    ("log Z with backward", tasks.log_z, Shape(), "flash-semicrf"),
    ("log Z with backward", tasks.log_z, LONG, "a plain loop"),
    ("log Z with backward", tasks.log_z, LONG, "flash-semicrf"),
    ("Decoding", tasks.decoding, Shape(), "a plain loop"),
    ("Loss with backward", tasks.chain_loss, Shape(durations=1), "pytorch-crf"),
]


@pytest.fixture(autouse=True)
def on_the_cpu(device):
    if device != "cpu":
        pytest.skip("for the CPU kernel")


@pytest.mark.parametrize(("query", "task", "shape", "peer"), RACES)
def test_beside_a_peer(record, query, task, shape, peer):
    record("segments", f"{query}; {shape}; beside {peer}", measure, False, task, shape, peer)


@pytest.mark.parametrize("shape", [Shape(frames=3000), LONG._replace(frames=1_000_000)], ids=str)
def test_growth(record, shape):
    def run():
        shapes = {"ours": shape, "yardstick": shape._replace(frames=shape.frames // 10)}
        sizes = {who: measure(False, tasks.memory, x)["working_bytes"] for who, x in shapes.items()}
        return measure(False, tasks.growth, shape) | {"memory": sizes}

    record("segment growth", shape, run)
