"""Histories, random solvers, and a cheap model as guide."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchrel as tr
from tests.support import Counted, assert_covers, cli
from torchrel.benchmarks import dynamics
from torchrel.numerics import draws
from torchrel.study.study import Study

ROD = {
    "load": tr.LogNormal(log_mean=0, log_std=0.15),
    "area": tr.LogNormal(log_mean=0, log_std=0.08),
}
ROD_PF = stats.norm.sf(math.log(1.9) / 0.17)


def stress(load, area):
    return load / area


def rod(guide, **options):
    return tr.Problem(stress, ROD, threshold=1.9, failure="above", guide=guide, **options)


def union(planes, level, generator, n=4000):
    """The probability beyond any of some planes, by Au and Beck's sampler, and its error."""
    sizes = planes.norm(dim=1)
    each = torch.from_numpy(stats.norm.sf(level / sizes.clamp(min=1e-9)))
    rows = draws.choice(generator, each / each.sum(), n)
    normals, u = planes[rows] / sizes[rows, None], draws.normal(generator, n, planes.shape[1])
    heights = torch.from_numpy(stats.norm.isf(draws.uniform(generator, n) * each[rows]))
    u += (heights - (u * normals).sum(1))[:, None] * normals
    terms = each.sum() / (u @ planes.T >= level).sum(1)
    return float(terms.mean()), float(terms.std()) / math.sqrt(n)


def passage_planes(dim):
    """By the formula, with no transform."""
    lags = 0.02 * (np.arange(dim)[:, None] - np.arange(dim)).clip(0)
    damped = 7.85 * math.sqrt(1 - 0.02**2)
    response = np.exp(-0.02 * 7.85 * lags) * np.sin(damped * lags) / damped
    return torch.from_numpy(0.02 * math.sqrt(2 * math.pi / 0.02) * response)


def test_linear_passage_has_its_reference(generator):
    planes, u = passage_planes(1501), draws.normal(generator, 3, 1501)
    assert torch.allclose(dynamics.displacements(u), (u @ planes.T).abs())
    pf, error = union(torch.cat([planes, -planes]), 2.0, generator, 2000)
    assert abs(pf - tr.benchmarks.get("linear_passage").reference) < 4 * error + 0.013 * pf


def test_the_narrow_band_is_a_little_under_rices_rate(generator):
    benchmark = tr.benchmarks.get("narrow_band")
    process = benchmark.problem.inputs.given["height"]
    pf, error = union(process.values(torch.eye(process.dim).double()).T, 4.5, generator)
    assert abs(pf - benchmark.reference) < 4 * error
    rice = stats.norm.sf(4.5) + 60 * math.hypot(1, 0.15) / (2 * math.pi) * math.exp(-(4.5**2) / 2)
    assert 0.9 * rice < benchmark.reference < rice


def test_the_damper_matches_an_ode_solver(generator):
    u = 2 * draws.normal(generator, 1, 1000)
    frequencies, (cosines, sines) = (
        0.05 * math.pi * (np.arange(500) + 0.5),
        u.numpy().reshape(2, -1),
    )

    def motion(t, y):
        waves = cosines @ np.cos(frequencies * t) + sines @ np.sin(frequencies * t)
        device = 800 * np.sign(y[1]) * abs(y[1]) ** 0.3
        return y[1], -math.sqrt(5e-4 * math.pi) * waves - y[1] - 100 * y[0] - device / 3000

    solved = integrate.solve_ivp(
        motion, (0, 15), [0, 0], t_eval=np.linspace(0, 15, 1501), rtol=1e-5
    )
    assert 0.06 - dynamics.damper(u).item() == pytest.approx(abs(solved.y[0]).max(), 0.01)


@pytest.mark.parametrize("digits", [16, 5])
def test_a_linear_history_costs_one_jacobian(generator, digits):
    """With few digits the step is long, and crosses the kinks of some instants."""
    problem = tr.Problem(
        tr.any_of(lambda u: dynamics.passage_margins(u, 1.4).round(decimals=digits)),
        150,
        expensive=True,
    )
    result, planes = tr.estimate(problem, seed=0), passage_planes(150)
    assert_covers(result, union(torch.cat([planes, -planes]), 1.4, generator)[0], 1.3)
    assert result.n_calls < 150 + 500


def test_hundreds_of_curved_members_are_each_met_at_their_design_point():
    inputs = {
        "R": tr.Vector(tr.LogNormal(log_mean=1.1, log_std=0.1), 210),
        "S": tr.LogNormal(log_mean=0, log_std=0.15),
    }
    result = tr.estimate(
        tr.Problem(tr.any_of(lambda R, S: R - S[:, None]), inputs, expensive=True),
        seed=0,
        target_cov=0.07,
    )
    z = np.linspace(0, 10, 2001)
    any_fails = -np.expm1(210 * stats.norm.logsf(1.5 * z - 11))
    assert_covers(result, np.trapezoid(stats.norm.pdf(z) * any_fails, z), 1.3)
    assert result.n_calls < 211 + 300
    assert result.n_rounds <= 10


@pytest.mark.parametrize("worst", [False, True], ids=["each instant", "the worst"])
def test_a_biased_guide_saves_the_jacobian(generator, worst):
    def margins(u, level=1.4, gain=1.0):
        each = level - gain * dynamics.displacements(u)
        return each.amin(1) if worst else each

    true, guide = Counted(margins), Counted(partial(margins, gain=0.7))
    problem = tr.Problem(true if worst else tr.any_of(true), 150, guide=guide)
    result, planes = tr.estimate(problem, seed=0), passage_planes(150)
    assert_covers(result, union(torch.cat([planes, -planes]), 1.4, generator)[0], 1.3)
    assert result.n_calls == true.points < 26 + 150 + 24
    assert result.details["guide_calls"] == guide.points > 1000
    assert f"{guide.points:,} calls" in str(result)
    assert "correlation of 1.000" in str(result)


