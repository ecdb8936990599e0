"""Lists, constraints, risks, verdicts, bounds and slopes, against closed forms."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import torchrel as tr
from tests.analysis.test_report import Page
from tests.questions.test_questions import CLOSE, INPUTS, bar, bar_pf, sf
from tests.support import both_routes, cli
from torchrel.questions.parameters import Range, Space

STORED = Path(__file__).parents[1] / "fixtures" / "answers_v2"


@both_routes
def test_the_smallest_of_a_list_is_found_without_calling_between(expensive):
    sizes, seen = [0.6, 0.7, 0.8, 0.9, 1.2], set()
    problem = tr.Problem(
        lambda R, S, size: seen.update(np.unique(size)) or size * R - S,
        INPUTS | {"size": 1.0},
        call="numpy",
        expensive=expensive,
    )
    answer = tr.design(problem, choices={"size": sizes}, beta=3.8, seed=0)
    assert (answer.values, answer.warnings) == ({"size": 0.8}, [])
    assert seen <= {*sizes}


def test_a_list_beside_bounds_under_a_constraint():
    """Without the constraint b = 0.5 would be cheapest, with a = 1.64."""
    problem = tr.Problem(lambda R, S, a, b: a * b * R - S, INPUTS | {"a": 1.0, "b": 1.0})
    answer = tr.design(
        problem,
        {"a": (0.5, 4)},
        choices={"b": [0.5, 0.7, 1.5]},
        beta=4,
        cost=lambda a, b: a + 4 * b,
        constraints=[lambda parameters: 2 * parameters["b"] - parameters["a"]],
        seed=0,
    )
    assert answer.values == pytest.approx({"a": math.exp(-0.2) / 0.7, "b": 0.7}, rel=0.015)


def test_the_least_expected_cost():
    best = optimize.minimize_scalar(lambda s: s + 1e3 * bar_pf(s), bounds=(0.5, 2))
    answer = tr.design(bar(), {"size": (0.5, 2)}, cost=lambda size: size, failure_cost=1e3, seed=0)
    assert answer.values["size"] == pytest.approx(best.x, rel=0.02)
    assert answer.expected_cost == pytest.approx(best.fun, rel=0.01)


def test_bounds_with_the_greatest_inside_the_box(tmp_path):
    problem = tr.Problem(lambda R, S, t: R * (0.7 + (t - 0.2) ** 2) - S, INPUTS | {"t": 0.0})
    answer = tr.bounds(problem, {"t": (-0.3, 0.4)}, seed=0)
    assert (answer.low, answer.high) == pytest.approx(bar_pf([0.95, 0.7]), rel=CLOSE)
    assert (answer.low_at["t"], answer.high_at["t"]) == pytest.approx((-0.3, 0.2), abs=0.05)
    page = Page(tr.report(answer, tmp_path / "page.html", target={"beta": 3.8}))
    assert page.text.index("Not met") < page.text.index("greatest pf 6")


def test_the_derivative_by_a_size():
    answer = tr.slope(bar(), "size", seed=0)
    assert answer.value == pytest.approx(-stats.norm.pdf(5) / 0.2, abs=4 * answer.error)
    assert answer.error < -0.1 * answer.value


def test_the_quantile_of_an_output():
    problem = tr.Problem(
        lambda R, stress: R - stress, INPUTS, solver=lambda S: {"stress": 2 * S, "sag": S**2}
    )
    low, high = tr.quantile(problem, pf=1e-5, of="sag", seed=0).interval(0.9999)
    assert low < math.exp(0.32 * stats.norm.isf(1e-5)) < high < 1.05 * low


@pytest.mark.parametrize("method", ["form", "nis"])
def test_a_curve_by_another_method(method):
    answer = tr.curve(bar(), "size", [0.6, 0.9], method=method, seed=0)
    assert answer.pf == pytest.approx(bar_pf([0.6, 0.9]), rel=CLOSE)


def test_a_verdict_for_each_component_comes_first(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("frame.yaml").write_text("""
problem:
  inputs: {x: {dist: normal, mean: 0, std: 1}, y: {dist: normal, mean: 0, std: 1}}
  limit_state: {series: {collapse: 3.6 - x, drift: 1.7 - y}}
target: {beta: {collapse: 3.8, drift: 1.5}}
seed: 0
""")
    assert cli("run", "frame.yaml", "--out", "out").exit_code == 0
    answer = tr.Verification.load("out", classes=())
    assert answer.met == {"collapse": False, "drift": True}
    assert answer.pf == pytest.approx({"collapse": sf(3.6), "drift": sf(1.7)}, rel=CLOSE)
    text = Page(tr.report("out")).text
    assert text.index("Not met") < text.index("Met:") < text.index("The answer")


@pytest.mark.parametrize("folder", sorted(STORED.glob("*/")), ids=lambda folder: folder.name)
def test_an_answer_of_version_2_opens_whole(folder):
    expected = json.loads((STORED / "expected.json").read_text())[folder.name]
    answer = getattr(tr, folder.name.title()).load(folder)
    assert {key: getattr(answer, key) for key in expected} == expected
    assert "converged" in str(answer)


def test_a_line_leaves_out_all_that_the_constraints_forbid():
    space = Space({"a": Range(0, 4)}, [lambda point: abs(point["a"] - 2) - 1])
    values = [space.along(share)["a"] for share in (0, 0.25, 0.499, 0.501, 1)]
    assert values == pytest.approx([0, 0.5, 0.998, 3.002, 4])


@pytest.mark.parametrize(("most", "leanest"), [(10, 2.0), (1.5, 1.5)])
def test_a_constraint_moves_a_design_with_no_cost_only_as_far_as_it_must(most, leanest):
    def margin(x, a):
        assert np.max(a) <= most
        return 5 - a - x

    inputs = {"x": tr.Normal(mean=0, std=1), "a": 1.0}
    problem = tr.Problem(margin, inputs, call="numpy", on_error="raise")
    answer = tr.design(problem, {"a": (0, 4)}, beta=3, constraints=[lambda a: most - a], seed=0)
    assert leanest - 0.1 < answer.values["a"] <= leanest
