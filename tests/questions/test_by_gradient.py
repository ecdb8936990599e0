"""Slopes and designs that use the gradient of pf, and those that must do without."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.questions.test_questions import bar
from tests.questions.test_trust import UNIT


@pytest.mark.parametrize(
    ("parameter", "rate"), [("p", -1), ("x.mean", 1), ("x.std", 4), ("threshold", 1)]
)
def test_a_slope_by_autograd_takes_one_estimate(parameter, rate):
    problem = tr.Problem(lambda x, p: p - x, {"x": UNIT, "p": 4.0})
    answer = tr.slope(problem, parameter, seed=0)
    assert answer.value == pytest.approx(rate * stats.norm.pdf(4), abs=4 * answer.error)
    assert answer.error < 0.05 * abs(answer.value)
    assert answer.n_calls < 2 * tr.estimate(problem, seed=0).n_calls


@pytest.mark.parametrize(
    "margin",
    [lambda x, p: (p + p.detach()) / 2 - x, lambda x, p: torch.where(x > p, -1.0, 9 - x)],
    ids=["detached", "jump"],
)
def test_a_slope_that_autograd_gets_wrong_comes_from_differences(margin):
    answer = tr.slope(tr.Problem(margin, {"x": UNIT, "p": 3.0}), "p", seed=0)
    assert answer.value == pytest.approx(-stats.norm.pdf(3), abs=4 * answer.error)
    assert answer.error < -0.1 * answer.value


def test_the_cheapest_design_of_a_numpy_model():
    inputs = {"x": UNIT, "a": 1.0, "b": 1.0}
    problem = tr.Problem(lambda x, a, b: np.sqrt(a * b) - x, inputs, call="numpy")
    bounds = {"a": (1, 20), "b": (1, 20)}
    answer = tr.design(problem, bounds, beta=4, cost=lambda a, b: a + 4 * b, seed=0)
    assert answer.cost == pytest.approx(16, rel=0.02)


def members(count, **settings):
    """A chain of flexible members, whose stretch ``load * sum(1 / size)`` is limited."""
    names = [f"a{i}" for i in range(count)]
    inputs = {"load": tr.Normal(mean=1, std=0.25), **dict.fromkeys(names, 1.0)}

    def margin(load, **sizes):
        return count - load * sum(1 / size for size in sizes.values())

    return tr.Problem(margin, inputs, **settings), dict.fromkeys(names, (0.5, 8))


def test_the_cheapest_design_of_thirty_members():
    """By Lagrange, each size is in inverse proportion to the root of its price."""
    problem, bounds = members(30, expensive=False)
    prices = np.linspace(1, 9, 30)
    answer = tr.design(problem, bounds, beta=4, cost=lambda p: prices @ [*p.values()], seed=0)
    assert (answer.status, answer.warnings) == ("converged", [])
    assert answer.cost == pytest.approx(2 * np.sqrt(prices).sum() ** 2 / 30, rel=0.01)


@pytest.mark.parametrize("settings", [{"call": "numpy"}, {"expensive": True}])
def test_a_design_of_many_parameters_says_what_it_needs(settings):
    problem, bounds = members(11, **settings)
    with pytest.raises(tr.InputError, match="over 10 parameters"):
        tr.design(problem, bounds, beta=4, cost=lambda p: sum(p.values()))


def test_a_design_that_is_cut_short_in_its_descent_gives_the_best_so_far():
    class CtrlC(tr.Callback):
        def on_step(self, run, step):
            if step.pf:
                raise KeyboardInterrupt

    asked = {"cost": lambda size: size, "failure_cost": 1e3, "callbacks": [CtrlC()]}
    answer = tr.design(bar(), {"size": (0.5, 2)}, **asked, seed=0)
    assert str(answer).startswith("best so far")
    assert 0.5 <= answer.values["size"] <= 2


def test_a_design_follows_a_curved_constraint():
    """The constraint holds a and b at the root of 4.5, and c makes up the rest."""
    inputs = {"x": UNIT, **dict.fromkeys("abc", 1.0)}
    problem = tr.Problem(lambda x, a, b, c: (a * b * c) ** (1 / 3) - x, inputs, expensive=False)
    asked = {"cost": lambda a, b, c: a + b + 1.5 * c, "constraints": lambda a, b: 9 - a * a - b * b}
    a, b, c = tr.design(
        problem, dict.fromkeys("abc", (0.5, 9)), beta=2.5, **asked, seed=0
    ).values.values()
    assert a * a + b * b <= 9
    assert [a, b, c] == pytest.approx([4.5**0.5, 4.5**0.5, 2.52**3 / 4.5], rel=0.03)
