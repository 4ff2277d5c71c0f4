"""log Z against three other libraries."""

import pytest
import torch

from benchmarks import segment_peers
from semicrf_kernels import SegmentCRF
from semicrf_kernels.benchmark.plain import segment_log_partition

from .cases import draw

LENGTHS = torch.tensor([12, 7, 9])


@pytest.fixture
def scores():
    return draw("frames", 3, 12, 4, 5, terms=("transition",))


def ours(scores, **options):
    return SegmentCRF.from_frames(**scores, lengths=LENGTHS, **options).log_partition()


@pytest.mark.parametrize("name", ["flash_semicrf", "torch_struct"])
def test_those_with_an_unseen_label_before_the_first(scores, name):
    pytest.importorskip(name)
    theirs = getattr(segment_peers, name)(**scores, lengths=LENGTHS)
    found = ours(scores, initial=scores["transition"].logsumexp(0))
    torch.testing.assert_close(found, theirs.double(), rtol=1e-6, atol=0)


def test_pytorch_crf(scores):
    torchcrf = pytest.importorskip("torchcrf")
    peer = torchcrf.CRF(5, batch_first=True).double()
    mask = torch.arange(12) < LENGTHS[:, None]
    crf = SegmentCRF.from_frames(
        scores["emission"],
        peer.transitions,
        duration=torch.zeros(1, 5, dtype=torch.float64),
        initial=peer.start_transitions,
        final=peer.end_transitions,
        lengths=LENGTHS,
    )
    theirs = peer._compute_normalizer(scores["emission"].transpose(0, 1), mask.T)
    torch.testing.assert_close(crf.log_partition(), theirs)
    best = crf.decode()
    labels = best.to_labels(padding=0)
    assert [[x[2] for x in item] for item in best.tolist()] == peer.decode(scores["emission"], mask)
    torch.testing.assert_close(crf.log_prob(best), peer(scores["emission"], labels, mask, "none"))


def test_the_benchmarks_plain_loop(scores):
    found = SegmentCRF.from_frames(**scores).log_partition()
    torch.testing.assert_close(segment_log_partition(**scores), found)
    crf = SegmentCRF.from_frames(**scores)
    assert segment_peers.plain_decode(**scores) == crf.decode().tolist()


def test_the_benchmarks_plain_alignment_is_ours():
    torch.manual_seed(0)
    emission, transition, duration = torch.randn(1, 12, 3), torch.randn(3, 3), torch.randn(4, 3)
    transcript = torch.tensor([2, 0, 0, 1, 2])
    crf = SegmentCRF.from_frames(emission, transition, duration=duration)
    theirs = segment_peers.plain_alignment(emission, transition, duration, transcript)
    torch.testing.assert_close(crf.given(transcript[None]).log_partition()[0], theirs)


def test_hmmlearn_has_our_counts_and_tags():
    pytest.importorskip("hmmlearn._hmmc")
    torch.manual_seed(0)
    emission = torch.randn(1, 12, 3, dtype=torch.float64, requires_grad=True)
    transition = torch.randn(3, 3, dtype=torch.float64, requires_grad=True)
    crf = SegmentCRF.from_frames(emission, transition, duration=torch.zeros(1, 3).double())
    log_z = crf.log_partition()
    ours = [log_z, *torch.autograd.grad(log_z, [emission, transition])]
    theirs = segment_peers.Hmmlearn(emission, transition, torch.tensor([12]))
    for found, expected in zip(ours, theirs.counts()[0], strict=True):
        torch.testing.assert_close(found.squeeze(0), torch.as_tensor(expected, dtype=found.dtype))
    assert crf.decode_labels().tolist() == [theirs.decode()[0].tolist()]
