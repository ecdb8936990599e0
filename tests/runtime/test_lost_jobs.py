"""Jobs that are lost, structures that collapse, and solvers that give a random number."""

import math
import random
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.runtime.rod import INPUTS, PF, Flaky, assert_counted_apart, rod
from tests.support import Counted, assert_covers, assert_mean, tensor
from torchrel.errors import Collapse

SKIP, RETRY = {"on_error": "skip"}, {"retries": 3}


def stopped(result, *words):
    return result.status == "not_converged" and all(word in result.warnings[0] for word in words)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("setting", [RETRY, SKIP])
def test_lost_jobs_cost_the_default_method_little(setting, seed):
    result = tr.estimate(rod(model := Flaky(seed), **setting), seed=seed)
    assert_covers(result, PF)
    assert (result.n_calls, result.warnings) == (model.calls, [])
    assert result.n_calls <= 200
    assert result.n_lost == result.n_errors == model.losses


@pytest.mark.parametrize("method", ["form", "eakmcs", "ice"])
@pytest.mark.parametrize(("setting", "always"), [(RETRY, False), (SKIP, False), (SKIP, True)])
def test_lost_jobs_do_not_move_another_methods_answer(method, setting, always):
    model, run = Flaky(always=always), partial(tr.estimate, method=method, seed=0)
    if method == "ice":
        run = partial(run, level_size=200, target_cov=0.2)
    result, clean = run(rod(model, **setting)), run(rod(Flaky(rate=0)))
    assert result.pf == pytest.approx(clean.pf, rel=0.02)
    assert (result.n_calls, result.warnings) == (model.calls, clean.warnings)
    assert result.n_calls <= 1.2 * clean.n_calls + 10


def test_skipping_has_no_bias_even_when_the_budget_runs_out():
    draws = torch.Generator().manual_seed(0)

    def model(u):
        return (1 - u[:, 0]).masked_fill(torch.rand(len(u), generator=draws) < 0.2, math.nan)

    problem = tr.Problem(model, 3, on_error="skip")
    results = [tr.estimate(problem, "mc", seed=seed, max_calls=600) for seed in range(20)]
    assert_mean([result.pf for result in results], stats.norm.sf(1), within=0.12)
    assert all(result.n_calls <= 600 and result.n_lost > 50 for result in results)
    assert sum("region" in " ".join(result.warnings) for result in results) <= 1


def test_a_method_may_leave_lost_points_out_itself():
    class Asks(tr.Estimator):
        def forward(self, run):
            run.evaluate(tensor([[0.0], [1.0], [-1.0]]))
            before = run.n_calls
            (seen,) = run.respond_to([(run.problem, tensor([[0.5], [-3.0], [3.0]]))])
            assert run.n_calls == before + 3
            assert seen.lost.tolist() == [False, True, False]
            assert seen.outputs.isnan()[:, 0].tolist() == [False, False, True]
            assert seen.g.tolist() == pytest.approx([1.5, 5, -math.inf], rel=0.01)
            yield tr.Estimate(0.1)

    def model(x):
        if x[0] > 2:
            raise Collapse
        return None if x[0] < -2 else 2 - x[0]

    result = tr.estimate(tr.Problem(model, 1, call="scalar", **SKIP), Asks())
    # At the end, the lost point is asked for again with its four stand-ins.
    assert (result.n_lost, result.n_collapses, len(result.evaluations.g)) == (1 + 5, 1, 5)


@pytest.mark.parametrize("method", ["auto", "subset", "mc"])
@pytest.mark.parametrize("always", [False, True])
def test_scattered_losses_end_the_run_early(method, always):
    options = {"level_size": 200} if method == "subset" else {}
    result = tr.estimate(rod(Flaky(1, rate=0.1, always=always)), method, seed=0, **options)
    assert stopped(result, "retries", "skip")
    assert result.n_calls <= 600 or method == "mc"


def test_a_question_stops_too():
    answer = tr.quantile(rod(Flaky(1, rate=0.15)), pf=1e-5, seed=0)
    assert stopped(answer.result, "retries", "skip")


@pytest.mark.parametrize(("setting", "words"), [({}, "retries"), (SKIP, "in a row")])
def test_a_licence_server_that_goes_down_ends_the_run(setting, words):
    calls = iter(range(10**6))
    problem = rod(lambda R, S: R - S if next(calls) < 250 else None, **setting)
    assert stopped(tr.estimate(problem, "subset", level_size=200, seed=0), words)


