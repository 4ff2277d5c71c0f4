import numpy as np
import pytest
import torch

from benchmarks import workloads
from semicrf_kernels import InnerProductScorer
from semicrf_model.network import encoder
from semicrf_model.network.attributes import AttributeLogits
from semicrf_model.network.config import PRESETS
from semicrf_model.network.network import Network
from semicrf_model.network.patches import PatchEmbedding
from semicrf_model.network.recompute import Recompute
from semicrf_model.network.spectrogram import mel_filters, stacked
from semicrf_model.training.likelihood import NegativeLogLikelihood
from semicrf_model.weights.transkun import to_transkun

from .batches import batch_of, toy


@pytest.mark.parametrize(("preset", "count"), [("paper", 12_859_535), ("released", 13_613_711)])
def test_parameter_counts(preset, count):
    assert sum(parameter.numel() for parameter in Network(PRESETS[preset]).parameters()) == count


def test_our_filters_are_the_checkpoints(released):
    filters = released.spectrogram.filters
    torch.testing.assert_close(mel_filters(released.config), filters, rtol=0, atol=1e-4)
    assert not filters[released.spectrogram.bins :].any()


@torch.no_grad()
def test_the_first_brahms_segment(released, data):
    expected, seen = np.load(data / "expected/brahms_first_segment.npz"), {}
    parts = {
        "log_mel": released.spectrogram,
        "patches": released.patches,
        "layer": released.layers[0],
    }
    hooks = [
        part.register_forward_hook(lambda _, __, output, name=name: seen.update({name: output}))
        for name, part in parts.items()
    ]
    tracks = released([workloads.music().segment()])
    for hook in hooks:
        hook.remove()
    crf = released.scorer(tracks)
    found = {
        "log_mel": seen["log_mel"].transpose(0, 1)[:, ::10],
        "patches": seen["patches"][0, ::8, ::8],
        "first_layer": seen["layer"][0, ::8, ::8],
        "tracks": tracks.dense()[0, ::6, ::23],
        "diag": tracks.project(released.scorer.diag)[0, :, : tracks.frames, 0],
        "log_partition": crf.log_partition()[0],
    }
    for name, values in found.items():
        limit = 1e-5 * np.abs(expected[name]).max()
        np.testing.assert_allclose(values, expected[name], rtol=0, atol=limit, err_msg=name)
    best = crf.decode()
    assert np.array_equal(np.stack([best.track, best.onset, best.offset], 1), expected["intervals"])


def loss_and_gradients(network, audio):
    loss = NegativeLogLikelihood(network).eval()(
        batch_of(audio, workloads.music().events, network.config)
    )
    parameters = dict(network.named_parameters())
    gradients = torch.autograd.grad(loss, list(parameters.values()))
    return loss.item(), dict(zip(parameters, gradients, strict=True))


@pytest.mark.slow
def test_the_loss_on_brahms(released, data):
    loss, gradients = loss_and_gradients(released, workloads.music().segment())
    assert loss == pytest.approx(1294.29, rel=1e-3)
    assert torch.nn.utils.get_total_norm(list(gradients.values())) == pytest.approx(
        9132.9, rel=1e-3
    )


@pytest.mark.parametrize("seconds", [2, pytest.param(16, marks=pytest.mark.slow)])
def test_every_gradient_is_transkuns(released, data, peer, seconds):
    music, model = workloads.music(), peer.load_model()
    audio = music.segment()[:, : seconds * 44100]
    ours = to_transkun(loss_and_gradients(released, audio)[1])
    (-model.log_prob(audio.T[None], [peer.notes(music.events, seconds)]).sum()).backward()
    assert ours.keys() == dict(model.named_parameters()).keys()
    for name, parameter in model.named_parameters():
        assert (ours[name] - parameter.grad).norm() <= 1e-3 * parameter.grad.norm(), name


@pytest.mark.parametrize(
    "changes", [{"scorer": "mlp"}, {"scorer": "pairwise"}, {"incomplete_events": False}], ids=str
)
def test_ablations_reach_every_parameter(changes):
    network, batch = toy(**changes)
    loss = NegativeLogLikelihood(network)(batch)
    loss.backward()
    assert len(batch.intervals) == 1 + network.config.incomplete_events
    assert all(p.grad.isfinite().all() and p.grad.any() for p in network.parameters())


