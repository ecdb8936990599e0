"""Which outages carry the failure probability, against an enumeration of them."""

import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.analysis.test_report import Page

LOST = {"a": 1.5, "b": 6.0, "idle": 0.0}
CHANCE = 0.03


def margin(demand, unused, a, b, idle):
    """``b`` is 1 while it is in service, and the others are 1 when they are out."""
    return 3.5 - LOST["a"] * a - LOST["b"] * (1 - b) * a - demand


GRID = tr.Problem(
    margin,
    {
        "demand": tr.Normal(mean=0, std=1).described(fractile=0.98),
        "unused": tr.Normal(mean=5, std=1).described(fractile=0.98),
        "a": stats.bernoulli(CHANCE),
        "b": torch.distributions.Bernoulli(1 - CHANCE),
        "idle": tr.Choice(["on", "off"], [1 - CHANCE, CHANCE]),
    },
)


@pytest.fixture(scope="module")
def result():
    return tr.estimate(GRID, "mc", target_cov=0.02, seed=0)


def test_scenarios_are_ranked_with_their_shares(result):
    usual, sf = 1 - CHANCE, stats.norm.sf
    parts = {("a", "b"): CHANCE**2 * sf(-4), ("a",): CHANCE * usual * sf(2), (): usual**2 * sf(3.5)}
    whole = sum(parts.values()) + CHANCE * usual * sf(3.5)
    found = tr.scenarios(result, GRID)
    assert list(found)[:3] == list(parts)
    assert sum(found.values()) == pytest.approx(1)
    for names, pf in parts.items():
        assert found[names] == pytest.approx(usual * pf / whole, abs=4 * 0.5 * 0.02)


def test_a_printed_mode_gives_a_point_of_the_scenario_that_it_names(result):
    """Under ``a + b`` any demand fails, so the likeliest is its median."""
    row = next(row for row in str(result).splitlines() if "a + b in" in row)
    assert abs(float(row.split("demand = ")[1].split(",")[0])) < 1


def test_the_printed_result_and_the_report_name_the_outages(result, tmp_path):
    rows = str(result).splitlines()
    assert next(row for row in rows if row.startswith("scenario")).endswith("% a + b")
    assert any("a + b in" in row for row in rows if row.startswith("mode "))
    assert not any(" a = " in row or " b = " in row for row in rows)
    for problem in (GRID, None):
        text = Page(tr.report(result, tmp_path / "page.html", problem=problem)).text
        assert "a + b" in text
        with_a = sum(share for names, share in tr.scenarios(result, GRID).items() if "a" in names)
        assert f"its usual state a {with_a:.1%} b" in text


def test_an_outage_has_no_design_value_and_an_idle_input_no_factor():
    inputs = {name: GRID.inputs.given[name] for name in ("demand", "unused", "a")}
    problem = tr.Problem(lambda demand, unused, a: 6 - 4.5 * a - demand, inputs)
    result = tr.estimate(problem, "mc", target_cov=0.02, seed=0)
    way = tr.design_values(result, problem)["mode 1"]
    assert way.scenario == ("a",)
    assert way.values == pytest.approx({"demand": 1.5, "unused": 5}, abs=0.15)
    assert way.alphas == pytest.approx({"demand": 1, "unused": 0}, abs=0.05)
    assert list(way.factors) == ["demand"]


def test_a_problem_with_no_on_off_input_is_refused():
    problem = tr.Problem(lambda count: 3 - count, {"count": stats.poisson(1)})
    with pytest.raises(tr.InputError, match="no on/off input"):
        tr.scenarios(tr.estimate(problem, "mc", seed=0), problem)
