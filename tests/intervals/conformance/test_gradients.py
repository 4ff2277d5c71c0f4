import pytest
import torch

from tests.intervals.cases import TERMS, Case, assert_near


def test_gradcheck(target, source):
    case = Case(source, 2, 4, features=2, lengths=[4, 3], band=2)
    intervals = [[(0, 2), (2, 2)], [(1, 2)]]
    leaves = [leaf.detach().nan_to_num().requires_grad_() for leaf in case.leaves(target)]

    def queries(*tensors):
        crf = case.crf(target, tensors)
        return crf.log_partition(), crf.log_prob(intervals), crf.score(intervals)

    assert torch.autograd.gradcheck(queries, leaves, fast_mode=target.emulated)


def test_gradcheck_with_terms_costs_and_the_posterior(target, kind):
    case = Case(kind, 2, 4, features=2, lengths=[4, 3], band=2, terms=TERMS, table=(2,))
    intervals = [[(0, 2), (2, 2)], [(1, 2)]]
    leaves = [leaf.detach().nan_to_num().requires_grad_() for leaf in case.leaves(target)]

    def queries(*tensors):
        crf = case.crf(target, tensors)
        costly = crf.margin_loss(intervals, false_positive=0.3, false_negative=1)
        results = costly, crf.score(intervals), *crf.marginals(True), crf.entropy(True)
        return torch.cat([result.flatten() for result in results])

    assert torch.autograd.gradcheck(queries, leaves, fast_mode=target.variant != "portable")


def test_a_second_derivative_raises(target, source):
    case = Case(source, 1, 4)
    leaves = case.leaves(target)
    log_z = case.crf(target, leaves).log_partition()
    (gradient,) = torch.autograd.grad(log_z.sum(), leaves[0], create_graph=True)
    with pytest.raises(RuntimeError, match="no second derivative"):
        gradient.square().sum().backward()


def test_by_default_only_the_loss_carries_a_gradient(target):
    crf = Case("inner_product", 1, 4).crf(target)
    results = [*crf.marginals(), crf.entropy(), crf.interval_probability([[(0, 1)]])]
    assert not any(result.requires_grad for result in results)


def test_a_sure_model_has_a_tiny_gradient_in_bfloat16(target):
    """The target is subtracted before rounding, or 2^-8 of each large term would remain."""
    case = Case("inner_product", 1, 12, features=2, dtype=torch.bfloat16)
    q, k, diag, skip = case.tensors
    q[0], k[0] = torch.tensor([3.3, 0]), torch.tensor([-3.3, 0])
    q[0, 2, 1], k[0, 9, 1] = 3.7, 3.4
    diag.fill_(-30)
    skip.zero_()
    leaves = case.leaves(target)
    case.crf(target, leaves).log_prob([[(2, 9)]]).backward()
    wanted = case.expected_loss([[(2, 9)]], 1)[1][0]
    assert wanted.abs().max() < 0.05
    assert (leaves[0].grad.cpu() - wanted).abs().max() < 2**-7 * wanted.abs().max()


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast_changes_nothing(target, dtype):
    case = Case("inner_product", 1, 20, dtype=torch.float32)
    expected = case.crf(target).log_partition()
    with torch.autocast(target.device, dtype):
        assert torch.equal(case.crf(target).log_partition(), expected)
    q, k, diag, skip = case.leaves(target)
    mixed = case.crf(target, [q.to(dtype), k.to(dtype), diag, skip]).log_partition()
    widened = case.crf(target, [q.to(dtype).float(), k.to(dtype).float(), diag, skip])
    assert_near(mixed, widened.log_partition().detach(), 1e-6)
