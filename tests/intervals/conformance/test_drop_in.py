"""The drop-in interface against Transkun's own."""

import pytest
import torch

from semicrf_kernels import NeuralSemiCRFInterval, forward_backward
from tests.intervals.cases import assert_near


def inputs(target, integers=False):
    frames, tracks = (50, 2) if target.emulated else (150, 19)
    generator = torch.Generator().manual_seed(0)
    score = torch.randn(frames, frames, tracks, generator=generator) * 2 - 3
    noise = torch.randn(frames - 1, tracks, generator=generator)
    theirs = (score.round(), noise.round()) if integers else (score, noise)
    return [x.to(target.device, copy=True) for x in theirs], theirs


@pytest.mark.parametrize("integers", [False, True], ids=["floats", "ties"])
@pytest.mark.parametrize("forward", [False, True], ids=["backward", "forward"])
def test_decode(target, peer, forward, integers):
    ours, theirs = inputs(target, integers)
    frames, _, tracks = ours[0].shape
    for start in None, [(7 + 31 * track) % frames for track in range(tracks)]:
        expected = peer.crf_module().NeuralSemiCRFInterval(*theirs).decode(start, forward)
        assert (
            NeuralSemiCRFInterval(*ours).decode(forcedStartPos=start, forward=forward) == expected
        )


def test_loss(target, peer):
    results = []
    layers = NeuralSemiCRFInterval, peer.crf_module().NeuralSemiCRFInterval
    both = inputs(target)
    intervals = layers[1](*both[1]).decode()
    for layer, tensors in zip(layers, both, strict=True):
        crf = layer(*(tensor.requires_grad_() for tensor in tensors))
        values = crf.logProb(intervals), crf.evalPath(intervals), crf.computeLogZ(noBackward=True)
        results.append([*values, *torch.autograd.grad(values[0].sum(), tensors)])
    for result, expected in zip(*results, strict=True):
        assert result.dtype == expected.dtype
        assert_near(result, expected.detach(), 2e-4)
    assert results[0][3].is_contiguous()


def test_forward_backward(target, peer):
    ours, theirs = inputs(target)
    expected = peer.crf_module().forward_backward(*theirs)
    for result, wanted in zip(forward_backward(*ours), expected, strict=True):
        assert_near(result, wanted, 2e-4)
