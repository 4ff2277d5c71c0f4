"""The public training interface: in a plain loop, with adapters, and under other trainers."""

import os
import re
import runpy
from pathlib import Path

import pytest
import torch
from torch import nn

from semicrf_model import (
    Batch,
    NegativeLogLikelihood,
    Network,
    SegmentDataset,
    Transcriber,
    load_network,
    save_network,
)
from semicrf_model.network.recompute import Recompute

ROOT = Path(__file__).parents[3]
AUDIO = torch.randn(44100, generator=torch.Generator().manual_seed(0))


@pytest.fixture
def network(untrained):
    return load_network(untrained)


@pytest.fixture
def batch(pieces, network):
    torch.manual_seed(0)
    data = SegmentDataset(pieces, network.config)
    return Batch.of([data[0], data[1]])


def test_the_example_loop(pieces, untrained, tmp_path, capsys):
    main = runpy.run_path(str(ROOT / "examples/training_loop.py"))["main"]
    torch.manual_seed(0)
    main(str(pieces), str(tmp_path / "a.safetensors"), "24", str(untrained))
    losses = [float(line.split()[-1]) for line in capsys.readouterr().out.splitlines()]
    assert sum(losses[-4:]) < sum(losses[:4]) / 2
    assert len(load_network(tmp_path / "a.safetensors").config.event_set) < 90


def test_a_data_set_ends_and_only_its_training_segments_move(pieces, network):
    train, validation = (SegmentDataset(pieces, network.config, x) for x in ("train", "validation"))
    assert len(list(train)) == len(train) == 2 * len(validation)
    assert not torch.equal(train[1].audio, train[1].audio)
    assert torch.equal(validation[1].audio, validation[1].audio)
    with pytest.raises(ValueError, match=r"no recordings .* in a test split"):
        SegmentDataset(pieces, network.config, "test")


def test_a_transcriber_leaves_the_mode_and_follows_the_weights(network):
    transcriber = Transcriber(network.train(), device="cpu")
    before = transcriber.transcribe(AUDIO, 44100)
    assert all(module.training for module in network.modules())
    network.track_position.contract.weight.data.mul_(3)
    after = transcriber.transcribe(AUDIO, 44100)
    assert before != after == Transcriber(network, device="cpu").transcribe(AUDIO, 44100)


def linear_layers(network):
    return {name: x for name, x in network.named_modules() if isinstance(x, nn.Linear)}


def test_every_linear_layers_hook_runs_and_changes_nothing_else(network, batch):
    objective = NegativeLogLikelihood(network).eval()
    expected = objective(batch)
    called = set()
    for name, layer in linear_layers(network).items():
        layer.register_forward_hook(lambda *_, name=name: called.add(name))
    torch.testing.assert_close(objective(batch), expected, rtol=1e-5, atol=0)
    assert called == set(linear_layers(network))
    called.clear()
    Transcriber(network, device="cpu", precision="int16").transcribe(AUDIO, 44100)
    assert called == set(linear_layers(network))


def test_lora_trains_transcribes_and_merges(network, batch, tmp_path):
    peft = pytest.importorskip("peft")
    targets = list(linear_layers(network))
    plain = Transcriber(network, device="cpu").transcribe(AUDIO, 44100)
    config = peft.LoraConfig(r=2, target_modules=targets, lora_dropout=0.3, init_lora_weights=False)
    adapted = peft.get_peft_model(network, config)
    adapters = [weight for weight in adapted.parameters() if weight.requires_grad]
    assert len(adapters) == 2 * len(targets)

    gradients = []
    for level in Recompute:
        network.recompute = level
        torch.manual_seed(0)
        loss = NegativeLogLikelihood(network).train()(batch)
        gradients.append(torch.autograd.grad(loss, adapters))
    assert all(gradient.any() for gradient in gradients[0])
    for others in gradients[1:]:
        torch.testing.assert_close(others, gradients[0])

    assert Transcriber(network, device="cpu").transcribe(AUDIO, 44100) != plain
    with pytest.raises(ValueError, match="merge any adapters"):
        save_network(tmp_path / "a.safetensors", network)
    expected = NegativeLogLikelihood(network).eval()(batch)
    save_network(tmp_path / "a.safetensors", adapted.merge_and_unload())
    merged = NegativeLogLikelihood(load_network(tmp_path / "a.safetensors")).eval()(batch)
    torch.testing.assert_close(merged, expected, rtol=1e-3, atol=0)


def recipe(heading):
    """The manual's code, with the tiny network for the released one."""
    page = (ROOT / "docs/library.md").read_text()
    code = re.search(rf"## {heading}\n.*?```py\n(.*?)```", page, re.DOTALL)[1]
    return code.replace("load_network()", "load_network(untrained)")


@pytest.mark.parametrize(
    ("heading", "written", "precision"),
    [
        ("Lightning", '"bf16-mixed"', '"bf16-mixed"'),
        ("Accelerate", '"bf16"', '"bf16"'),
        *(
            pytest.param("Lightning", '"bf16-mixed"', f'"{x}"', marks=pytest.mark.slow)
            for x in ("32-true", "64-true", "bf16-true")
        ),
    ],
)
def test_other_trainers(heading, written, precision, pieces, untrained, tmp_path, monkeypatch):
    pytest.importorskip(heading.lower())
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.environ", dict(os.environ))  # which both write to
    code = recipe(heading).replace(written, precision).replace('"piano"', "pieces")
    exec(code, {"pieces": pieces, "untrained": untrained})
    trained = load_network("mine.safetensors").state_dict()
    changed = [
        not torch.equal(x, trained[n]) for n, x in load_network(untrained).state_dict().items()
    ]
    # Weights in bfloat16 lose an update of under 0.4% of themselves.
    assert sum(changed) > (0.5 if "bf16-true" in precision else 0.9) * len(changed)
    Transcriber.from_pretrained("mine.safetensors", device="cpu").transcribe(AUDIO, 44100)


def test_a_preset_is_known_by_its_name():
    with pytest.raises(ValueError, match="expected one of paper"):
        Network("huge")