@pytest.mark.parametrize("method", ["auto", "ice"])
@pytest.mark.parametrize("size", [100, 1e30])
def test_random_numbers_end_the_run_early(method, size):
    model = Flaky(wrong=lambda draws: draws.gauss(0, size), rate=0.1)
    options = {"level_size": 100} if method == "ice" else {}
    result = tr.estimate(rod(model), method, seed=0, **options)
    assert stopped(result, "did not repeat", "retries")
    assert result.n_calls == model.calls <= 600


ROUGH = {
    "noise": lambda u: (3 - u[:, 0]) * (1 + 0.05 * torch.sin(1e5 * u.sum(1))),
    "kink": lambda u: torch.minimum(4 - u[:, 0], 10 * torch.maximum(3 - u[:, 0], 2 - u[:, 1])),
    "jump": lambda u: (3 - u[:, 0]).where(u[:, 1] < 1.5, 50 - u[:, 0]),
    "pole": lambda u: 5 - 1 / (2.5 - u[:, 0]).abs(),
    "collapse": lambda u: (5 - u[:, 0]).where(u[:, 0] + u[:, 1] < 3.5, math.nan),
    "hole": lambda u: (3 - u[:, 0]).where(u[:, 1] > -2.2, math.nan),
}


@pytest.mark.parametrize("dim", [2, 20])
@pytest.mark.parametrize("name", ROUGH)
def test_an_honest_rough_solver_is_not_stopped_and_pays_little(name, dim):
    class Wide(tr.Estimator):
        def forward(self, run):
            for _ in range(20):
                u = torch.randn(30, run.dim, generator=run.generator, dtype=torch.float64)
                run.evaluate(1.5 * u)
            yield tr.Estimate(1e-4, converged=True)

    for seed in range(3):
        model = Counted(ROUGH[name])
        result = tr.estimate(tr.Problem(model, dim), Wide(), seed=seed)
        assert result.status == "converged"
        assert result.n_calls == model.points <= 601 + 15
        assert result.n_rounds <= 21 + 3


def test_a_solver_that_is_random_everywhere_is_not_stopped():
    for seed in range(5):
        draws = random.Random(seed)
        problem = rod(lambda R, S, draws=draws: R - S * draws.lognormvariate(0, 0.6))
        assert tr.estimate(problem, "mc", seed=seed, target_cov=0.15).status == "converged"


def collapses(u):
    if (u[..., 0] > 1.5).any():
        raise Collapse("no equilibrium")
    return 3 - u[..., 0]


@pytest.mark.parametrize("call", ["torch", "scalar"])
@pytest.mark.parametrize("policy", ["report", "raise", "safe", "skip"])
def test_a_collapse_is_a_failure_under_any_policy(policy, call, tmp_path):
    problem = tr.Problem(collapses, 2, call=call, on_error=policy, retries=2)
    run = partial(tr.estimate, problem, "mc", seed=0, target_cov=0.2)
    result = run()
    assert_covers(result, stats.norm.sf(1.5))
    assert result.n_collapses == (result.evaluations.u[:, 0] > 1.5).sum()
    assert (result.n_errors, result.warnings, result.components) == (0, [], {})
    with ThreadPoolExecutor(2) as threads:
        assert str(run(executor=threads, journal=tmp_path / "run.db")) == str(result)
    assert str(run(journal=tmp_path / "run.db")) == str(result)


@pytest.mark.parametrize("dim", [2, 30])
@pytest.mark.parametrize("side", [1, -1])
def test_a_skipped_region_gets_a_warning(side, dim):
    problem = tr.Problem(lambda u: (2 - u[:, 0]).where(side * u[:, 0] < 1.7, math.nan), dim, **SKIP)
    result = tr.estimate(problem, "mc", seed=0, max_calls=1500)
    assert "whole region was lost" in " ".join(result.warnings)


@pytest.mark.parametrize(
    ("method", "expensive"), [("auto", True), ("auto", False), ("subset", None)]
)
def test_a_lost_region_that_hides_a_mode_gets_a_warning(method, expensive):
    def model(u):
        return (3.5 - u[:, 0]).minimum(30 * (3 - u[:, 1])).where(u[:, 1] <= 3, math.nan)

    result = tr.estimate(tr.Problem(model, 6, expensive=expensive, **SKIP), method, seed=0)
    assert "whole region was lost" in " ".join(result.warnings)


