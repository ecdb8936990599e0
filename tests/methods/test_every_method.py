"""What must hold for every registered method. A new method joins these tests by having a name."""

import inspect
import math
import random

import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.support import BEAM_PF, Counted, assert_covers, beam, half_space
from torchrel.registry import methods

STANDARD = tr.Normal(mean=0, std=1)
LEVEL_METHODS = [n for n, m in methods().items() if "level_size" in inspect.signature(m).parameters]
# These work in other ways on an expensive model. Every model here is cheap, unless it is marked so.
TWO_WAYS = ["auto", "is", "nis", "nbs", "nls", "nms"]


@pytest.fixture(params=[*methods(), *(f"{name}-expensive" for name in TWO_WAYS)])
def variant(request):
    return request.param


@pytest.fixture
def method(variant):
    return variant.removesuffix("-expensive")


@pytest.fixture
def estimate(variant, method):
    def run(problem, seed=0, **options):
        if variant != method:
            problem.expensive = True
        return tr.estimate(problem, method, seed=seed, **options)

    return run


def assert_right(result, truth):
    if result.interval() == (0, 1):  # an approximation with no error bar, on a near-linear problem
        assert result.pf == pytest.approx(truth, rel=0.05)
    else:
        assert_covers(result, truth)


def test_certain_failure(estimate):
    result = estimate(tr.Problem(lambda x: x - 5000, {"x": STANDARD}))
    assert result.pf == pytest.approx(1)
    assert result.n_errors == 0
    assert any("check the sign" in warning for warning in result.warnings)


def test_failure_at_the_origin(estimate):
    problem = tr.Problem(lambda U: U - 0.8, {"U": tr.Uniform(low=0, high=1)})
    assert_right(estimate(problem), 0.8)


@pytest.mark.parametrize("model", [lambda x: 1 + x**2, torch.ones_like], ids=["bowl", "constant"])
def test_no_failure_ends_by_itself(estimate, model):
    result = estimate(tr.Problem(lambda x: model(x), {"x": STANDARD}))
    low, high = result.interval()
    assert result.status == "no_failure_found"
    assert result.pf == low == 0 < high
    assert result.warnings


def test_lognormal_resistance(estimate, method):
    result = estimate(beam())
    assert_right(result, BEAM_PF)
    assert result.method == method
    assert result.history[-1].pf == result.pf
    assert sum(mode.share for mode in result.modes) == pytest.approx(1)
    assert set(result.modes[0].point) == {"R", "F"}


def test_one_dimension_with_a_constant_and_a_negative_mean(estimate):
    inputs = {"limit": -16.0, "x": tr.Normal(mean=-10, cov=0.2)}
    problem = tr.Problem(lambda limit, x: x - limit, inputs)
    assert_right(estimate(problem), stats.norm.sf(3))


def test_nearly_identical_lognormals(estimate):
    marginal = tr.LogNormal(log_mean=0, log_std=0.2)
    rho = math.log1p(0.9999 * math.expm1(0.04)) / 0.04
    limit = math.exp(3 * 0.2 * math.sqrt(2 + 2 * rho))
    problem = tr.Problem(
        lambda a, b: limit - a * b, {"a": marginal, "b": marginal}, correlation={("a", "b"): 0.9999}
    )
    assert_right(estimate(problem), stats.norm.sf(3))


def test_a_python_if_suggests_scalar_calls(estimate):
    problem = tr.Problem(lambda x: 3 - x if x > 0 else 3 + x, {"x": STANDARD})
    with pytest.raises(tr.ModelError, match='call="scalar"'):
        estimate(problem)


def test_a_wrong_shape_is_named(estimate):
    with pytest.raises(tr.ModelError, match=r"shape \(\d+, 2\)"):
        estimate(tr.Problem(lambda u: 3 - u, 2))