@pytest.mark.parametrize("first_column", [0, 3])
def test_a_plain_layer_has_the_right_gradient(first_column):
    torch.manual_seed(0)
    layer = encoder.EncoderLayer(PRESETS["tiny"].model_copy(update={"base_width": 2})).double()
    for parameter in layer.parameters():
        parameter.data.normal_(0, 0.5)
    tokens = torch.randn(2, 3, 5, 8, dtype=torch.float64, requires_grad=True)
    inputs = tokens, *layer.parameters()
    assert torch.autograd.gradcheck(lambda x, *_: layer(x, first_column), inputs, fast_mode=True)


@pytest.mark.parametrize("count", [0, 5, 2000])
@torch.no_grad()
def test_tracks_are_the_transposed_convolution(count):
    network, batch = toy()
    tracks = network([*batch.audio, -batch.audio[0].flip(1)])
    dense = network.upsample(tracks.rows.flatten(0, 1).mT).mT[:, : tracks.frames]
    torch.testing.assert_close(tracks.dense().flatten(0, 1), dense)
    track, frame = torch.randint(180, (count,)), torch.randint(tracks.frames, (count,))
    torch.testing.assert_close(tracks.at(track, frame), dense[track, frame])
    plain = InnerProductScorer.forward(network.scorer, dense)
    merged = network.scorer(tracks)
    torch.testing.assert_close(
        merged.log_partition().flatten(), plain.log_partition(), rtol=1e-4, atol=1e-5
    )


@pytest.mark.parametrize("is_plain", [False, True])
def test_no_level_of_recomputation_changes_a_bit(is_plain, monkeypatch):
    """A resumed run may find another amount of memory free. The levels were once two booleans."""
    if is_plain:
        monkeypatch.setattr("semicrf_kernels.layers.choice.chosen_build", lambda: None)
    network, batch = toy()
    gradients = []
    for network.recompute in *Recompute, False, True:
        loss = NegativeLogLikelihood(network)(batch)
        gradients.append(torch.autograd.grad(loss, list(network.parameters())))
        torch.testing.assert_close(gradients[-1], gradients[0], rtol=0, atol=0)


@pytest.mark.parametrize(("frames", "mels"), [(1, 1), (2, 6), (5, 5), (6, 9), (30, 12), (31, 11)])
def test_the_merged_convolutions_have_the_plain_ones_values_and_gradients(frames, mels):
    torch.manual_seed(0)
    patches = PatchEmbedding(PRESETS["tiny"]).double()
    log_mel = torch.rand(2, frames, patches.stem.in_channels, mels, dtype=torch.float64)
    layers = torch.nn.ModuleList([patches.stem, patches.position, patches.convolutions[0]])
    wanted = [log_mel.requires_grad_(), *layers.parameters()]
    found = []
    for part in patches.merged_linear_part, patches.linear_part:
        output = part(log_mel)
        found.append([output, *torch.autograd.grad(output.sin().sum(), wanted)])
    torch.testing.assert_close(*found, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("channels", [(2, 2), (1, 2), (6, 2, 1)])
def test_the_spectra_of_a_batch_are_those_of_its_segments(channels):
    spectrogram = toy()[0].spectrogram
    segments = [torch.randn(count, 9000) * 10.0**n for n, count in enumerate(channels)]
    each = torch.stack([spectrogram(audio) for audio in segments])
    torch.testing.assert_close(spectrogram(stacked(segments)), each)
    unlike = [torch.zeros(2, 9), torch.zeros(3, 9)]
    assert stacked(unlike) is unlike


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@torch.no_grad()
def test_mixed_precision_survives_large_convolutions(dtype):
    network, batch = toy()
    network.patches.convolutions[0].weight *= 1e6
    objective = NegativeLogLikelihood(network).eval()
    with torch.autocast("cpu", dtype):
        loss = objective(batch)
    assert loss.item() == pytest.approx(objective(batch).item(), rel=0.05)


def test_a_shift_is_the_mean_of_its_distribution():
    logits = torch.tensor([[-200, -3], [-0.09, 0], [1e-4, 0.11], [5, 40]])
    grid = (torch.arange(100_000, dtype=torch.float64) + 0.5) / 100_000
    mean = ((logits[..., None] * grid).softmax(-1) * grid).sum(-1).float()
    shift = AttributeLogits(torch.zeros(4, 128), logits, logits).best().shift
    torch.testing.assert_close(shift, ((mean - 0.5) / 0.99).clamp(-0.5, 0.5), rtol=0, atol=1e-5)
