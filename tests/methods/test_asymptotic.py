"""Scaled limit states and their extrapolation, against closed forms."""

import math
from functools import partial
from itertools import accumulate
from statistics import median

import numpy as np
import pytest
from scipy import stats

import torchrel as tr
from tests.support import Counted, assert_covers, assert_mean, half_space
from torchrel.numerics.extrapolation import Support, extrapolate

LAMS = np.linspace(0.4, 0.75, 8)


def supports(probabilities, step_cov=0.01):
    covs = step_cov * np.sqrt(np.arange(1, len(LAMS) + 1))
    return [Support(*row) for row in zip(LAMS, probabilities, covs, strict=True)]


def band(u):
    """Failure between 2.5 and 3 only, which scaling moves rather than widens."""
    return (u[:, 0] - 2.75).abs() - 0.25


@pytest.mark.parametrize(
    ("model", "curve"),
    [
        ("1", lambda lam: 0.4 * np.exp(-12 * (lam - 0.2) ** 1.5)),
        ("2", lambda lam: stats.norm.sf(4.5 * lam - 0.1 / lam)),
        ("3", lambda lam: 0.1 * np.exp(-12 * (lam - 0.1) ** 2.5) / (lam - 0.1)),
        ("4", lambda lam: 0.1 * np.exp(-10 * lam**2) / lam),
        ("5", lambda lam: 0.1 * np.exp(-10 * lam**2) / lam**0.5),
        ("6", lambda lam: 0.1 * np.exp(-10 * lam**2)),
    ],
)
def test_each_model_recovers_its_own_curve(model, curve):
    fit = extrapolate(supports(curve(LAMS))).fits[model]
    assert math.exp(fit.log_pf) == pytest.approx(curve(1.0), rel=0.1)


def test_models_that_miss_their_supports_are_dropped():
    ensemble = extrapolate(supports(np.exp(-12 * LAMS**0.5)))
    assert ensemble.sound
    assert "1" in ensemble.fits
    assert "6" not in ensemble.fits
    assert not extrapolate(supports(np.exp(-np.cumsum([1, 2, 0.1, 2, 0.1, 2, 0.1, 2])))).sound


def test_a_models_error_is_that_of_repeated_fits():
    noise = np.random.default_rng(0).normal(0, 0.1, (100, len(LAMS))).cumsum(1)
    ensembles = [extrapolate(supports(np.exp(row - 10 * LAMS**2), 0.1)) for row in noise]
    fits = [ensemble.fits["6"] for ensemble in ensembles if "6" in ensemble.fits]
    spread = np.std([fit.log_pf for fit in fits])
    assert median(fit.error for fit in fits) == pytest.approx(spread, rel=4 / math.sqrt(200))


@pytest.mark.parametrize("weakening", ["scale", "density"])
def test_sesc_is_unbiased_and_its_supports_are_the_scaled_systems(weakening):
    run = partial(tr.estimate, half_space(3.0, 4), "sesc", weakening=weakening, level_size=8000)
    results = [run(seed=seed) for seed in range(12)]
    assert_mean([result.pf for result in results], stats.norm.sf(3), within=0.1)
    thirds = [result.details["supports"][2] for result in results]
    assert_mean([third["pf"] / stats.norm.sf(3 * third["lam"]) for third in thirds], 1, within=0.1)
    lams = [support["lam"] for support in results[0].details["supports"]]
    assert lams == list(accumulate(lams, max))
    assert lams[-1] == 1


def test_sesc_finds_the_mode_that_the_slope_hides():
    meatball = tr.benchmarks.get("meatball")
    result = tr.estimate(meatball.problem, "sesc", seed=0)
    assert_covers(result, meatball.reference)
    assert next(iter(result.modes[0].point.values())) < -4
    assert "extrapolated" not in str(result)