def test_a_model_may_change_its_argument_and_a_seed_gives_one_result(estimate):
    def in_place(u):
        u -= 1.5
        return -u.sum(1)

    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    clean = estimate(tr.Problem(lambda u: -(u - 1.5).sum(1), 2), seed=1)
    changed = estimate(tr.Problem(in_place, 2), seed=1)
    assert (changed.pf, changed.n_calls) == (clean.pf, clean.n_calls)
    assert torch.equal(torch.get_rng_state(), before[0])
    assert np.array_equal(np.random.get_state()[1], before[1])
    assert random.getstate() == before[2]


@pytest.mark.parametrize("level_size", [20, 333])
@pytest.mark.parametrize("name", LEVEL_METHODS)
def test_awkward_level_sizes(name, level_size):
    problem = half_space(2.0, expensive=True)
    found = [tr.estimate(problem, name, level_size=level_size, seed=s).pf for s in range(9)]
    assert stats.norm.sf(2) / 3 < np.median(found) < stats.norm.sf(2) * 3


def test_a_misspelt_option_names_the_nearest(estimate, method):
    option = next(iter(inspect.signature(methods()[method]).parameters))
    with pytest.raises(tr.InputError, match=f"Did you mean '{option}'"):
        estimate(beam(), **{option + "x": 1})


@pytest.mark.parametrize("budget", [1, 7, 60, 700])
def test_calls_are_counted_and_never_exceed_the_budget(estimate, budget):
    model = Counted(half_space().limit_state)
    result = estimate(tr.Problem(model, 2), max_calls=budget)
    assert result.n_calls == model.points <= budget
    assert result.n_rounds == model.batches
    assert result.status in ("converged", "budget_exhausted")
    assert result.status == "converged" or "max_calls" in result.warnings[0]
    low, high = result.interval()
    assert 0 <= low <= result.pf <= high <= 1


def test_labels_are_served_or_refused(estimate, method):
    problem = tr.Problem(lambda u: u[:, 0] > 2.5, 2)
    if methods()[method].needs_values:
        with pytest.raises(tr.InputError, match=r"only labels.*mc"):
            estimate(problem)
    else:
        assert_covers(estimate(problem), stats.norm.sf(2.5))


def test_infinite_margins_are_ordinary_values(estimate):
    def model(u):
        return (
            (2.5 - u[:, 0])
            .masked_fill(u[:, 0] > 3.5, -math.inf)
            .masked_fill(u[:, 0] < -2, math.inf)
        )

    result = estimate(tr.Problem(model, 2))
    assert result.n_errors == 0
    assert_right(result, stats.norm.sf(2.5))


def test_every_tensor_has_its_device_and_the_result_is_stored_whole(estimate, tmp_path):
    with torch.device("meta"):
        result = estimate(half_space(2.5, dim=4), device="cpu")
        result.save(tmp_path)
    loaded = tr.Result.load(tmp_path)
    assert result.pf > 0
    assert (str(loaded), loaded.details, loaded.history) == (
        str(result),
        result.details,
        result.history,
    )
    assert repr(loaded.model) == repr(result.model)
    assert loaded.samples.u.equal(result.samples.u)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_on_cuda(estimate):
    assert_right(estimate(beam(), device="cuda"), BEAM_PF)


def test_a_monotone_rescaling(estimate):
    problem = tr.Problem(lambda u: math.exp(5) - (2 * u[:, 0]).exp(), 2)
    assert_right(estimate(problem), stats.norm.sf(2.5))


def test_derived_inputs(estimate):
    """One of each kind. The last two have no effect, and must do no harm."""
    inputs = {
        "load": tr.Maximum(tr.Truncated(STANDARD, low=0), 3),
        "tested": tr.fit([0.9, 1.0, 1.2, 1.1, 0.95], "lognormal"),
        "field": tr.Field(STANDARD, [0.0, 1e-3], length=1, kernel="gaussian"),
    }
    copulas = [tr.Copula("clayton", ["load", "tested"], tau=0.3)]
    problem = tr.Problem(lambda load, **_: 2.8 - load, inputs, copulas=copulas)
    assert_right(estimate(problem), 1 - (1 - 2 * stats.norm.sf(2.8)) ** 3)