@pytest.mark.parametrize("always", [False, True])
@pytest.mark.parametrize(("rate", "nth"), [(0.003, 20), (0.04, 1)])
def test_a_stray_loss_is_made_good_and_more_end_the_run(rate, nth, always):
    flaky, lost = Flaky(rate=rate, always=always), []

    def model(R, S):
        value = flaky(R, S)
        if flaky.calls == nth:
            lost.append((R, S))
            return None
        return None if always and (R, S) in lost else value

    result = tr.estimate(rod(model), seed=0)
    assert result.n_calls == flaky.calls <= 600
    if not stopped(result, "retries", "skip"):
        assert_covers(result, PF)


def collapsing(R, S):
    if S >= R:
        raise Collapse
    return R - S


@pytest.mark.parametrize("solver", [None, collapsing])
def test_a_collapse_keeps_the_evidence_that_needs_only_inputs(solver):
    given = [tr.survived(lambda R: R - 4)] + [tr.survived(lambda y: y - 1)] * bool(solver)
    inputs = {"R": tr.Normal(mean=5, std=1), "S": tr.Normal(mean=0, std=1)}
    limit_state = (lambda y: y) if solver else collapsing
    problem = tr.Problem(limit_state, inputs, solver=solver, given=given, call="scalar")
    run = tr.Run(problem, "test", seed=0, device=torch.device("cpu"))
    for u in ([[-2, 4]], [[0, 0], [1, 7]]):  # The first call shows no outputs' names.
        response = run.respond(u := tensor(u))
        assert response.g[-1] == -math.inf
        for observed in (response.observed, run.judge(u, response.outputs).observed):
            assert observed[:, 0].tolist() == (1 + u[:, 0]).tolist()
            assert observed[-1, 1:].isnan().all()


def test_a_journal_replays_losses_and_more_retries_ask_for_them_again(tmp_path):
    def run(model, **setting):
        problem = rod(model, threshold=150, **setting)
        return tr.estimate(problem, "mc", seed=0, target_cov=0.3, journal=tmp_path / "run.db")

    first = run(Flaky(rate=0.4), on_error="fail", retries=1)
    assert first.n_errors > first.n_lost > 0
    assert str(run(unused := Flaky(), on_error="fail", retries=1)) == str(first)
    assert unused.calls == 0
    mended = run(model := Flaky(rate=0), on_error="fail", retries=3)
    assert model.calls == first.evaluations.g.isinf().sum()
    assert mended.evaluations.g.isfinite().all()


def test_a_run_that_was_stopped_goes_on_once_the_solver_is_mended(tmp_path):
    run = partial(tr.estimate, method="form", seed=0, journal=tmp_path / "run.db")
    assert stopped(run(rod(Flaky(rate=0.2))), "retries")
    result = run(rod(Flaky(rate=0)))
    assert (result.pf, result.warnings) == (pytest.approx(PF, rel=0.01), [])


def test_a_lost_job_is_tried_again_when_the_solver_takes_only_some_inputs():
    model = Flaky(rate=0.3)
    problem = tr.Problem(
        lambda R, stress: R - stress,
        INPUTS,
        solver=lambda S: model(S, 0.0),
        call="scalar",
        retries=20,
        on_error="raise",
    )
    result = tr.estimate(problem, "form", seed=0)
    assert result.pf == pytest.approx(PF, rel=0.01)
    assert (result.n_calls, result.n_lost) == (model.calls, model.losses)


def test_a_command_on_workers_and_the_report_count_them_apart(tmp_path):
    result = assert_counted_apart(tmp_path, workers=2)
    result.save(tmp_path)
    assert f"{result.n_lost} lost, {result.n_collapses} collapsed" in str(tr.Result.load(tmp_path))
    page = tr.report(tmp_path).read_text()
    assert f"Lost jobs: {result.n_lost}." in page
    assert f"Collapses: {result.n_collapses}." in page


@pytest.mark.parametrize("retries", [-1, 1.5, "two"])
def test_bad_retries_are_refused(retries):
    with pytest.raises(tr.InputError, match="retries must be"):
        rod(Flaky(), retries=retries)


def test_a_model_that_is_singular_far_out_has_not_lost_a_job():
    """A batched solver and a single one can disagree on whether a singular matrix has a result."""

    def model(u):
        singular = (u.norm(dim=1) > 9) & (u[:, 1].mul(1e3).sin() > 0.99) & (len(u) > 1)
        return (3.5 - u[:, 0]).masked_fill(singular, math.nan)

    result = tr.estimate(tr.Problem(model, 10, expensive=False), seed=0)
    assert result.n_errors > 2
    assert (result.status, result.warnings) == ("converged", [])
