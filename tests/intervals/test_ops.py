"""The registered operators under torch's own checks and under torch.compile."""

import subprocess
import sys

import pytest
import torch

from semicrf_kernels import Intervals, NeuralSemiCRFInterval, SemiCRF
from semicrf_kernels.intervals import ops

from .cases import TERMS, Case
from .conftest import Target

INTERVALS = [[(0, 2), (2, 2)], [(1, 4)]]
UNKNOWN = torch.tensor([[0, 0, 0, 1, 1, 0], [1, 1, 0, 0, 0, 0]]).bool()


@pytest.mark.parametrize("kind", ["inner_product", "track_last", "band", "boundaries"])
def test_opcheck(kind):
    case = Case(kind, 2, 6, dtype=torch.float32, lengths=[6, 5], band=3, terms=TERMS)
    case.tensors = [tensor.nan_to_num() for tensor in case.tensors]
    crf = case.crf(Target("cpu"))
    path, fixed = crf._path(INTERVALS), crf._arguments(False)
    state, best = ops.log_loss(*fixed, path), ops.viterbi(*fixed, None, False)[:2]
    seed = torch.ones_like(state[0])
    for name, arguments in {
        "log_loss": (*crf.inputs, path),
        "log_loss_backward": (*fixed, *state, seed),
        "partial_log_loss": (*crf.inputs, path, UNKNOWN),
        "partial_log_loss_backward": (*fixed, *state, UNKNOWN & False, seed),
        "entropy": crf.inputs,
        "entropy_backward": (*fixed, *state, seed),
        "marginals": crf.inputs,
        "marginals_backward": (*fixed, *state, torch.ones(2, 6), None, None, torch.ones(2, 5)),
        "probability": (*fixed, path),
        "viterbi": (*fixed, None, False),
        "trace": (*fixed, *best, None, False),
        "topk": (*fixed, 3),
        "path_faults": (state[1], path, fixed.lengths, 3),
    }.items():
        operator = getattr(torch.ops.semicrf, name).default
        checks = torch.library.opcheck(operator, tuple(arguments))
        assert set(checks.values()) == {"SUCCESS"}, name


def fused_loss(q, k, diag, intervals, lengths):
    crf = SemiCRF.from_inner_product(
        q, k, diag, lengths=lengths, max_duration=4, onset=diag, duration=k[0, 0]
    )
    costly = crf.margin_loss(intervals, false_positive=0.5, false_negative=1).sum()
    return (
        costly
        + crf.entropy(True).sum()
        - crf.log_prob(intervals).sum()
        - crf.log_prob(intervals, unknown=torch.arange(q.shape[1]).expand_as(diag) > 3).sum()
        + 0.5 * (crf.score(intervals) - crf.log_partition()).sum()
    )


@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.parametrize(
    "compiler", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)]
)
def test_the_loss_compiles_as_one_graph(compiler, dynamic):
    torch.compiler.reset()
    compiled = torch.compile(fused_loss, fullgraph=True, backend=compiler, dynamic=dynamic)
    leaves = [torch.randn(shape, requires_grad=True) for shape in ((2, 7, 3), (2, 7, 3), (2, 7))]
    rest = Intervals.from_lists(INTERVALS), torch.tensor([7, 5])
    losses = [function(*leaves, *rest) for function in (compiled, fused_loss)]
    torch.testing.assert_close(*([loss, *torch.autograd.grad(loss, leaves)] for loss in losses))
    with pytest.raises(ValueError, match=r"\(1, 4\) is out of range"):
        compiled(*leaves, rest[0], torch.tensor([7, 4]))


def test_the_drop_in_compiles_with_lists():
    def loss(score, noise):
        return NeuralSemiCRFInterval(score, noise).logProb(INTERVALS)

    inputs = torch.randn(6, 6, 2, requires_grad=True), torch.randn(5, 2)
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(compiled(*inputs), loss(*inputs))


def test_forward_mode_raises_instead_of_giving_zero():
    scores = torch.zeros(3, 3)
    with pytest.raises(NotImplementedError, match="forward-mode"):
        torch.func.jvp(lambda x: SemiCRF.from_scores(x).log_partition(), (scores,), (scores + 1,))


def test_a_compiled_step_may_hold_backward_and_decoding():
    def step(scores):
        crf = SemiCRF.from_scores(scores)
        (gradient,) = torch.autograd.grad(crf.log_prob(INTERVALS).sum(), scores)
        return gradient, crf.marginals().onset, crf.decode().tolist()

    scores = torch.randn(2, 6, 6, requires_grad=True)
    torch.testing.assert_close(torch.compile(step, backend="aot_eager")(scores), step(scores))


def test_eager_calls_do_not_import_the_compiler():
    script = """
import sys, torch
from semicrf_kernels import SemiCRF
crf = SemiCRF.from_scores(torch.randn(2, 5, 5, requires_grad=True))
crf.log_prob(crf.decode()).sum().backward()
crf.marginals()
assert not {"torch._dynamo", "triton"} & sys.modules.keys()
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_tensors_that_are_not_what_their_memory_holds():
    values = torch.randn(2, 5, 5, dtype=torch.complex64)
    negated = values.conj().imag
    assert negated.is_neg()
    log_z = (SemiCRF.from_scores(x).log_partition() for x in (negated, -values.imag))
    assert torch.equal(*log_z)
    assert SemiCRF.from_scores(values.real.to("meta")).entropy().shape == (2,)
