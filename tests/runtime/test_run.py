"""The error policy, callbacks, stepping and the stored result."""

import json
import math
from pathlib import Path

import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.support import PROBE, Counted, assert_covers, beam, half_space
from torchrel.estimators.audit import audited
from torchrel.runtime.results.error_bars import Count

LOW_TAIL, HIGH_TAIL = stats.norm.sf(2), stats.norm.sf(2.5)


def gives_nan(u):
    return (2.5 - u[:, 0]).masked_fill(u[:, 0] < -2, math.nan)


def raises(u):
    if (u[..., 0] < -2).any():
        raise ArithmeticError("diverged")
    return 2.5 - u[..., 0]


@pytest.mark.parametrize(
    ("model", "call"), [(gives_nan, "torch"), (raises, "torch"), (raises, "scalar")]
)
@pytest.mark.parametrize("policy", ["report", "fail", "safe"])
def test_error_policies(model, call, policy):
    problem = tr.Problem(model, 1, call=call, on_error=policy)
    result = tr.estimate(problem, "mc", target_cov=0.15, seed=0)
    assert_covers(result, HIGH_TAIL if policy == "safe" else HIGH_TAIL + LOW_TAIL)
    probes = result.n_errors - (result.evaluations.u < -2).sum()
    assert 0 <= probes < min(10, result.n_errors)
    assert bool(result.warnings) == (policy == "report")
    if policy == "report":
        assert ("diverged" if model is raises else "NaN") in result.warnings[0]


@pytest.mark.parametrize("model", [gives_nan, raises])
def test_raise_stops_the_run(model):
    with pytest.raises(tr.ModelError, match="diverged|NaN"):
        tr.estimate(tr.Problem(model, 1, on_error="raise"), "mc", seed=0)


def test_errors_that_carry_no_probability_give_no_warning():
    problem = tr.Problem(lambda u: (3 - u[:, 0]).masked_fill(u[:, 1] < -6, math.nan), 2)
    result = tr.estimate(problem, "nis", seed=0)
    assert result.n_errors > 0
    assert result.warnings == []


def test_a_model_that_never_answers_raises():
    with pytest.raises(tr.ModelError, match="no result in its first.*NameError"):
        tr.estimate(tr.Problem(lambda u: undefined, 1), "mc")  # noqa: F821


def test_points_that_are_tried_again_are_counted():
    model = Counted(raises)
    result = tr.estimate(tr.Problem(model, 1), "mc", seed=0, max_calls=1000)
    assert result.n_calls == model.points <= 1000


def test_each_state_has_its_probability():
    def state(x):
        return "buckling" if x[0] > 2.5 else "yield" if x[0] < -2 else "safe"

    result = tr.estimate(tr.Problem(state, 1, call="scalar"), "mc", target_cov=0.1, seed=0)
    u = result.evaluations.u
    shares = {"buckling": u > 2.5, "yield": u < -2, "safe": (u >= -2) & (u <= 2.5)}
    assert result.states == pytest.approx({k: v.double().mean().item() for k, v in shares.items()})


def test_callbacks_see_the_run():
    class Recorder(tr.Callback):
        def __init__(self):
            self.events = []

        def on_start(self, run):
            self.events.append(run.n_calls)

        def on_end(self, run, result):
            self.events.append(result)

    recorder, seen = Recorder(), []
    result = tr.estimate(beam(), "mc", seed=0, callbacks=[recorder, seen.append], progress=True)
    assert recorder.events == [0, result]
    assert seen == result.history


@pytest.mark.parametrize("budget", [None, 3000])
def test_steps_end_in_the_same_result(budget):
    stepped = list(tr.steps(half_space(), "subset", seed=0, max_calls=budget))
    whole = tr.estimate(half_space(), "subset", seed=0, max_calls=budget)
    assert stepped[0].status != "converged"
    assert str(stepped[-1]) == str(whole)


def test_a_run_with_no_seed_can_be_repeated():
    first = tr.estimate(beam(), "mc")
    assert tr.estimate(beam(), "mc", seed=first.seed).pf == first.pf


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "subst"}, "Did you mean 'subset'"),
        ({"method": "mc", "level_size": 10}, "Unknown mc option"),
        ({"method": tr.MonteCarlo(), "target_cov": 0.1}, "would go unused"),
        ({"target_cov": -1}, "greater than 0"),
        ({"max_calls": 0}, "at least 1"),
        ({"device": "gpu"}, "cannot be used"),
    ],
)
def test_bad_arguments_are_refused_before_any_call(arguments, message):
    model = Counted(min)
    with pytest.raises(tr.InputError, match=message):
        tr.estimate(tr.Problem(model, 2), **arguments)
    assert model.points == 0


def test_intervals():
    result = tr.estimate(beam(), "mc", seed=0)
    draws = result.n_calls - PROBE
    truth = stats.binomtest(round(result.pf * draws), draws).proportion_ci(0.9)
    assert result.interval(0.9) == pytest.approx(truth)
    assert result.beta == pytest.approx(stats.norm.isf(result.pf))


