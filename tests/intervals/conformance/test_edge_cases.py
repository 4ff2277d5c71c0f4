import math

import pytest
import torch

from semicrf_kernels import SemiCRF
from tests.intervals import oracle
from tests.intervals.cases import TERMS, Case, assert_near


def loss_and_gradients(case, target, tensors=None):
    leaves = case.leaves(target) if tensors is None else tensors
    log_z = case.crf(target, leaves).log_partition()
    return log_z.detach(), *torch.autograd.grad(log_z.sum(), leaves)


def test_no_tracks(target, source):
    case = Case(source, 0, 5)
    crf = case.crf(target)
    assert [x.shape for x in loss_and_gradients(case, target)[1:]] == [
        x.shape for x in case.tensors
    ]
    assert crf.log_prob([]).shape == crf.entropy().shape == crf.score([]).shape == (0,)
    assert crf.decode().tolist() == crf.sample().tolist() == []
    assert crf.marginals().active.shape == (0, 4)


def test_no_intervals(target, source):
    case = Case(source, 2, 5)
    crf = case.crf(target)
    assert_near(crf.log_prob([[], []]), case.expected_loss([[], []], 1)[0], 1e-12)
    assert crf.interval_probability([[], []]).shape == (0,)


@pytest.mark.parametrize("shape", [(), (1,), (2, 1, 2)])
def test_leading_dimensions(target, source, shape):
    case = Case(source, math.prod(shape), 4)
    flat = case.crf(target)
    crf = case.crf(target, [x.reshape((*shape, *x.shape[1:])) for x in case.leaves(target)])
    assert torch.equal(crf.log_partition(), flat.log_partition().reshape(shape))
    assert crf.marginals().active.shape == (*shape, 3)
    assert crf.decode(torch.ones(shape, dtype=torch.long)) == flat.decode(1)


def test_padding_changes_nothing_and_gets_no_gradient(target, source):
    case = Case(source, 3, 52, lengths=[52, 1, 34], dtype=torch.float32)
    log_z, *gradients = loss_and_gradients(case, target)
    alone = Case(source, 1, 34, dtype=torch.float32)
    pairs = zip(case.tensors, alone.tensors, strict=True)
    cuts = [(slice(2, 3), *map(slice, short.shape[1:])) for _, short in pairs]
    alone.tensors = [tensor[cut] for tensor, cut in zip(case.tensors, cuts, strict=True)]
    alone_log_z, *alone_gradients = loss_and_gradients(alone, target)
    assert_near(log_z[2:], alone_log_z, 1e-6)
    for tensor, gradient, cut, own in zip(
        case.tensors, gradients, cuts, alone_gradients, strict=True
    ):
        assert_near(gradient[cut], own, 1e-5)
        assert not gradient.cpu()[tensor.isnan()].any()


def test_a_track_of_no_frames(target, kind):
    case = Case(kind, 2, 5, lengths=[0, 5], dtype=torch.float32, terms=TERMS, table=(2, 3))
    for tensor in case.tensors:
        tensor[0] = math.nan
    leaves = case.leaves(target)
    crf = case.crf(target, leaves)
    chosen = [[], [(1, 3)]]
    results = [crf.log_partition(), crf.log_prob(chosen), crf.score(chosen), crf.entropy(True)]
    results += crf.marginals(True)
    gradients = torch.autograd.grad(sum(result.sum() for result in results), leaves)
    for values in *results, *gradients:
        assert not values[0].any()
        assert values[1].isfinite().all()
    scores, sets = crf.topk(2)
    assert scores[:, 0].tolist() == [0, -math.inf]
    assert [x.tolist()[0] for x in (crf.decode(0), crf.sample(), *sets)] == [[]] * 4
    with pytest.raises(ValueError, match=r"track 0: interval \(0, 0\) .* the track has 0 frames"):
        crf.log_prob([[(0, 0)], []])


