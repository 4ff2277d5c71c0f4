"""A training step as a GPU would run it, on the meta device, whose tensors have no values."""

import logging
from contextlib import nullcontext

import numpy as np
import pytest
import torch
from torch._dynamo.testing import CompileCounterWithBackend
from torch._dynamo.utils import counters
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.data._utils.pin_memory import pin_memory

from semicrf_model.host.torchrun import Processes
from semicrf_model.network.config import PRESETS
from semicrf_model.network.network import Network
from semicrf_model.network.recompute import Recompute
from semicrf_model.training import trainer
from semicrf_model.training.config import TrainingConfig
from semicrf_model.training.likelihood import NegativeLogLikelihood
from semicrf_model.training.optimiser import Optimiser
from semicrf_model.training.targets import Batch, Example, segment_targets

aten = torch.ops.aten
META = torch.device("meta")
CONFIG = PRESETS["tiny"].model_copy(update={"layers": 1, "learned_windows": 2})


def batch_of(notes, channels=(2, 2)):
    """Each segment has a share of that many notes."""
    events = np.array(
        [[0.04 * (n // 80), 0.04 * (n // 80) + 0.03, 21 + n % 80, 64] for n in range(notes)]
    )
    examples = []
    for n, count in enumerate(channels):
        targets = segment_targets(events.reshape(-1, 4)[n :: len(channels)], 0, 0.5, CONFIG)
        examples.append(Example(torch.randn(count, 22050), *targets, seed=n))
    return Batch.of(examples)


class Watcher(TorchDispatchMode):
    """Lists the operations for which the host would wait, and counts the spectra."""

    def __init__(self):
        super().__init__()
        self.waits = []
        self.spectra = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        tensors = [x for x in tree_leaves((arguments, options)) if isinstance(x, torch.Tensor)]
        self.spectra += operation is aten._fft_r2c.default
        if operation is aten._local_scalar_dense.default and tensors[0].is_meta:
            self.waits.append(operation)
            return 0.0
        if operation is aten._to_copy.default:
            target = options.get("device", tensors[0].device)
            if target != tensors[0].device and not options.get("non_blocking"):
                self.waits.append(operation)
                return torch.zeros_like(tensors[0], device=target)
        # On this device, any other operation that needs values raises.
        return operation(*arguments, **options or {})


@pytest.fixture
def objective(monkeypatch):
    """The meta device has no autocast, and no generator of its own."""
    is_enabled, generator = torch.is_autocast_enabled, torch.Generator
    monkeypatch.setattr(torch, "autocast", lambda *_, **__: nullcontext())
    monkeypatch.setattr(torch, "is_autocast_enabled", lambda *_: is_enabled("cpu"))
    monkeypatch.setattr(torch, "Generator", lambda _: generator())
    return NegativeLogLikelihood(Network(CONFIG).to(META)).train()


@pytest.mark.parametrize("level", Recompute)
def test_a_step_waits_for_nothing(objective, level):
    objective.network.recompute = level
    optimiser = Optimiser(objective.network, TrainingConfig())
    batch = batch_of(30, channels=(2, 1, 2)).to(META)
    with Watcher() as watcher:
        loss = objective(batch)
        assert watcher.spectra == 1
        loss.backward()
        optimiser.start(0, loss.detach())
        assert watcher.waits == []
        assert optimiser.would_wait
        loss.item()
        torch.zeros(3).to(META)
    assert len(watcher.waits) == 2


@pytest.mark.parametrize("level", Recompute)
def test_the_network_compiles_to_one_graph_for_any_number_of_notes(level):
    """It is traced on fake tensors; the graph then runs on the CPU, to be compared."""
    torch.compiler.reset()
    counters.clear()
    torch.manual_seed(0)
    network = Network(CONFIG)
    network.recompute = level
    plain, compiled = NegativeLogLikelihood(network), NegativeLogLikelihood(network)
    backend = CompileCounterWithBackend("aot_eager" if level == Recompute.NOTHING else "eager")
    compiled.compile(backend=backend)
    # With the most notes, there are more of their ends than the encoder has rows.
    for notes, channels in (30, (2, 2)), (0, (2, 2)), (1, (1, 2)), (2, (2, 1)), (500, (2, 2)):
        batch = batch_of(notes, channels)
        losses = compiled(batch), plain(batch)
        torch.testing.assert_close(*losses, rtol=1e-5, atol=0)
    found, expected = (torch.autograd.grad(loss, list(network.parameters())) for loss in losses)
    for ours, other in zip(found, expected, strict=True):
        assert (ours - other).norm() <= 1e-3 * other.norm()
    assert (backend.frame_count, sum(counters["graph_break"].values())) == (1, 0)


@pytest.mark.parametrize("scorer", ["mlp", "pairwise"])
def test_the_other_scorers_compile_too_under_autocast(scorer):
    torch.compiler.reset()
    objective = NegativeLogLikelihood(Network(CONFIG.model_copy(update={"scorer": scorer})))
    batch = batch_of(9)
    with torch.autocast("cpu", torch.bfloat16):
        expected = objective(batch)
        objective.compile(backend="eager")
        torch.testing.assert_close(objective(batch), expected, rtol=1e-2, atol=0)


def test_the_loader_pins_every_tensor_of_a_batch(monkeypatch):
    pinned = []
    monkeypatch.setattr(torch.Tensor, "pin_memory", lambda x, *_: pinned.append(x) or x)
    batch = pin_memory(batch_of(30))
    tensors = [x for x in tree_leaves(vars(batch)) if isinstance(x, torch.Tensor)]
    assert isinstance(batch, Batch)
    assert len(tensors) == len(pinned) == 8
    assert all(x.is_contiguous() for x in pinned)


@pytest.mark.parametrize(
    ("major", "precision", "advice"),
    [
        (8, "float32", ["bfloat16"]),
        (8, "bfloat16", []),
        (7, "float32", ["float16"]),
        (6, "float32", []),
    ],
)
def test_a_card_is_tuned_and_its_precision_is_named(monkeypatch, caplog, major, precision, advice):
    monkeypatch.setattr(torch.backends.cudnn, "benchmark", False)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda card: (major, 5))
    with caplog.at_level(logging.INFO, "semicrf_model"):
        trainer._prepare_card(torch.device("cuda"), Processes(), precision)
    assert torch.backends.cudnn.benchmark
    assert [message.split()[-1] for message in caplog.messages] == advice


def test_inference_makes_the_spectra_a_segment_at_a_time(objective):
    with torch.no_grad(), Watcher() as watcher:
        objective.network(batch_of(0, channels=(2, 2, 2)).to(META).audio)
    assert watcher.spectra == 3
