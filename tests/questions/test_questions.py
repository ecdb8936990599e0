"""Quantiles, curves, designs and evidence, against closed forms."""

import json
import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import torchrel as tr
from tests.support import assert_covers, cli

sf = stats.norm.sf
INPUTS = {"R": tr.LogNormal(log_mean=1, log_std=0.12), "S": tr.LogNormal(log_mean=0, log_std=0.16)}
# Four standard errors of an estimate with a CoV of 5%.
CLOSE = 0.2


def bar(**settings):
    """Its beta is ``(1 + log(size)) / 0.2``."""
    return tr.Problem(lambda R, S, size: size * R - S, INPUTS | {"size": 1.0}, **settings)


def bar_pf(size):
    return sf((1 + np.log(size)) / 0.2)


def test_a_quantile(tmp_path):
    problem = tr.Problem(lambda R, S: S / R, INPUTS, threshold=0.5, failure="above")
    answer = tr.quantile(problem, pf=1e-7, seed=0)
    low, high = answer.interval(0.9999)
    assert low < math.exp(0.2 * stats.norm.isf(1e-7) - 1) < high < 1.03 * low
    assert (answer.status, answer.warnings) == ("converged", [])
    answer.save(tmp_path)
    assert str(type(answer).load(tmp_path)) == str(answer)


def test_a_fragility_curve():
    sizes = [0.6, 0.8, 1.0, 1.2]
    answer = tr.curve(bar(), "size", sizes, seed=0)
    assert answer.pf == pytest.approx(bar_pf(sizes), rel=CLOSE, abs=0)
    assert (np.array(answer.high) < 1.5 * np.array(answer.low)).all()
    assert answer.fragility() == pytest.approx((math.exp(-1), -0.2), rel=0.03)


def test_a_curve_on_a_moment():
    problem = tr.Problem(lambda x: 5 - x, {"x": tr.Normal(mean=0, std=1)})
    assert tr.curve(problem, "x.mean", [0, 2], seed=0).pf == pytest.approx(sf([5, 3]), rel=CLOSE)


def test_an_answers_result_is_of_one_problem_alone():
    inputs = {"load": tr.Normal(mean=10, std=2), "idle": tr.Normal(mean=0, std=1)}
    problem = tr.Problem(lambda load, idle: 20 - load + idle / 100, inputs)
    result = tr.curve(problem, "load.mean", [12, 14, 16], seed=0).result
    u, g = result.evaluations.u, result.evaluations.g
    assert g.tolist() == pytest.approx((6 - 2 * u[:, 0] + u[:, 1] / 100).tolist())
    assert tr.sensitivity(result)["load"] > 0.99
    assert result._at_medians == {"g": 6}


def test_a_design_whose_governing_mode_changes():
    def margin(a, b, size):
        return (3 * size - a).minimum(2.5 + size - b)

    unit = tr.Normal(mean=0, std=1)
    problem = tr.Problem(margin, {"a": unit, "b": unit, "size": 0.6})
    answer = tr.design(problem, {"size": (0.5, 3)}, beta=4.5, seed=0)
    size = answer.values["size"]
    truth = sf(3 * size) + sf(2.5 + size)
    assert 0.7 < truth / sf(4.5) < 1.05
    assert_covers(answer.result, truth)


def test_a_design_out_of_reach_says_so_and_gives_the_nearest():
    answer = tr.design(bar(), {"size": (0.5, 0.7)}, beta=5, seed=0)
    assert answer.values == pytest.approx({"size": 0.7})
    assert answer.status != "converged"
    assert any("bounds" in warning for warning in answer.warnings)


def test_the_cheapest_design():
    inputs = INPUTS | {"a": 1.0, "b": 1.0}
    problem = tr.Problem(lambda R, S, a, b: a * b * R - S, inputs)
    bounds = {"a": (0.5, 4), "b": (0.2, 2)}
    answer = tr.design(problem, bounds, beta=4, cost=lambda a, b: a + 4 * b, seed=0)
    assert answer.cost == pytest.approx(4 * math.exp(-0.1), rel=0.01)
    assert 0.7 < bar_pf(math.prod(answer.values.values())) / sf(4) < 1.02


@pytest.mark.parametrize(
    "ask",
    [
        lambda problem, **run: tr.quantile(problem, pf=1e-4, **run),
        lambda problem, **run: tr.curve(problem, "size", [0.7, 0.9], **run),
        lambda problem, **run: tr.design(problem, {"size": (0.5, 2)}, beta=3, **run),
    ],
    ids=["quantile", "curve", "design"],
)
def test_an_interrupted_question_answers_and_resumes_on_workers(ask, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)  # only a terminal gets the live line
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")

    class CtrlC(tr.Callback):
        def on_step(self, run, step):
            if step.pf:
                raise KeyboardInterrupt

    cut = ask(
        bar(expensive=True), seed=0, journal=tmp_path / "bar.db", callbacks=[CtrlC()], progress=True
    )
    assert (cut.status, "interrupted" in cut.result.details) == ("not_converged", True)
    assert "calls" in capsys.readouterr().err
    assert "nan" not in str(cut)
    with ThreadPoolExecutor(2) as threads:
        resumed = ask(bar(expensive=True), journal=tmp_path / "bar.db", executor=threads)
    assert resumed.status == "converged"
    assert str(resumed) == str(ask(bar(expensive=True), seed=0))


