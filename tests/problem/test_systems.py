"""Systems of components, intervals and named states."""

import math

import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.support import assert_covers, assert_rate

STANDARD = tr.Normal(mean=0, std=1)
INPUTS = dict.fromkeys("xyz", STANDARD)
PARTS = {"a": lambda x: 1 - x, "b": lambda y: 0.5 - y, "c": lambda z: 1.5 - z}
A, B, C = stats.norm.sf([1, 0.5, 1.5])


def monte_carlo(limit_state, **options):
    return tr.estimate(tr.Problem(limit_state, INPUTS, **options), "mc", seed=0, target_cov=0.03)


@pytest.mark.parametrize(
    ("system", "pf", "with_a"),
    [
        (tr.series(**PARTS), 1 - (1 - A) * (1 - B) * (1 - C), A),
        (tr.parallel(PARTS), A * B * C, A * B * C),
        (tr.k_out_of_n(2, **PARTS), A * B + A * C + B * C - 2 * A * B * C, A * (B + C - B * C)),
        (
            tr.series(tr.parallel(a=PARTS["a"], b=PARTS["b"]), c=PARTS["c"]),
            A * B + C - A * B * C,
            A * (B + C - B * C),
        ),
        (lambda x, y, z: {"a": 1 - x, "b": 0.5 - y}, A + B - A * B, A),
        (tr.series(a=lambda x: x > 1, b=PARTS["b"]), A + B - A * B, A),
    ],
)
def test_systems_and_their_components_shares(system, pf, with_a):
    result = monte_carlo(system)
    assert_covers(result, pf)
    share = with_a / pf
    error = math.sqrt(share * (1 - share) / len(result.samples))
    assert result.components["a"] == pytest.approx(share, abs=4 * error + 1e-9)
    assert result.states == {}


def test_shares_of_a_rare_event_are_weighted():
    pair = tr.parallel(b=lambda y: 2.4 - y, c=lambda z: 2.4 - z)
    system = tr.series(a=lambda x: 3.6 - x, pair=pair)
    result = tr.estimate(tr.Problem(system, INPUTS), "nis", seed=0, target_cov=0.03)
    alone, both = stats.norm.sf(3.6), stats.norm.sf(2.4) ** 2
    assert_covers(result, alone + both)
    assert result.components["pair"] == pytest.approx(both / (alone + both), abs=4 * 0.03)
    assert set(result.components) == {"a", "b", "c", "pair"}


def test_a_large_run_knows_the_components_of_every_sample():
    plain = {"density": torch.distributions.Normal(torch.zeros(3), 1.0), "batch_size": 300_000}
    result = tr.estimate(tr.Problem(tr.series(PARTS), INPUTS), "is", seed=0, **plain)
    assert result.n_calls > 100_000
    share = float(result.samples.weights[result.samples.u[:, 0] >= 1].sum())
    assert result.components["a"] == pytest.approx(share, abs=1e-4)


def test_components_stay_exact_when_the_points_no_longer_fit():
    problem = tr.Problem(lambda u: {"a": 1 - u[:, 0], "b": 1 - u[:, 1]}, 2000)
    result = tr.estimate(problem, "subset", seed=0, level_size=4000, level_probability=0.5)
    assert result.n_calls > 2 * len(result.evaluations.g)
    share = float(result.samples.weights[result.samples.u[:, 0] >= 1].sum())
    assert result.components["a"] == pytest.approx(share)


def test_form_counts_an_overlap_for_each_component():
    result = tr.estimate(tr.Problem(tr.series(PARTS), INPUTS), "form", seed=0)
    pf = 1 - (1 - A) * (1 - B) * (1 - C)
    assert result.components == pytest.approx({"a": A / pf, "b": B / pf, "c": C / pf}, rel=0.02)


@pytest.mark.parametrize("method", ["auto", "mc", "subset"])
@pytest.mark.parametrize("planes", [1, 2])
def test_a_common_failure_is_not_cut_into_false_modes(method, planes):
    problem = tr.Problem(lambda u: 1.7 - u[:, :planes].amax(1), 10)

    def cut(seed):
        shares = [mode.share for mode in tr.estimate(problem, method, seed=seed).modes]
        return shares[:planes] != pytest.approx([1 / planes] * planes, abs=0.1)

    assert_rate([cut(seed) for seed in range(6)], 0.05)


def test_the_threshold_applies_to_each_component():
    system = tr.series(a=lambda x: x, b=lambda y: y + 0.5)
    assert_covers(monte_carlo(system, threshold=1, failure="above"), A + B - A * B)


def test_a_component_cannot_change_what_the_next_one_sees():
    system = tr.parallel(a=lambda x: x.neg_().add_(1), b=lambda x: 0.5 - x)
    assert_covers(monte_carlo(system), A)


def test_a_component_with_no_result_gives_the_system_none():
    system = tr.series(a=lambda x: (1 - x).masked_fill(x < -1, math.nan), b=lambda y: 9 - y)
    assert_covers(monte_carlo(system, on_error="fail"), 2 * A)


@pytest.mark.parametrize(
    ("low", "high", "failure", "pf"),
    [(0.5, 1, "inside", B - A), (-1, 1.5, "outside", A + C), (1, math.inf, "inside", A)],
)
def test_an_interval_of_the_response(low, high, failure, pf):
    assert_covers(monte_carlo(tr.between(lambda x: x, low, high, failure=failure)), pf)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tr.series(), "needs components"),
        (lambda: tr.series(PARTS["a"]), "a name"),
        (lambda: tr.k_out_of_n(4, PARTS), "only 3"),
        (lambda: tr.series(tr.parallel(PARTS), a=PARTS["b"]), "Two components are called a"),
        (lambda: tr.Problem(tr.series(a=lambda w: w), INPUTS), "Component a.*'w'"),
        (lambda: tr.between(abs, 2, 1), "less than"),
        (lambda: tr.Problem(tr.between(PARTS["a"], 0, 1), INPUTS, threshold=1), "own bounds"),
        (lambda: tr.Problem(abs, 1, safe_states=[]), "must list"),
    ],
)
def test_bad_systems(build, message):
    with pytest.raises(tr.InputError, match=message):
        build()


def test_safe_states_are_the_users_to_name():
    def state(x, y, z):
        return ["snapped" if snapped else "Standing" for snapped in torch.gt(x, 1)]

    result = monte_carlo(state, safe_states=["standing"])
    assert_covers(result, A)
    assert result.warnings == []
    assert "never gave a safe state, only Standing, snapped" in monte_carlo(state).warnings[0]
