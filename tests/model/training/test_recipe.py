"""The `released` recipe against the peer's trainer."""

import importlib

import pytest
import torch

from benchmarks import workloads
from semicrf_model.host.torchrun import Processes
from semicrf_model.training.config import load_recipe
from semicrf_model.training.labels import Labelled, Splits
from semicrf_model.training.run import RunFolder
from semicrf_model.training.targets import Batch, Example, segment_targets
from semicrf_model.training.trainer import Resources, Trainer
from semicrf_model.weights.transkun import to_transkun

SECONDS = 4


def batches():
    """Ten of two segments of Brahms, each as (audio, events)."""
    music = workloads.music()
    for step in range(10):
        yield [
            (
                torch.from_numpy(music.samples[44100 * start :][: 44100 * SECONDS].T.copy()),
                music.events - [start, start, 0, 0],
            )
            for start in (1 + step, 25 - step)
        ]


def their_weights(peer):
    """Its two GPUs take a segment each, and it sums their gradients."""
    model = peer.load_model()  # without dropout
    optimiser = peer.optimiser(model, 4e-4 / 20)
    norms = importlib.import_module("transkun.TrainUtil").MovingBuffer(40, 10000)
    for batch in batches():
        optimiser.zero_grad()
        for audio, events in batch:
            log_prob = model.log_prob(audio.T[None], [peer.notes(events, SECONDS)])
            (-log_prob.sum() / 50).backward()
        norms.step(
            torch.nn.utils.clip_grad_norm_(model.parameters(), norms.getQuantile(0.8)).item()
        )
        optimiser.step()
    return dict(model.named_parameters())


def our_weights(folder):
    changes = {"network": {"dropout": 0.0}, "training": {"batch_size": 2}}
    recipe = load_recipe("released").with_changes(changes, "the test")
    unread = [Labelled(folder / "a.wav", 30, workloads.music().events)]
    with Processes().joined("cpu") as device:
        parts = RunFolder(folder), recipe, Resources(), Processes(), device, Splits(unread, unread)
        trainer = Trainer(*parts, None, "released")
        for step, batch in enumerate(batches()):
            examples = [
                Example(audio, *segment_targets(events, 0, SECONDS, recipe.network), seed=0)
                for audio, events in batch
            ]
            loss, _ = trainer._accumulate([Batch.of(examples)])
            assert trainer.optimiser.step(step, loss).applied
    return to_transkun(dict(trainer.network.named_parameters()))


@pytest.mark.slow
def test_ten_steps_give_the_peers_weights(data, peer, tmp_path):
    """Each tensor differs by a thousandth of the way that it moved, and a rounding of itself."""
    start, ours = peer.load_model().state_dict(), our_weights(tmp_path)
    theirs = their_weights(peer)
    assert ours.keys() == theirs.keys()
    for name, weight in theirs.items():
        limit = 1e-3 * (weight - start[name]).norm() + 2**-23 * weight.norm()
        assert (ours[name] - weight).norm() <= limit, name