@pytest.mark.parametrize("weakening", ["scale", "threshold"])
def test_asus_extrapolates_and_says_so(weakening):
    runs = [tr.estimate(half_space(4.0), "asus", weakening=weakening, seed=s) for s in range(20)]
    errors = [math.log(result.pf / stats.norm.sf(4)) for result in runs]
    assert abs(median(errors)) < math.log(2)
    assert max(result.n_calls for result in runs) < 3200
    assert all(result.status == "converged" for result in runs)
    assert "extrapolated" in runs[0].details["note"]
    assert (half_space(4.0).limit_state(runs[0].samples.u) <= 0).all()


def test_sesc_out_of_levels_extrapolates_but_has_not_converged():
    result = tr.estimate(half_space(4.5), "sesc", max_levels=1, seed=0)
    assert result.status == "not_converged"
    assert "extrapolated" in str(result)


def test_a_users_weakening_is_counted_and_may_work_in_place():
    def lighter(g, u, lam):
        margins = g(u)
        margins -= 4 * (1 - lam)
        u.zero_()
        return margins

    model = Counted(half_space(3.5).limit_state)
    result = tr.estimate(tr.Problem(model, 2), "sesc", weakening=lighter, seed=0)
    assert_covers(result, stats.norm.sf(3.5))
    assert result.n_calls == model.points
    assert result.evaluations.g.equal(model.model(result.evaluations.u))
    first = result.details["supports"][0]
    assert first["pf"] == pytest.approx(stats.norm.sf(4 * first["lam"] - 0.5), rel=4 * first["cov"])


@pytest.mark.parametrize("method", ["sesc", "asus"])
def test_regions_that_are_not_nested_end_in_subset_simulation(method):
    result = tr.estimate(tr.Problem(band, 2), method, seed=0)
    assert_covers(result, stats.norm.sf(2.5) - stats.norm.sf(3))
    assert "plain subset simulation" in result.warnings[0]


def test_labels_that_are_not_nested_are_warned_of():
    result = tr.estimate(tr.Problem(lambda u: band(u) <= 0, 2), "sesc", seed=0)
    assert result.status == "not_converged"
    assert "not nested" in result.warnings[0]


@pytest.mark.parametrize(
    ("weakening", "error", "message"),
    [
        ("scaled", tr.InputError, "Did you mean 'scale'"),
        (lambda u, lam: u, tr.InputError, r"takes \(g, u, lam\)"),
        (lambda g, u, lam: u, tr.ModelError, "must return a tensor of"),
        ("threshold", tr.InputError, "only labels"),
    ],
)
def test_a_bad_weakening_is_named(weakening, error, message):
    with pytest.raises(error, match=message):
        tr.estimate(tr.Problem(lambda u: u[:, 0] > 3, 2), "sesc", weakening=weakening, seed=0)


def test_asus_extrapolates_from_sequential_importance_sampling():
    run = partial(tr.estimate, half_space(5.0, 10), "asus", weakening="density", level_size=4000)
    results = [run(seed=seed) for seed in range(8)]
    assert all("extrapolated" in result.details["note"] for result in results)
    assert abs(median(math.log(result.pf / stats.norm.sf(5)) for result in results)) < math.log(2)


def test_importance_weights_need_no_nested_regions():
    problem = tr.Problem(lambda u: (u - u.new_tensor([-3, 0])).norm(dim=1) - 0.5, 2)
    result = tr.estimate(problem, "sesc", weakening="density", level_size=8000, seed=0)
    assert_covers(result, stats.ncx2.cdf(0.25, 2, 9))
    assert not result.warnings


def test_the_exceedance_curve_goes_on_beyond_its_support_points():
    problem = tr.Problem(lambda u: u[:, 0], 1, threshold=4, failure="above")
    result = tr.estimate(problem, "asus", weakening="threshold", level_size=20_000, seed=0)
    curve = result.details["exceedance"]
    errors = np.log(curve["probability"] / stats.norm.sf(curve["threshold"]))
    assert 4 <= curve["measured"] < len(errors) - 4
    assert abs(errors[: curve["measured"]]).max() < 0.25
    assert abs(errors).max() < math.log(2)
    assert (curve["threshold"][-1], curve["probability"][-1]) == (4, result.pf)
    lines = tr.plots.exceedance(result).axes[0].lines
    assert "extrapolated" in [line.get_label() for line in lines]