@pytest.mark.parametrize("tracks", [1, 2])
def test_lengths_and_targets_by_item(target, tracks):
    scores = torch.randn(2, tracks, 5, 5, device=target.device)
    by_item = SemiCRF.from_scores(scores, lengths=[[5], [3]])
    flat = SemiCRF.from_scores(scores.flatten(0, 1), lengths=[5] * tracks + [3] * tracks)
    nested = [[[], [(0, 4)]][:tracks], [[(1, 2)], [(0, 0)]][:tracks]]
    expected = flat.log_prob(nested[0] + nested[1]).view(2, tracks)
    assert torch.equal(by_item.log_prob(nested), expected)
    assert torch.equal(by_item.log_prob(nested[0] + nested[1]), expected)


def test_a_decoder_outlives_its_buffers(target, kind):
    case = Case(kind, 2, 8, lengths=[8, 6], dtype=torch.float32)
    case.lengths = torch.tensor(case.lengths)
    tensors = [tensor.detach() for tensor in case.leaves(target)]
    crf = case.crf(target, tensors)
    expected = crf.decode(1)
    decode = crf.decoder()
    for tensor in tensors:
        tensor.neg_()
    case.lengths.fill_(2)
    assert decode(1) == expected


def test_strided_and_expanded_inputs(target, source):
    case = Case(source, 2, 36, features=16, dtype=torch.float32)
    case.tensors[0] = case.tensors[0][:1].expand_as(case.tensors[0])
    plain = [leaf.contiguous() for leaf in case.leaves(target)]
    spaced = [torch.stack([leaf.mT] * 3, -1)[..., 1].mT for leaf in plain]
    expected = loss_and_gradients(case, target, plain)
    for tensors in case.leaves(target), spaced:
        for result, wanted in zip(loss_and_gradients(case, target, tensors), expected, strict=True):
            assert_near(result, wanted, 1e-6)


def test_masks(target):
    case = Case("dense", 2, 52, dtype=torch.float32)
    scores, skip = case.tensors
    scores.masked_fill_(torch.rand(scores.shape, generator=case.generator) < 0.5, -math.inf)
    # No path can stop on frames 30 to 49 of the first track.
    skip[0, 29:50], scores[0, :, 30:50], scores[0, 28, 50] = -math.inf, -math.inf, 0
    results = loss_and_gradients(case, target)
    crf = case.crf(target)
    decoded, entropy = crf.decode(), crf.entropy()
    case.tensors = [tensor.clamp(min=-1e4) for tensor in case.tensors]
    expected, wanted = case.expected_loss(None, 1)
    for result, value in zip(results, [expected, *wanted], strict=True):
        assert_near(result, value, 1e-5)
    assert decoded.tolist() == [oracle.best_set(*track) for track in case.tracks()]
    assert_near(entropy, case.crf(target).entropy(), 1e-5)
    assert crf.score(crf.sample()).isfinite().all()


@pytest.mark.parametrize("size", [1e2, 1e4])
def test_huge_scores(target, source, size):
    case = Case(source, 1, 52, size=size, dtype=torch.float32)
    leaves = case.leaves(target)
    crf = case.crf(target, leaves)
    log_prob = crf.log_prob(crf.decode())
    assert -math.inf < log_prob <= 0
    assert all(g.isfinite().all() for g in torch.autograd.grad(log_prob.sum(), leaves))


def test_rounding_leaves_log_prob_at_most_zero(target, source):
    tracks = 3 if target.emulated else 40
    crf = Case(source, tracks, 30, size=1e4, dtype=torch.float32).crf(target)
    best = crf.decode()
    assert crf.log_partition().min() > 1e5
    assert crf.log_prob(best).max() == 0
    assert crf.margin_loss(best, false_positive=0, false_negative=0).min() == 0


