"""The questions on an expensive model, where a surrogate leads and calls are few."""

import math

import numpy as np
import pytest
from scipy import stats

import torchrel as tr
from tests.questions.test_questions import CLOSE, INPUTS, bar, bar_pf, sf
from tests.questions.test_trust import UNIT, on_p
from torchrel.questions.sketch import SurrogateSketch

BAR = bar(expensive=True)


def test_a_quantile():
    problem = tr.Problem(lambda stress: 1 - stress, INPUTS, solver=lambda R, S: {"stress": S / R})
    answer = tr.quantile(problem, pf=1e-7, of="stress", seed=0)
    low, high = answer.interval(0.9999)
    assert low < math.exp(0.2 * stats.norm.isf(1e-7) - 1) < high < 1.03 * low
    assert (answer.status, answer.warnings) == ("converged", [])
    assert answer.n_calls < 400


def test_a_curve():
    sizes = [0.6, 0.8, 1.0, 1.2]
    answer = tr.curve(BAR, "size", sizes, seed=0)
    assert answer.pf == pytest.approx(bar_pf(sizes), rel=CLOSE, abs=0)
    assert answer.n_calls < 800


def test_a_slope():
    answer = tr.slope(BAR, "size", seed=0)
    assert answer.value == pytest.approx(-stats.norm.pdf(5) / 0.2, abs=4 * answer.error)
    assert answer.n_calls < 800


def test_the_cheapest_design():
    inputs = INPUTS | {"a": 1.0, "b": 1.0}
    problem = tr.Problem(lambda R, S, a, b: a * b * R - S, inputs, expensive=True)
    bounds = {"a": (0.5, 4), "b": (0.2, 2)}
    answer = tr.design(problem, bounds, beta=4, cost=lambda a, b: a + 4 * b, seed=0)
    assert answer.cost == pytest.approx(4 * math.exp(-0.1), rel=0.01)
    assert answer.n_calls < 1500


def test_the_smallest_of_a_list():
    answer = tr.design(BAR, choices={"size": [0.6, 0.7, 0.8, 0.9, 1.2]}, beta=3.8, seed=0)
    assert (answer.values, answer.warnings) == ({"size": 0.8}, [])
    assert answer.n_calls < 800


def test_a_budget_leaves_an_answer():
    answer = tr.design(BAR, {"size": (0.5, 2)}, beta=4, seed=0, max_calls=45)
    assert answer.n_calls <= 45
    assert answer.values["size"] == pytest.approx(math.exp(-0.2), rel=0.05)


def test_a_curve_is_not_checked_until_each_value_has_had_its_search():
    problem = on_p(lambda x, y, p: np.where((y > 3.1) & (p < 1.15), -1.0, 2 + p - x))
    answer = tr.curve(problem, "p", np.linspace(1, 1.7, 8), seed=0, max_calls=360)
    assert answer.warnings or answer.high[0] > sf([3, 3.1]).sum()


def test_the_values_of_a_curve_share_a_small_budget():
    problem = on_p(lambda x, y, p: 2 + p - x - 0.1 * y * y)
    assert 90 <= tr.curve(problem, "p", [1, 1.2, 1.4, 1.6], seed=0, max_calls=100).n_calls <= 100


def test_a_design_with_a_batch_searches_where_it_has_no_calls_yet():
    problem = tr.Problem(lambda x, p: p - x.sum(1) / 5**0.5, {"x": tr.Vector(UNIT, 5), "p": 1.0})
    answer = tr.design(problem, {"p": (1.5, 6)}, beta=2.5, seed=0, batch=16)
    assert 2.48 < answer.values["p"] < 2.65


def test_bounds_keep_the_best_of_their_scan_when_slopes_mislead(monkeypatch):
    rise = SurrogateSketch.rise
    monkeypatch.setattr(SurrogateSketch, "rise", lambda sketch, moved: -rise(sketch, moved))
    answer = tr.bounds(on_p(lambda x, y, p: p - x, expensive=True), {"p": (2, 4)}, seed=0)
    assert [answer.low, answer.high] == pytest.approx(sf([4, 2]), rel=0.2)
