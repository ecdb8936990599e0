"""Slips in a question, and answers that could mislead."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import torchrel as tr
from tests.support import cli
from torchrel.methods.auto import Auto
from torchrel.questions.fragility import lognormal_through
from torchrel.questions.parameters import Range, of_point
from torchrel.study.questions import build_question
from torchrel.study.study import Study

UNIT = tr.Normal(mean=0, std=1)
SIZE = {"size": (1, 2)}
PLANE = tr.Problem(lambda x, p: p - x, {"x": UNIT, "p": 2.0})
PAIR = tr.Problem(tr.series(a=lambda x: 1 - x, b=lambda y: 1.5 - y), {"x": UNIT, "y": UNIT})


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda p: tr.design(p, SIZE, beta=3, constraint=[]), "mean 'constraints'"),
        (lambda p: tr.verify(p, beta=3, metod="mc"), "of verify: 'metod'. Did you mean 'method'"),
        (lambda p: tr.design(p, choice={"size": [1]}, beta=3), "choices="),
        (lambda p: tr.design(p, choices={"size": {12: 84}}, beta=3), "must list"),
        (lambda p: tr.curve(p, ["size"], [1]), "one name"),
        (lambda p: tr.curve(p, "size", np.array(1.0)), "must list"),
        (lambda p: tr.slope(p, ["size"]), "one name"),
        (lambda p: tr.slope(p, "S"), "S is random.*S.mean"),
        (lambda p: tr.slope(p, "S.std", step=5), "S.std = -3.*shorter than 5"),
        (lambda p: tr.bounds(p, {"S.std": (1, 2), "S.cov": (1, 2)}), "same spread"),
        (lambda p: tr.bounds(p, {"B.mean": (0.1, 0.5), "B.std": (0.1, 0.4)}), "B.mean = 0.1, B"),
        (lambda p: tr.design(p, SIZE, beta=3, cost=lambda size: math.log(-size)), "ValueError"),
        (lambda p: tr.design(p, SIZE, beta=3, cost=lambda s: math.log(s - 1.2)), "ValueError"),
        (lambda p: tr.design(p, SIZE, beta=3, cost=lambda given: given["sise"]), "sise"),
        (lambda p: tr.design(p, SIZE, beta=3, constraints=[lambda s: 1 / (s - 1)]), "size = 1 "),
        (
            lambda p: tr.design(p, SIZE, choices={"S.mean": [1]}, beta=3, cost=lambda s, size: s),
            "in that order",
        ),
    ],
)
def test_a_slip_is_named_before_any_call(ask, cause):
    inputs = {"S": tr.Normal(mean=5, std=2), "B": tr.Beta(mean=0.5, std=0.1, low=0, high=1)}
    problem = tr.Problem(lambda S, B, size: pytest.fail("It was called."), inputs | {"size": 1.0})
    with pytest.raises(tr.InputError, match=cause):
        ask(problem)


@pytest.mark.parametrize(
    "cost",
    [
        lambda S_mean, size: size - S_mean,
        lambda size, load: size - load,
        lambda a=0, b=0: a - b,
        lambda *values: values[0] - values[1],
        lambda given: given["size"] - given["S.mean"],
    ],
)
def test_a_cost_gets_each_parameter_in_its_place(cost):
    at = of_point("cost", cost, {"size": Range(1, 9), "S.mean": Range(1, 9)})
    assert at({"size": 5, "S.mean": 2}) == 3


def sized(constraint, cost="a"):
    design = {"choices": {"a": [0.1, 0.3], "b": [0.1, 0.3]}, "cost": cost, "beta": 3}
    return build_question({"design": design | {"constraints": constraint}}, {}, Auto(), {"e": 0.2})


@pytest.mark.parametrize(
    ("constraint", "allowed"),
    [
        ("a > b", [(0.3, 0.1)]),
        ("3 * a ≤ b", [(0.1, 0.3)]),
        ("a < e < b", [(0.1, 0.3)]),
        ("where(a > e and b > e, 1, 0) >= 1", [(0.3, 0.3)]),
    ],
)
def test_a_constraint_in_a_study_means_what_it_says(constraint, allowed):
    assert [(*point.values(),) for point in sized(constraint).space.combinations()] == allowed


def test_comparisons_that_are_joined_are_refused():
    with pytest.raises(tr.InputError, match="one comparison"):
        sized("a >= b and (a < 4)")


@pytest.mark.parametrize(
    ("asked", "targets", "cause"),
    [
        ({"bounds": {"p": [1, 2]}}, {"a": 0.1}, "each component"),
        ({"curve": {"parameter": "p", "values": [1], "fragility": True}}, {}, "two values"),
        ({"curve": {"parameter": "p", "values": [1], "method": "mc"}}, {}, "out of curve"),
    ],
)
def test_a_study_refuses_what_it_would_ignore(asked, targets, cause):
    with pytest.raises(tr.InputError, match=cause):
        build_question(asked, targets, Auto(), {})


def test_a_curves_values_may_be_the_keys_of_a_dict():
    assert tr.curve(PLANE, "p", {2: "low", 3: "high"}, method="form").values == [2, 3]


def test_a_curve_with_no_band_is_whole_and_still_doubts_its_fragility():
    values = np.linspace(0.1, 4, 52)
    curve = tr.curve(PLANE, "p", values, method="form")
    assert curve.pf == pytest.approx(stats.norm.sf(values), rel=1e-3)
    assert "band" not in str(curve)
    with pytest.warns(UserWarning, match="No lognormal"):
        curve.fragility()


@pytest.mark.parametrize(
    ("pf", "cause"), [([0.021, 0.022, 0.023], "own error"), ([0.8, 0.5, 0.0], "at 3")]
)
def test_a_fragility_doubts_noise_and_a_value_that_never_failed(pf, cause):
    pf = np.array(pf)
    curve = {"values": [1, 2, 3], "pf": pf, "low": pf / 1.1, "high": np.where(pf, pf * 1.1, 1)}
    assert cause in lognormal_through(curve)[1]


def test_what_the_budget_did_not_reach_is_not_zero(tmp_path):
    tr.curve(PLANE, "p", [2, 3], method="mc", max_calls=500, seed=0).save(tmp_path)
    curve = tr.Curve.load(tmp_path)
    assert math.isnan(curve.pf[1])
    assert curve.rows()[-1] == ("3", "not yet estimated")
    checked = tr.verify(PAIR, beta={"a": 0.5, "b": 3}, method="mc", max_calls=500, seed=0)
    assert math.isnan(checked.pf["a"])


@pytest.mark.filterwarnings("ignore:.*few samples")
def test_verdicts_lead_the_report_and_share_the_doubts_of_the_run(tmp_path):
    checked = tr.verify(PAIR, beta={"a": 0.5, "b": 3}, method="mc", target_cov=0.2, seed=0)
    assert checked.met == {"a": True, "b": False}
    assert "mode 1" in tr.design_values(checked, PAIR)
    page = tr.report(checked, tmp_path / "r.html", problem=PAIR, target={"beta": 2}).read_text()
    assert page.index("target of a") < page.index("of the system") < page.index("The limit state")
    doubted = tr.Verification(replace(checked.result, warnings=["Some jobs were lost."]))
    assert doubted.met == {"a": None, "b": False}


def test_a_slope_that_is_lost_in_its_error_warns():
    answer = tr.slope(PLANE, "p", step=1e-4, target_cov=0.2, seed=0)
    assert "longer step" in answer.warnings[-1]


def test_a_constant_in_a_cost_is_the_problems_own(tmp_path):
    inputs = {"x": {"dist": "normal", "mean": 0, "std": 1}, "a": 1, "e": 100}
    design = {"choices": {"a": [1, 4]}, "cost": "a + e", "beta": 2}
    config = {"problem": {"limit_state": "a - x + 0 * e", "inputs": inputs}, "design": design}
    assert Study.from_config(config, tmp_path).question._cost({"a": 4}) == 104


def test_the_whole_may_have_a_target_beside_its_components():
    checked = tr.verify(PAIR, beta={"a": 0.5, "system": 1.5}, method="mc", target_cov=0.2, seed=0)
    assert checked.met == {"a": True, "system": False}


def test_a_component_is_not_taken_for_an_output():
    system = tr.series(yields=lambda stress: 3 - stress)
    problem = tr.Problem(system, {"x": UNIT}, solver=lambda x: pytest.fail("It was called."))
    with pytest.raises(tr.InputError, match="is a component"):
        tr.quantile(problem, pf=1e-3, of="yields")


def test_the_command_judges_a_slope_by_the_studys_target(tmp_path):
    (study := tmp_path / "study.yaml").write_text(
        "problem: {limit_state: p - x, inputs: {x: {dist: normal, mean: 0, std: 1}, p: 2}}\n"
        "slope: {parameter: p}\ntarget: {beta: 3}\nseed: 0\n"
    )
    assert "Not met" in cli("run", study).stdout