@pytest.mark.parametrize("where", ["far interval", "diagonal", "skip"])
def test_a_nan_stays_in_its_track(target, source, where):
    case = Case(source, 2, 52, dtype=torch.float32, lengths=[52, 9])
    clean, decoded = loss_and_gradients(case, target), case.crf(target).decode().tolist()
    fused = source == "inner_product"
    tensor, index = {
        "far interval": (0, (0, 1, 3 if fused else 50)),
        "diagonal": (2, (0, 7)) if fused else (0, (0, 7, 7)),
        "skip": (-1, (0, 7)),
    }[where]
    case.tensors[tensor][index] = math.nan
    results = loss_and_gradients(case, target)
    assert results[0][0].isnan()
    assert results[1][0].isnan().any()
    assert all(torch.equal(a[1], b[1]) for a, b in zip(results, clean, strict=True))
    assert case.crf(target).decode().tolist()[1] == decoded[1]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16], ids=str)
def test_lone_far_intervals_among_many_tracks(target, dtype):
    """On the track-last layout the CPU kernel dismisses far tiles before it transposes them."""
    if target.emulated:
        pytest.skip("too many tracks to emulate")
    generator = torch.Generator().manual_seed(0)
    lengths = torch.randint(120, 201, (37,), generator=generator)
    lengths[[0, 36]] = 200
    scores = torch.full((200, 200, 37), -1000.0).permute(2, 1, 0)
    planted = [[] for _ in lengths]
    for track in [*range(0, 37, 5), 31, 32, 36]:
        onset = int(torch.randint(lengths[track] - 100, (), generator=generator))
        offset = int(torch.randint(onset + 100, lengths[track], (), generator=generator))
        planted[track] = [(onset, offset)]
        scores[track, onset, offset] = 2**-6  # it barely beats the skips
    scores[1, 3, 110], scores[2, 3, 110] = -12, math.nan
    scores = scores.to(target.device, dtype)
    assert scores.stride(0) == 1
    crf = SemiCRF.from_scores(scores, lengths=lengths, backend=target.backend)
    expected = torch.tensor([math.log1p(math.exp(2**-6)) * len(own) for own in planted])
    expected[1], expected[2] = math.log1p(math.exp(-12)), math.nan
    log_z = crf.log_partition().cpu().float()
    torch.testing.assert_close(log_z, expected, rtol=0, atol=5e-7, equal_nan=True)
    for forward in False, True:
        decoded = crf._viterbi(None, forward).tolist()
        assert decoded[:2] + decoded[3:] == planted[:2] + planted[3:]


def test_offsets_past_two_to_the_31(target, source):
    case = Case(source, 2, 5, dtype=torch.bfloat16)
    main, *rest = case.leaves(target)
    # Only the few pages that are written take memory.
    storage = torch.empty(2**31 + 1024, dtype=main.dtype, device=target.device)
    strides = {"inner_product": (2**31 + 8, 5, 1), "dense": (2**31 + 8, 5, 1)}
    far = storage.as_strided(main.shape, strides.get(source, (1, 2, 2**29 + 16)))
    far = far.copy_(main.detach()).requires_grad_()
    expected = loss_and_gradients(case, target)
    for result, wanted in zip(
        loss_and_gradients(case, target, [far, *rest]), expected, strict=True
    ):
        assert torch.equal(result, wanted)


def test_results_repeat_exactly(target, source):
    case = Case(source, 1 if target.emulated else 9, 40, dtype=torch.float32)
    first = loss_and_gradients(case, target)
    for _ in range(1 if target.emulated else 20):
        assert all(map(torch.equal, loss_and_gradients(case, target), first))


def test_inputs_are_left_alone(target):
    tensors = [torch.randn(1, 6, 3), torch.randn(1, 6, 3), torch.randn(1, 6), torch.randn(1, 5)]
    inputs = [tensor.to(target.device, copy=True) for tensor in tensors]
    crf = SemiCRF.from_inner_product(*inputs, lengths=[4], backend=target.backend)
    crf.log_prob(crf.decode())
    crf.marginals()
    assert all(
        torch.equal(a.cpu(), b) and not a.requires_grad
        for a, b in zip(inputs, tensors, strict=True)
    )
