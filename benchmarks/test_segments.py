"""Labelled segments, on the CPU."""

import pytest

from . import segment_tasks as tasks
from . import tagger_tasks
from .segment_tasks import Shape
from .worker import measure

LONG = Shape(1, 1000, 100, 24)
RACES = [
    ("log Z with backward", tasks.log_z, Shape(), "a plain loop"),
    ("log Z with backward", tasks.log_z, Shape(), "flash-semicrf"),
    ("log Z with backward", tasks.log_z, LONG, "a plain loop"),
    ("log Z with backward", tasks.log_z, LONG, "flash-semicrf"),
    ("Decoding", tasks.decoding, Shape(), "a plain loop"),
]
TAGGER = Shape(32, 128, 1, 9)
TRANSCRIBED = Shape(1, 5000, 16, 39)
LAYER_RACES = [
    ("Loss", tagger_tasks.loss, TAGGER, "pytorch-crf"),
    ("Loss", tagger_tasks.loss, TAGGER, "hmmlearn"),
    ("Decoding", tagger_tasks.decoding, TAGGER, "pytorch-crf"),
    ("Decoding", tagger_tasks.decoding, TAGGER, "hmmlearn"),
    ("Loss", tagger_tasks.loss, Shape(durations=1), "pytorch-crf"),
    ("Loss", tagger_tasks.loss, Shape(1, 10**6, 1, 5), "hmmlearn"),
    ("Loss", tagger_tasks.segment_loss, Shape(32, 128, 8, 5), "a plain loop"),
    ("Alignment of 4,000 places", tagger_tasks.alignment, TRANSCRIBED, "a plain loop"),
]


@pytest.fixture(autouse=True)
def on_the_cpu(device):
    if device != "cpu":
        pytest.skip("for the CPU kernel")


@pytest.mark.parametrize(("query", "task", "shape", "peer"), RACES)
def test_beside_a_peer(record, query, task, shape, peer):
    record("segments", f"{query}; {shape}; beside {peer}", measure, False, task, shape, peer)


@pytest.mark.parametrize(("query", "task", "shape", "peer"), LAYER_RACES)
def test_as_a_layer(record, query, task, shape, peer):
    record("segment layer", f"{query}; {shape}; beside {peer}", measure, False, task, shape, peer)


def test_growth_of_an_alignment(record):
    task = tagger_tasks.alignment, TRANSCRIBED, "a tenth of the places"
    record("alignment growth", TRANSCRIBED, measure, False, *task)


def test_memory_of_many_labels(record):
    shape = Shape(32, 10, 1, 2000)
    record("segment memory", f"Loss; {shape}", measure, False, tagger_tasks.memory, shape)


@pytest.mark.parametrize("shape", [Shape(frames=3000), LONG._replace(frames=1_000_000)], ids=str)
def test_growth(record, shape):
    def run():
        shapes = {"ours": shape, "yardstick": shape._replace(frames=shape.frames // 10)}
        sizes = {who: measure(False, tasks.memory, x)["working_bytes"] for who, x in shapes.items()}
        return measure(False, tasks.growth, shape) | {"memory": sizes}

    record("segment growth", shape, run)