def test_a_stored_model_is_the_same_density(tmp_path):
    result = tr.estimate(half_space(), "nis", seed=0)
    result.save(tmp_path)
    loaded = tr.Result.load(tmp_path)
    assert torch.equal(
        loaded.model.log_prob(result.samples.u), result.model.log_prob(result.samples.u)
    )
    assert loaded.modes == result.modes


def test_version_1_results_open():
    result = tr.Result.load(Path(__file__).parents[1] / "fixtures" / "result_v1")
    assert (result.method, result.status, result.names) == ("nis", "converged", ["R", "F"])
    assert_covers(result, 0.0291982)
    assert result.model.log_prob(result.samples.u).isfinite().all()
    assert result.modes[0].point["R"] < 300


def test_a_missing_newer_or_damaged_result_is_refused(tmp_path):
    with pytest.raises(tr.InputError, match="is missing"):
        tr.Result.load(tmp_path)
    tr.estimate(beam(), "mc", seed=0).save(tmp_path)
    (tmp_path / "arrays.npz").write_bytes(b"PK")
    with pytest.raises(tr.InputError, match="damaged"):
        tr.Result.load(tmp_path)
    (tmp_path / "result.json").write_text(json.dumps({"format": "torchrel result", "version": 99}))
    with pytest.raises(tr.InputError, match="Upgrade"):
        tr.Result.load(tmp_path)


def test_a_budget_spent_with_no_failure_points_to_its_bound():
    result = tr.estimate(half_space(beta=6), "mc", max_calls=1000, seed=0)
    assert result.interval() == pytest.approx((0, 1 - 0.025 ** (1 / (1000 - PROBE))))
    assert "only an upper bound" in result.warnings[0]
    early = tr.estimate(half_space(beta=6), "subset", max_calls=10, seed=0)
    assert (early.interval(), "means nothing" in early.warnings[0]) == ((0, 1), True)


@pytest.mark.parametrize(("failures", "warned"), [(5, False), (12, True)])
def test_an_earlier_count_is_judged_by_its_binomial_tail(failures, warned):
    class Pilot(tr.Estimator):
        def forward(self, run):
            return audited(run, self.estimates())

        def estimates(self):
            pf = failures / 40
            yield tr.Estimate(pf, ((1 - pf) / failures) ** 0.5, Count(failures, 40))
            yield tr.Estimate(0.028, 0.03, converged=True)

    result = tr.estimate(tr.Problem(lambda u: u[:, 0], 1, expensive=True), Pilot())
    assert bool(result.warnings) == warned == (stats.binom.sf(failures - 1, 40, 0.028) < 2.5e-4)


@pytest.mark.parametrize(
    ("arguments", "hint"), [({"method": "FORM"}, "mean 'form'"), ({"workers": 2}, "executor=")]
)
def test_a_slip_in_the_arguments_gets_its_mend(arguments, hint):
    with pytest.raises(tr.InputError, match=hint):
        tr.estimate(tr.Problem(lambda u: u[:, 0], 1), **arguments)


@pytest.mark.parametrize("method", ["auto", "mc", "subset"])
@pytest.mark.parametrize("level", [0.5, 2.1, 6])
def test_a_failure_that_is_marked_with_one_is_refused(method, level):
    with pytest.raises(tr.ModelError, match=r"return a boolean.*threshold"):
        tr.estimate(tr.Problem(lambda u: int(u[0] > level), 2, call="scalar"), method, seed=0)


def test_zeros_and_ones_serve_with_a_threshold_or_as_a_true_margin():
    for problem in (
        tr.Problem(lambda u: (u[:, 0] > 2).int(), 2, threshold=0.5, failure="above"),
        tr.Problem(lambda u: 1 - (u[:, 0] > 2).int(), 2),
    ):
        assert tr.estimate(problem, "mc", seed=0).pf == pytest.approx(0.02275, rel=0.25)


def test_only_a_near_spelling_is_suggested():
    with pytest.raises(tr.InputError, match=r"'colour'\. Valid: "):
        tr.estimate(tr.Problem(lambda u: u[:, 0], 1), "subset", colour=1)


@pytest.mark.parametrize("call", ["torch", "scalar"])
def test_a_round_may_hold_an_empty_batch(call):
    problem = tr.Problem(lambda a: 2 - a, {"a": tr.Normal(mean=0, std=1)}, call=call)
    run = tr.Run(problem, "test", seed=0, device=torch.device("cpu"))
    u = torch.ones(1, 1, dtype=torch.float64)
    responses = run.respond_to([(problem, u[:0]), (problem, u)])
    assert [response.g.tolist() for response in responses] == [[], [1]]


def test_no_outputs_at_all_can_be_judged():
    load = tr.Vector(tr.Normal(mean=1, std=0.05), 3)
    limit_state = tr.any_of(lambda flow: 1.25 - flow)
    problem = tr.Problem(limit_state, {"load": load}, solver=lambda load: {"flow": load})
    run = tr.Run(problem, "test", seed=0, device=torch.device("cpu"))
    outputs = run.respond(run.origin).outputs
    assert run.judge(run.origin[:0], outputs[:0]).margins.shape == (0, 3)