@pytest.mark.parametrize(
    ("ask", "cause"),
    [
        (lambda p: tr.curve(p, "sise", [1]), "size"),
        (lambda p: tr.quantile(p, pf=1e-3, beta=3), "beta"),
        (lambda p: tr.design(p, {"size": (2, 1)}, beta=3), "size"),
        (lambda p: tr.design(p, {"size": (1, 2), "S.mean": (1, 2)}, beta=3), "cost"),
        (lambda p: tr.design(p, choices={"size": []}, beta=3), "choices of size"),
        (lambda p: tr.design(p, {"size": (1, 2)}, choices={"size": [1]}, beta=3), "both"),
        (lambda p: tr.design(p, {"size": (1, 2)}, failure_cost=10), "cost"),
        (
            lambda p: tr.design(p, {"size": (1, 2)}, beta=3, constraints=[lambda size: -size]),
            "room",
        ),
        (lambda p: tr.design(p, {"size": (1, 2)}, beta=3, constraints=[lambda s: s > 1]), "b - a"),
        (lambda p: tr.bounds(p, {"S.maen": (1, 2)}), "mean"),
        (lambda p: tr.slope(p, "sise"), "size"),
        (lambda p: tr.curve(p, "size", [1], method="subst"), "subset"),
    ],
)
def test_a_bad_question_costs_no_call(ask, cause):
    calls = []
    problem = tr.Problem(lambda R, S, size: calls.append(1) or R - S, INPUTS | {"size": 1.0})
    with pytest.raises(tr.InputError, match=cause):
        ask(problem)
    assert not calls


def test_an_improbable_proof_load():
    unit = tr.Normal(mean=0, std=1)
    given = [tr.survived(lambda r: r - 3.5)]
    problem = tr.Problem(lambda r, s: r - s, {"r": unit, "s": unit}, given=given)
    both = integrate.quad(lambda r: stats.norm.pdf(r) * sf(r), 3.5, 9, epsabs=0)[0]
    assert_covers(tr.estimate(problem, seed=0), both / sf(3.5))
    assert_covers(tr.estimate(problem, "subset", seed=0), both / sf(3.5), factor=4)
    with pytest.raises(tr.InputError, match="sampling"):
        tr.estimate(problem, "form")


def test_a_sharp_measurement():
    unit = tr.Normal(mean=0, std=1)
    given = [tr.measured(lambda r: r, value=2, std=0.01)]
    problem = tr.Problem(lambda r, s: 2 + r - s, {"r": unit, "s": unit}, given=given)
    assert_covers(tr.estimate(problem, seed=0), sf(4))


def test_evidence_that_the_inputs_rule_out():
    given = [tr.survived(lambda x: x - 2)]
    problem = tr.Problem(lambda x: x - 0.1, {"x": tr.Uniform(low=0, high=1)}, given=given)
    with pytest.raises(tr.InputError, match="evidence"):
        tr.estimate(problem, seed=0)


@pytest.mark.parametrize(("method", "tolerance"), [("form", 1e-3), ("auto", 0.05)])
def test_design_values_and_partial_factors(method, tolerance):
    inputs = {"R": INPUTS["R"].described(fractile=0.05), "S": INPUTS["S"]}
    problem = tr.Problem(lambda R, S: R - S, inputs)
    found = tr.design_values(tr.estimate(problem, method, seed=0), problem)["mode 1"]
    assert found.alphas == pytest.approx({"R": -0.6, "S": 0.8}, abs=tolerance)
    assert found.factors == pytest.approx({"R": math.exp(0.12 * (1.645 - 3))}, rel=tolerance)


STUDY = """
description: A bar <b>in tension</b>
problem:
  inputs:
    R: {dist: lognormal, mean: 3, cov: 12%, unit: kN, fractile: 5%}
    S: {dist: lognormal, mean: 1, cov: 16%}
    size: 1
  limit_state: size * R - S
target: {beta: 3.8}
seed: 0
"""


@pytest.mark.parametrize(
    "question",
    [
        "quantile: {pf: 1e-4}",
        "curve: {parameter: size, values: [0.6, 0.9], fragility: true}",
        "design: {bounds: {size: [0.5, 2]}, cost: 2 * size, constraints: [size <= 1.9]}",
    ],
)
def test_a_question_from_a_study_to_a_report(question, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bar.yaml").write_text(STUDY + question)
    done = cli("run", "bar.yaml", "--json", "--out", "out", "--tensorboard", "tb")
    assert done.exit_code == 0, done.stderr
    assert json.loads(done.stdout)["status"] == "converged"
    answer = tr.Result.load(tmp_path / "out").details["answer"]
    if answer["kind"] == "design":
        variances = math.log1p(0.12**2), math.log1p(0.16**2)
        centre = math.log(3) + (variances[1] - variances[0]) / 2
        exact = optimize.brentq(
            lambda s: (centre + math.log(s)) / sum(variances) ** 0.5 - 3.8, 0.5, 2
        )
        assert answer["values"]["size"] == pytest.approx(exact, rel=0.01)
    assert cli("report", "out").exit_code == 0
    page = (tmp_path / "out" / "report.html").read_text()
    for text in ("A bar &lt;b&gt;in tension", "size * R - S", "kN"):
        assert text in page
    assert "log_mean" not in page
