"""The failure probability as a loss: its gradient, its refusals, and training on it."""

import math
import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import torchrel as tr
from tests.support import Counted, assert_covers

GRADIENTS = runpy.run_path(str(Path(__file__).parents[2] / "experiments" / "gradients.py"))
learnt, UNIT = GRADIENTS["learnt"], GRADIENTS["UNIT"]


def hazard(beta):
    return stats.norm.pdf(beta) / stats.norm.sf(beta)


@pytest.mark.parametrize("make", GRADIENTS["PROBLEMS"], ids=lambda make: make.__name__)
def test_the_value_and_the_gradient_are_within_their_stated_errors(make):
    error, stated, z = GRADIENTS["errors"](make, seed=0).T
    assert (error < 4 * stated).all()
    assert (stated < 0.1).all()
    assert (abs(z) < 4).all()


class Doubled(torch.autograd.Function):
    """A solver outside torch, with its own derivative."""

    @staticmethod
    def forward(ctx, value, derivative):
        ctx.derivative = derivative
        return torch.from_numpy(2 * value.detach().numpy())

    @staticmethod
    def backward(ctx, upstream):
        return ctx.derivative * upstream, None


def test_a_solver_may_bring_its_own_derivatives():
    b = learnt(2.0)
    tr.FailureLoss(tr.Problem(lambda x: Doubled.apply(b, 2) - x[:, 0], 1), seed=0)().backward()
    assert b.grad.item() == pytest.approx(-2 * hazard(4), rel=0.02)


@pytest.mark.parametrize(
    ("margin", "cause"),
    [
        (lambda x, b: b.sum() - x[:, 0].detach(), "cannot trace"),
        (lambda x, b: b.sum() - x[:, 0] - x[:, 1].detach(), "by its inputs"),
        (lambda x, b: b[0] + b[1].detach() - x[:, 0], "parameter"),
        (lambda x, b: (b + b.detach()).sum() / 2 - x[:, 0], "by its parameters"),
        (lambda x, b: b.sum().item() - x[:, 0], "parameter"),
        (lambda x, b: Doubled.apply(b, 1).sum() / 2 - x[:, 0], "by its parameters"),
        (lambda x, b: torch.where(x[:, 0] > b.sum(), -1.0, 5 - x[:, 1]), "jumps"),
        (lambda x, b: x[:, 0] > b.sum(), "cannot trace"),
        (lambda x, b: 3 - x[:, 0], "no tensor"),
    ],
    ids=["untraced", "input", "entry", "half", "item", "backward", "jump", "label", "none"],
)
def test_a_gradient_that_would_be_wrong_is_refused(margin, cause):
    b = learnt(2.0, 1.0)
    loss = tr.FailureLoss(tr.Problem(lambda x: margin(x, b), 2), seed=0, target_cov=0.1)
    with pytest.raises(tr.ModelError, match=cause):
        loss()
    with pytest.raises(tr.ModelError, match=cause):
        loss()
    assert b.tolist() == [2, 1]


def test_one_small_detached_parameter_among_many_is_noticed():
    many, lone = learnt(*[1.0, -1.0] * 500), learnt(0.01)
    problem = tr.Problem(lambda x: 3 + many.sum() + lone.detach() - x[:, 0], 1)
    with pytest.raises(tr.ModelError, match="no gradient"):
        tr.FailureLoss(problem, seed=0)()


@pytest.mark.parametrize("detached", [False, True])
def test_a_parameter_that_only_one_tail_uses_is_listed_and_tested(detached):
    upper, lower = learnt(3.5), learnt(4.0)

    def margin(x):
        margins = upper - x[:, 0]
        far = x[:, 0] < -2
        if far.any():
            margins = torch.where(far, (lower.detach() if detached else lower) + x[:, 0], margins)
        return margins

    loss = tr.FailureLoss(tr.Problem(margin, 1), seed=0)
    assert set(loss.parameters()) == {upper, lower}
    if detached:
        with pytest.raises(tr.ModelError, match="parameter"):
            loss()
        return
    loss().backward()
    exact = -stats.norm.pdf(4) / stats.norm.sf([3.5, 4]).sum()
    assert lower.grad.item() == pytest.approx(exact, abs=4 * loss.gradient_error(lower)[0].item())


