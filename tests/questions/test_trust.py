"""Questions that a sketch gets wrong if it is trusted too far."""

import math

import numpy as np
import pytest
from scipy import stats

import torchrel as tr
from experiments.question_families import KINDS, parametric
from tests.support import assert_covers, both_routes
from torchrel.questions import curve
from torchrel.questions.fragility import lognormal_through

sf, UNIT = stats.norm.sf, tr.Normal(mean=0, std=1)


def on_p(margin, **settings):
    return tr.Problem(margin, {"x": UNIT, "y": UNIT, "p": 1.0}, call="numpy", **settings)


def passing_mode(x, y, p):
    return np.minimum(4 - x, 7 - 5 * np.exp(-4 * (p - 5) ** 2) - y)


@both_routes
def test_a_curve_finds_a_mode_that_lives_at_one_value(expensive):
    answer = tr.curve(on_p(passing_mode, expensive=expensive), "p", [2, 5, 8], seed=0)
    assert answer.pf == pytest.approx(sf([4, 2, 4]), rel=0.2)
    assert answer.checked == [True] * 3


def test_bounds_find_a_mode_that_no_neighbours_proposal_reaches():
    problem = on_p(lambda x, y, p: np.where((abs(p - 6.5) < 0.5) & (x < -3), -1, 4 - x))
    answer = tr.bounds(problem, {"p": (-1, 9)}, seed=0)
    assert [answer.low, answer.high] == pytest.approx([sf(4), sf(3) + sf(4)], rel=0.2)


def test_a_design_meets_a_mode_that_appears_on_the_way():
    problem = on_p(lambda x, y, p: np.where((abs(p - 4) < 1) & (x < -3), -1, p - x))
    assert 4.98 < tr.design(problem, {"p": (0, 8)}, beta=3.8, seed=0).values["p"] < 5.05


def test_a_curve_says_which_values_it_has_not_checked(monkeypatch):
    monkeypatch.setattr(curve, "_MOST_CHECKED", 2)
    answer = tr.curve(on_p(lambda x, y, p: p - x), "p", [2, 3, 4], seed=0)
    assert answer.pf == pytest.approx(sf([2, 3, 4]), rel=0.2)
    assert answer.checked == [True, False, True]
    assert "interpolated" in answer.warnings[0]


@both_routes
def test_a_design_within_a_narrow_window(expensive):
    problem = on_p(
        lambda x, y, p: 4 - 8 * (p - 2.5) ** 2 / (1 + 4 * (p - 2.5) ** 2) - x, expensive=expensive
    )
    assert 2.33 < tr.design(problem, {"p": (0, 6)}, beta=3.8, seed=0).values["p"] < 2.67


@both_routes
def test_a_design_beside_a_mode_that_takes_most_of_the_target(expensive):
    problem = on_p(lambda x, y, p: np.minimum(p - x, 3.9 - y), expensive=expensive)
    assert 4.05 < tr.design(problem, {"p": (1, 30)}, beta=3.8, seed=0).values["p"] < 4.4


@both_routes
def test_a_quantile_where_pf_jumps(expensive):
    problem = tr.Problem(
        lambda x: (4 * x).floor() / 4, {"x": UNIT}, failure="above", expensive=expensive
    )
    answer = tr.quantile(problem, pf=sf(3.1), seed=0, target_cov=0.1)
    assert answer.n_calls < 10_000 or not expensive  # its many estimates do not grow in turn
    low, high = answer.interval()
    assert 2.7 < low <= 3 <= high < 3.3


@pytest.mark.parametrize("lognormal", [True, False])
def test_a_fragility_fits_the_body_and_doubts_a_tail_that_it_cannot_follow(lognormal):
    values = np.linspace(0.1, 2, 20)
    pf = stats.norm.cdf((np.log(values) if lognormal else values - 1) / 0.2)
    fit, doubt = lognormal_through({"values": values, "pf": pf, "low": pf / 1.1, "high": pf * 1.1})
    assert fit == pytest.approx((1, 0.2), abs=1e-9 if lognormal else 0.02)
    assert bool(doubt) != lognormal


@pytest.mark.parametrize(
    ("load", "given", "alpha"),
    [(11, [], -(0.5**0.5)), (5, [tr.measured(lambda R: R, 12, 0.5)], -(6**-0.5))],
    ids=["likely", "measured"],
)
def test_design_values_far_from_the_usual_case(load, given, alpha):
    inputs = {"R": tr.Normal(mean=10, std=1), "S": tr.Normal(mean=load, std=1)}
    problem = tr.Problem(lambda R, S: R - S, inputs, given=given)
    way = tr.design_values(tr.estimate(problem, seed=0), problem)["mode 1"]
    assert way.alphas == pytest.approx({"R": alpha, "S": math.sqrt(1 - alpha**2)}, abs=0.1)
    assert way.values == pytest.approx({"R": 10.5, "S": 10.5}, abs=0.3)


def test_design_values_of_a_rare_component():
    system = tr.series(common=lambda x: 2 - x, rare=lambda y, z: 3.5 - 0.6 * y - 0.8 * z)
    problem = tr.Problem(system, dict.fromkeys("xyz", UNIT.described(fractile=0.95)))
    way = tr.design_values(tr.estimate(problem, seed=0), problem)["rare"]
    assert way.values == pytest.approx({"x": 0, "y": 2.1, "z": 2.8}, abs=0.05)
    sampled = tr.estimate(problem, "mc", seed=0, max_calls=60_000, target_cov=0.01)
    with pytest.warns(UserWarning, match="rare: It rests on few samples"):
        assert not tr.design_values(sampled, problem)["rare"].factors


@pytest.mark.parametrize("seed", range(len(KINDS)))
def test_a_generated_family_has_the_pf_that_it_says(seed):
    family, at = parametric(seed), {"a": 1.3, "b": 2.0, "threshold": 0.3}
    level = 1 - 2 * sf(4)
    low, high = tr.estimate(family.problem.varied(at), "mc", seed=0).interval(level)
    assert low < family.pf(**at) < high


@both_routes
def test_a_crack_that_was_measured(expensive):
    def depth(a0, S, c, years):
        left = a0**-0.75 - 0.75e6 * years * np.exp(c) * (S.clip(0) * math.pi**0.5) ** 3.5
        return left.clip(20.1**-0.75) ** (-4 / 3)

    inputs = {"a0": tr.Exponential(mean=1), "S": tr.Normal(mean=70, std=10)}
    inputs["c"] = tr.Normal(mean=-35.2, std=0.5)
    given = [tr.measured(lambda a0, S, c: depth(a0, S, c, 10), value=3, std=0.3)]
    model = {"call": "numpy", "given": given, "expensive": expensive}
    problem = tr.Problem(lambda a0, S, c: 20 - depth(a0, S, c, 15), inputs, **model)
    assert_covers(tr.estimate(problem, seed=0), 5.70e-4, factor=1.25)
