import copy
import math

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from semicrf_model.network.config import PRESETS
from semicrf_model.network.network import Network
from semicrf_model.training.config import TrainingConfig, load_recipe
from semicrf_model.training.optimiser import Optimiser, learning_rate, undecayed_names


def test_the_schedule():
    config = TrainingConfig(steps=1001)
    rates = [learning_rate(config, step) / 4e-4 for step in (0, 50, 525, 1000)]
    assert rates == pytest.approx([1 / 20, 1, (1 + 1 / 40) / 2, 1 / 40])


def test_the_papers_schedule_is_torchs_one_cycle():
    config = load_recipe("paper").training.model_copy(update={"steps": 4000})
    optimiser = torch.optim.SGD([torch.zeros(1)])
    options = {"pct_start": 0.05, "div_factor": 20, "final_div_factor": 2, "cycle_momentum": False}
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 4e-4, 4000, **options)
    for step in range(3999):
        assert learning_rate(config, step) == pytest.approx(schedule.get_last_lr()[0], rel=0.01)
        optimiser.step()
        schedule.step()


def test_decay_spares_biases_norms_and_positions():
    network = Network(PRESETS["tiny"])
    spared = undecayed_names(network)
    for name, _ in network.named_parameters():
        assert (name in spared) == any(word in name for word in ("bias", "norms", "position")), name


def test_clipping_follows_the_running_quantile():
    layer = torch.nn.Linear(1, 1, bias=False)
    optimiser = Optimiser(layer, TrainingConfig(clip_history=3))
    limits = []
    for step, norm in enumerate([10.0, math.nan, 20.0, 30.0, 1.0]):
        layer.weight.grad = torch.tensor([[norm]])
        limits.append(optimiser.step(step, 0.0).limit)
    assert limits == pytest.approx([40, 34, 34, 32, 26])
    assert layer.weight.isfinite().all()


@pytest.mark.parametrize(("gradient", "loss"), [(math.nan, 1), (math.inf, 1), (1, math.inf)])
def test_a_skipped_step_changes_no_bit(gradient, loss):
    layer = torch.nn.Linear(3, 2)
    optimiser = Optimiser(layer, TrainingConfig())
    for step in range(8):
        before = copy.deepcopy((layer.state_dict(), optimiser.state()))
        layer(torch.randn(3)).sum().backward()
        layer.bias.grad[0] = gradient if step == 7 else 1
        assert optimiser.step(step, loss if step == 7 else 1).applied == (step < 7)
    torch.testing.assert_close((layer.state_dict(), optimiser.state()), before, rtol=0, atol=0)


@pytest.mark.parametrize("first_steps", ["debiased", "paper"])
def test_it_is_the_librarys_adabelief(first_steps):
    """Version 1 ran pytorch_optimizer's, and the authors run torch_optimizer's."""
    library = pytest.importorskip(
        "torch_optimizer" if first_steps == "paper" else "pytorch_optimizer"
    )
    torch.manual_seed(0)
    ours = torch.nn.Linear(30, 20).double()
    theirs, config = copy.deepcopy(ours), TrainingConfig(steps=12, learning_rate=0.1)
    optimiser = Optimiser(ours, config.model_copy(update={"first_steps": first_steps}))
    groups = [{"params": [theirs.weight], "weight_decay": 0.01}, {"params": [theirs.bias]}]
    expected = library.AdaBelief(groups, eps=1e-8, weight_decouple=True, rectify=True)
    for step in range(12):
        for mine, other in zip(ours.parameters(), theirs.parameters(), strict=True):
            other.grad = torch.randn_like(other) * 10 ** (-6 * torch.rand_like(other))
            mine.grad = other.grad.clone()
        update = optimiser.step(step, 0.0)
        torch.nn.utils.clip_grad_norm_(theirs.parameters(), update.limit)
        for group in expected.param_groups:
            group["lr"] = update.rate
        expected.step()
        torch.testing.assert_close(ours.state_dict(), theirs.state_dict(), rtol=0, atol=1e-13)


class Counting(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        self.count += 1
        return operation(*arguments, **options or {})


def test_a_step_takes_few_operations():
    network = Network(PRESETS["tiny"].model_copy(update={"layers": 6}))
    optimiser = Optimiser(network, TrainingConfig())
    for step in range(7):
        for parameter in network.parameters():
            parameter.grad = torch.ones_like(parameter)
        with Counting() as counting:
            optimiser.step(step, torch.tensor(0.0))
        assert 10 < counting.count < 40