def test_a_search_under_no_grad_leaves_the_derivatives_to_be_tested():
    b, cut = learnt(3.0), []
    problem = tr.Problem(lambda x: (b + (b.detach() if cut else b)) / 2 - x[:, 0], 1)
    loss = tr.FailureLoss(problem, seed=0, search_every=2)
    loss()
    with torch.no_grad():
        loss()
        cut.append(True)
        loss()
    with pytest.raises(tr.ModelError, match="by its parameters"):
        loss()


@pytest.mark.parametrize(
    ("inputs", "settings", "cause"),
    [
        ({"x": UNIT}, {"call": "numpy"}, 'call="torch"'),
        ({"x": UNIT}, {"expensive": True}, "expensive"),
        ({"x": tr.Choice([1, 2])}, {}, "continuous"),
        ({"x": UNIT, "on": torch.distributions.Bernoulli(learnt(0.1)[0])}, {}, "discrete"),
    ],
)
def test_a_problem_with_no_gradient_costs_no_call(inputs, settings, cause):
    with pytest.raises((tr.InputError, tr.ModelError), match=cause):
        tr.FailureLoss(tr.Problem(lambda **_: pytest.fail("It was called."), inputs, **settings))


@pytest.mark.parametrize(("size", "cause"), [(2.0, "too small"), (-2.0, "No way out")])
def test_with_no_limit_state_in_reach_it_warns_and_gives_no_nan(size, cause):
    b = learnt(size)
    loss = tr.FailureLoss(tr.Problem(lambda x: b - x[:, 0].sin(), 1), seed=0)
    with pytest.warns(RuntimeWarning, match=cause):
        value = loss()
    value.backward()
    assert (math.isfinite(value.item()), b.grad.item()) == (True, 0)
    assert any(cause in warning for warning in loss.result.warnings)


def test_training_cannot_hide_a_mode():
    """The second mode starts at a beta of 12, opposite the first. They balance at 4.5."""
    b = learnt(3.0)
    problem = tr.Problem(lambda x: (b - x[:, 0]).minimum(27 - 5 * b + x[:, 0]), 2)
    loss = tr.FailureLoss(problem, seed=0)
    optimiser = torch.optim.SGD(loss.parameters(), lr=0.01)
    for _ in range(50):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
    assert 4.3 < b.item() < 4.55
    with torch.no_grad():
        loss()
    assert_covers(loss.result, stats.norm.sf([b.item(), 27 - 5 * b.item()]).sum())


def test_inputs_follow_their_parameters_through_training():
    mean = nn.Parameter(torch.tensor(3.0))
    loss = tr.FailureLoss(tr.Problem(lambda x: x, {"x": tr.Normal(mean=mean, std=1)}), seed=0)
    optimiser = torch.optim.SGD(loss.parameters(), lr=0.05)
    for _ in range(3):
        optimiser.zero_grad()
        before = mean.item()
        loss().backward()
        optimiser.step()
        assert mean.grad.item() == pytest.approx(-hazard(before), rel=0.02)
    assert mean.item() > 3.4
    assert loss.result.samples.x.max() <= 0


def test_steps_repeat_are_counted_and_leave_global_state_alone():
    def steps():
        b = learnt(3.5)
        model = Counted(lambda x: b - x.sum(1))
        loss = tr.FailureLoss(tr.Problem(model, 3), seed=1)
        assert loss.result is None
        with torch.device("meta"):
            values = [loss(), loss()]
        assert loss.n_calls == model.points > 4 * loss.result.n_calls
        return [value.item() for value in values], torch.autograd.grad(sum(values), b)[0].item()

    state = torch.get_rng_state()
    assert steps() == steps()
    assert torch.equal(state, torch.get_rng_state())


def test_many_parameters_cost_no_more_calls_than_few():
    def calls(count):
        b = learnt(*np.full(count, 4.0))
        loss = tr.FailureLoss(tr.Problem(lambda x: b.mean() - x[:, 0], 2), seed=0)
        loss().backward()
        loss().backward()
        return loss.n_calls

    assert calls(10_000) < 1.1 * calls(10)
