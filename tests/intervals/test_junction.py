"""The drop-in's two queries share one dense gradient, and nothing else shows it."""

import copy

import pytest
import torch

from semicrf_kernels import NeuralSemiCRFInterval, SemiCRF

LISTS = [[(0, 2), (2, 2)], [(1, 4)]]
LOSSES = {
    "path": lambda path, log_z: path(),
    "two paths": lambda path, log_z: path() + 2 * path(),
    "path first": lambda path, log_z: path() - log_z(),
    "log Z first": lambda path, log_z: log_z() - path(),
}


def leaves(dtype=torch.float64):
    return [torch.randn(shape, dtype=dtype, requires_grad=True) for shape in ((6, 6, 2), (5, 2))]


def plain_gradient(loss, score, noise):
    crf = SemiCRF.from_scores(score.permute(2, 1, 0), noise.T)
    total = LOSSES[loss](lambda: crf.score(LISTS), crf.log_partition).sum()
    return torch.autograd.grad(total, score)[0]


def gradient(loss, crf, of):
    total = LOSSES[loss](lambda: crf.evalPath(LISTS), crf.computeLogZ).sum()
    return torch.autograd.grad(total, of)[0]


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("loss", LOSSES)
def test_the_gradient_is_dense_and_right(loss, dtype):
    score, noise = leaves(dtype)
    crf = NeuralSemiCRFInterval(score, noise)
    for _ in range(2):
        found = gradient(loss, crf, score)
        assert found.is_contiguous()
        torch.testing.assert_close(found, plain_gradient(loss, score, noise))


def test_one_dense_tensor_is_made():
    score = torch.randn(50, 50, 2, requires_grad=True)
    crf = NeuralSemiCRFInterval(score, torch.zeros(49, 2))
    with torch.profiler.profile(profile_memory=True) as profile:
        gradient("path first", crf, score)
    assert sum(event.self_cpu_memory_usage >= score.nbytes for event in profile.events()) == 1


def test_scores_that_change_between_calls():
    score, noise = leaves()
    crf = NeuralSemiCRFInterval(score, noise)

    def check(factor=1):
        expected = factor * plain_gradient("path first", crf.score, noise)
        torch.testing.assert_close(gradient("path first", crf, score), expected)

    check()
    with torch.no_grad():
        score.mul_(2)
    check()
    score.data = torch.randn_like(score)
    check()
    copy.deepcopy(crf)
    crf.score = score + 1
    check()
    crf.score *= 3
    check(factor=3)


def test_a_change_before_backward_raises():
    score, noise = leaves()
    log_z = NeuralSemiCRFInterval(score, noise).computeLogZ()
    score.detach().zero_()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        log_z.sum().backward()


def test_the_path_keeps_every_kind_of_derivative():
    def path(score, noise):
        return NeuralSemiCRFInterval(score, noise).evalPath(LISTS).square()

    assert torch.autograd.gradcheck(path, leaves(), check_batched_grad=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(path, leaves())

    def loss(score, noise):
        crf = NeuralSemiCRFInterval(score, noise)
        return crf.evalPath(LISTS) - crf.computeLogZ()

    assert torch.autograd.gradcheck(loss, leaves(), check_batched_grad=True)