@pytest.mark.parametrize(
    "guide",
    [lambda u: 3 + torch.sin(5 * u).sum(1), lambda u: 3.8 - u[:, 1], lambda u: 0 * u[:, 0] + 1],
    ids=["useless", "lacks the main mode", "flat"],
)
def test_a_bad_guide_cannot_mislead(guide):
    def two_modes(u):
        return (3.8 - u[:, 1]).minimum(4 * (3.2 - u[:, 0]))

    result = tr.estimate(tr.Problem(two_modes, 6, guide=guide), seed=0)
    assert_covers(result, 1 - stats.norm.cdf(3.8) * stats.norm.cdf(3.2), 1.3)
    assert result.n_calls < 1000
    assert "correlation" in result.details["guide"]


def test_a_guide_that_lacks_one_of_many_members_cannot_mislead():
    def members(u):
        return torch.cat([4.5 - u[:, 1:], 0.5 - 0.15 * u[:, :1]], 1)

    def guide(u):
        return members(u).index_fill(1, torch.tensor(39), 0.5)

    result = tr.estimate(tr.Problem(tr.any_of(members), 40, guide=guide), seed=0)
    assert_covers(result, 1 - stats.norm.cdf(4.5) ** 39 * stats.norm.cdf(0.5 / 0.15), 1.3)
    assert result.n_calls < 600


def test_a_guide_for_a_solver_may_leave_inputs_out_and_have_gaps():
    problem = tr.Problem(
        lambda stress: 1.9 - stress,
        ROD,
        solver=lambda load, area: {"stress": load / area},
        guide=lambda load: {"stress": (1.2 * load).where(load < 1.8, math.nan), "spare": load},
    )
    result = tr.estimate(problem, seed=0)
    assert_covers(result, ROD_PF, 1.3)
    assert "the guide" in result.details["decisions"][0]


def test_a_study_may_have_a_command_as_its_guide(tmp_path):
    inputs = {"x": {"dist": "normal", "mean": 0, "std": 1}}
    guide = {"command": ["awk", "BEGIN { print 2.5 - ({{x}}) }"], "scratch": "scratch"}
    config = {"problem": {"inputs": inputs, "limit_state": "3 - x", "guide": guide}, "seed": 0}
    result = Study.from_config(config, tmp_path).run()
    assert_covers(result, stats.norm.sf(3), 1.3)
    assert 0 < result.details["guide_calls"] < 1100
    assert "correlation of 1.000" in tr.report(result, tmp_path / "report.html").read_text()


def test_check_shows_the_guide(tmp_path):
    (tmp_path / "study.yaml").write_text(
        "problem: {inputs: {x: {dist: normal, mean: 0, std: 1}}, limit_state: 3 - x, guide: 2 - x}"
    )
    assert "The guide gives 2\n" in cli("check", tmp_path / "study.yaml").stdout


@pytest.mark.parametrize(
    ("guide", "error", "words"),
    [
        (3, tr.InputError, "guide must be a function"),
        (lambda lode: lode, tr.InputError, "The guide cannot serve.*lode"),
        (lambda load: 1 / 0, tr.ModelError, "guide gave no result.*ZeroDivisionError"),
        (lambda load: load[:1], tr.ModelError, "The guide cannot serve.*one value a point"),
        (lambda load: load / load.mean(), tr.ModelError, "guide gave another answer"),
    ],
)
def test_a_guide_that_cannot_serve_is_refused_before_any_call(guide, error, words):
    calls = []
    with pytest.raises(error, match=words):
        tr.estimate(tr.Problem(lambda load, area: calls.append(1), ROD, guide=guide), seed=0)
    assert not calls


def test_a_guide_with_other_outputs_is_refused():
    with pytest.raises(tr.ModelError, match="guide gives 2 numbers for a point, and the model 1"):
        tr.estimate(rod(lambda load: {"a": load, "b": load}), seed=0)


def test_another_method_says_that_it_had_no_use_for_the_guide():
    assert "0 calls. It was not used." in str(tr.estimate(rod(stress), "form"))


def test_a_journal_replays_a_guided_run_and_serves_another_guide(tmp_path):
    def run(guide):
        paid.clear()
        problem = tr.Problem(model, ROD, threshold=1.9, failure="above", guide=guide)
        return tr.estimate(problem, seed=0, journal=tmp_path / "rod.db"), sum(paid)

    def model(load, area):
        paid.append(len(load))
        return load / area

    model.journal_id, paid = "rod", []
    (first, _), (again, cost) = run(lambda load: load), run(lambda load: load)
    assert (again.pf, again.n_calls, cost) == (first.pf, first.n_calls, 0)
    other, cost = run(lambda load, area: load - area + 1)
    assert_covers(other, ROD_PF, 1.3)
    assert cost < first.n_calls
    assert other.warnings == []


def test_a_question_is_guided_too():
    answer = tr.quantile(rod(lambda load, area: 0.8 * load / area), pf=1e-4, seed=0)
    assert answer.value == pytest.approx(math.exp(0.17 * stats.norm.isf(1e-4)), 0.01)
    assert answer.result.details["guide_calls"] > 1000


@pytest.mark.parametrize("seed", range(6))
def test_the_first_calls_teach_a_guides_error(seed):
    problem = tr.Problem(dynamics.damper, 1000, guide=dynamics.linear_damper)
    first = next(step for step in tr.steps(problem, seed=seed) if step.pf)
    assert first.n_calls < 60
    assert 1 / 8 < first.pf / tr.benchmarks.get("damper").reference < 8
