"""Cut, repeated and fitted marginals, and SciPy's families, against closed forms and mpmath."""

import math

import mpmath as mp
import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import torchrel as tr
from tests.support import tensor
from torchrel.study.distributions import build_input

SCORES = [-8.0, -3.0, 0.3, 4.0, 8.0]
UNIT = tr.Normal(mean=0, std=1)
TESTS = [31.2, 28.4, 35.1, 30.0, 33.3, 27.9, 29.5, 32.8, 30.7, 34.2, 26.8, 31.9]


def at(marginal, scores=SCORES):
    problem = tr.Problem(lambda x: x, {"x": marginal})
    return problem.to_physical(tensor(scores)[:, None])[:, 0].numpy()


def assert_tails(marginal, cdf, scores=SCORES, rel=1e-6):
    """The smaller tail at each value is that of its normal score."""
    with mp.workdps(50):
        for score, x in zip(scores, at(marginal, scores), strict=True):
            below = cdf(mp.mpf(x))
            tail = below if score < 0 else 1 - below
            assert float(tail) == pytest.approx(special.ndtr(-abs(score)), rel=rel, abs=0)


CLOSED_FORMS = {
    "maximum": (tr.Maximum(UNIT, 50), lambda x: mp.ncdf(x) ** 50),
    "minimum": (tr.Minimum(UNIT, 1000), lambda x: 1 - mp.ncdf(-x) ** 1000),
    "cut": (tr.Truncated(UNIT, low=-9), lambda x: 1 - mp.ncdf(-x) / mp.ncdf(9)),
    "gev": (
        build_input({"dist": "gev", "shape": 0.1, "loc": 3, "scale": 2}),
        lambda x: mp.exp(-((1 + (x - 3) / 20) ** -10)),
    ),
    "by its SciPy name": (
        build_input({"dist": "logistic", "loc": 1, "scale": 2}),
        lambda x: 1 / (1 + mp.exp((1 - x) / 2)),
    ),
    "mixture": (
        build_input(
            {
                "dist": "mixture",
                "parts": [
                    {"dist": "normal", "mean": 0, "std": 1, "weight": 0.9},
                    {"dist": "normal", "mean": 5, "std": 2, "weight": 0.1},
                ],
            }
        ),
        lambda x: (9 * mp.ncdf(x) + mp.ncdf(x, 5, 2)) / 10,
    ),
    "student": (
        build_input({"dist": "student", "df": 2, "loc": 0, "scale": 1}),
        lambda x: 0.5 + x / (2 * mp.sqrt(2 + x * x)),
    ),
    "order statistic": (
        stats.order_statistic(stats.Normal(), r=3, n=3),
        lambda x: mp.ncdf(x) ** 3,
    ),
    "exp": (stats.exp(stats.Normal()), lambda x: mp.ncdf(mp.log(x))),
    "f": (stats.f(4, 6), lambda x: mp.betainc(2, 3, 0, x / (x + 1.5), regularized=True)),
    "torch mixture": (
        torch.distributions.MixtureSameFamily(
            torch.distributions.Categorical(tensor([0.75, 0.25])),
            torch.distributions.Normal(tensor([0, 3]), tensor([1, 2])),
        ),
        lambda x: (3 * mp.ncdf(x) + mp.ncdf(x, 3, 2)) / 4,
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_both_tails(name):
    assert_tails(*CLOSED_FORMS[name], rel=1e-4)


def test_families_with_a_bound():
    """Beside a bound that is not 0, float64 cannot tell the furthest values apart."""
    pareto = build_input({"dist": "pareto", "shape": 3, "scale": 2})
    assert_tails(pareto, lambda x: 1 - (2 / x) ** 3, [-5.0, 0.3, 8.0], rel=1e-4)
    triangle = build_input({"dist": "triangular", "low": 0, "mode": 1, "high": 4})
    assert_tails(triangle, lambda x: x**2 / 4 if x < 1 else 1 - (4 - x) ** 2 / 12, rel=1e-4)


@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize("family", ["gumbel", "weibull"])
def test_a_numerical_fit_against_a_grid_over_both_parameters(family):
    """Minus the logarithm of a Weibull variable is a Gumbel one."""
    scale_of = np.array if family == "gumbel" else lambda x: -np.log(x)
    data, values = scale_of(TESTS), scale_of(at(tr.fit(TESTS, family)))
    scales = data.std() * np.exp(np.linspace(-3, 9, 500))[:, None]
    locs = data.mean() + scales * np.linspace(-9, 5, 500)
    log_posterior = sum(stats.gumbel_r.logpdf(x, locs, scales) for x in data) + np.log(scales)
    weights = special.softmax(log_posterior)
    tails = [
        min(
            (weights * side(x, locs, scales)).sum()
            for side in (stats.gumbel_r.cdf, stats.gumbel_r.sf)
        )
        for x in values
    ]
    assert tails == pytest.approx(special.ndtr(-np.abs(SCORES)), rel=1e-2, abs=0)


def test_a_gamma_fit_against_a_grid_over_both_parameters():
    """The prior is ``sqrt(trigamma(shape) - 1 / shape) / scale``."""
    shapes = np.exp(np.linspace(-6, 8, 400))[:, None]
    scales = np.mean(TESTS) / shapes * np.exp(np.linspace(-5, 10, 300) / shapes**0.5)
    log_prior = np.log((special.polygamma(1, shapes) - 1 / shapes) * shapes) / 2
    family = stats.gamma(shapes, scale=scales)
    weights = special.softmax(sum(family.logpdf(x) for x in TESTS) + log_prior)
    tails = [
        min((weights * side(x)).sum() for side in (family.cdf, family.sf))
        for x in at(tr.fit(TESTS, "gamma"))
    ]
    assert tails == pytest.approx(special.ndtr(-np.abs(SCORES)), rel=1e-2, abs=0)


def test_a_cut_far_out_in_a_tail():
    marginal = tr.Truncated(UNIT, low=9)
    assert_tails(marginal, lambda x: 1 - mp.ncdf(-x) / mp.ncdf(-9), [-3.0, 0.3, 8.0])


def test_scipy_truncation():
    mass = mp.ncdf(2) - mp.ncdf(-1)
    cut = stats.truncate(stats.Normal(), -1, 2)
    assert_tails(cut, lambda x: (mp.ncdf(x) - mp.ncdf(-1)) / mass, [-4.0, 0.3, 4.0])


def test_a_tail_that_scipy_gives_as_infinite():
    assert at(stats.pearson3(1.0), [8.5])[0] == pytest.approx(22.576, abs=1e-3)


@pytest.mark.parametrize("family", [stats.rice(1.0), stats.f(5, 8), stats.invgauss(0.5)])
def test_no_input_is_infinite(family):
    values = at(family, [-30, -8.5, 0, 8.5, 12, 30])
    assert np.isfinite(values).all()
    assert (np.diff(values) >= 0).all()
    beyond = integrate.quad(family.pdf, values[3], 40 * values[3], epsabs=0, limit=200)[0]
    assert beyond == pytest.approx(special.ndtr(-8.5), rel=1e-2, abs=0)


def test_on_off_inputs_and_counts():
    assert at(build_input({"dist": "bernoulli", "p": 0.1}), [1.28, 1.29]).tolist() == [0, 1]
    counts = at(build_input({"dist": "poisson", "rate": 3}), [-1.0, 2.0, 6.0])
    assert counts.tolist() == stats.poisson(3).ppf(special.ndtr([-1, 2, 6])).tolist()


@pytest.mark.parametrize(("family", "scale"), [("normal", lambda x: x), ("lognormal", np.log)])
def test_a_fit_is_the_predictive_distribution(family, scale):
    data, n = scale(np.array(TESTS)), len(TESTS)
    t = stats.t(n - 1, data.mean(), data.std(ddof=1) * math.sqrt(1 + 1 / n))
    values = scale(at(tr.fit(TESTS, family)))
    tails = np.minimum(t.cdf(values), t.sf(values))
    assert tails == pytest.approx(special.ndtr(-np.abs(SCORES)), rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("name", "truth"),
    [("gumbel", stats.gumbel_r(30, 3)), ("weibull", stats.weibull_min(8, scale=30))],
)
def test_a_numerical_fit_is_calibrated(name, truth):
    """Averaged over samples, the true chance below a predictive quantile is its level."""
    random, levels = np.random.default_rng(0), special.ndtr([-1.5, 1.5])
    chances = np.array(
        [truth.cdf(at(tr.fit(truth.rvs(6, random), name), [-1.5, 1.5])) for _ in range(30)]
    )
    assert (abs(chances.mean(0) - levels) < 4 * stats.sem(chances)).all()


@pytest.mark.parametrize("family", ["gumbel", "weibull", "gamma"])
def test_few_tests_leave_more_doubt_than_many(family):
    few, many = (at(tr.fit(TESTS * times, family), [-4.75, 4.75]) for times in (1, 50))
    assert few[0] < 0.9 * many[0]
    assert few[1] > 1.1 * many[1]


def test_a_fit_with_no_family_compares_them():
    with pytest.raises(tr.InputError, match=r"(?s)lognormal.*weibull|weibull.*lognormal"):
        tr.fit(TESTS)


def test_a_fit_reads_a_column(tmp_path):
    rows = "".join(f"{i};{value}\n".replace(".", ",") for i, value in enumerate(TESTS))
    (tmp_path / "tests.csv").write_text("Cube;Strength\n" + rows)
    read = tr.fit(tmp_path / "tests.csv", "normal", column="Strength")
    assert at(read) == pytest.approx(at(tr.fit(TESTS, "normal")))


@pytest.mark.parametrize("values", [TESTS, [31, 28, 0, 35, 30]])
@pytest.mark.parametrize("delimiter", ",;\t")
def test_the_heading_of_an_unnamed_series_is_no_result(values, delimiter, tmp_path):
    path = tmp_path / "tests.csv"
    path.write_text("".join(f"{i}{delimiter}{x}\n" for i, x in [("", 0), *enumerate(values)]))
    assert tr.fit(path, "normal").data.tolist() == values


def test_a_first_0_with_no_row_labels_may_be_a_heading_or_a_result(tmp_path):
    path = tmp_path / "tests.csv"
    path.write_text("0\n3\n2\n9\n")
    with pytest.raises(tr.InputError, match="heading that pandas"):
        tr.fit(path, "normal")
    assert tr.fit(path, "normal", column="0").data.tolist() == [3, 2, 9]
    path.write_text("snow\n0\n3\n2\n9\n")
    assert tr.fit(path, "normal").data.tolist() == [0, 3, 2, 9]


@pytest.mark.parametrize("constant", [0, 0.7, 3])
def test_a_mixture_gives_its_constant_exactly(constant):
    parts = [{"mean": constant}, {"dist": "exponential", "rate": 1}]
    mixture = build_input({"dist": "mixture", "parts": [p | {"weight": 0.5} for p in parts]})
    start = stats.expon.cdf(constant) / 2
    assert mixture.ppf([start + 1e-6, start + 0.25, start + 0.4999]).tolist() == [constant] * 3
    assert at(mixture, [9.0]) == pytest.approx(-np.log(2 * special.ndtr(-9)), rel=1e-6)


def test_a_mixture_of_counts_gives_only_counts():
    parts = [{"mean": 0}, {"dist": "poisson", "rate": 3}]
    mixture = build_input({"dist": "mixture", "parts": [p | {"weight": 0.5} for p in parts]})
    levels = np.linspace(0.001, 0.999, 200)
    assert mixture.ppf(0.5 + levels / 2).tolist() == stats.poisson(3).ppf(levels).tolist()


@pytest.mark.parametrize("cell", ["about 31.2", "#DIV/0!"])
def test_a_spoilt_result_is_not_passed_over(cell, tmp_path):
    (tmp_path / "tests.csv").write_text(f"Cube,fc\n-,N/mm2\n1,{cell}\n2,28\n3,35\n4,30\n")
    with pytest.raises(tr.InputError, match="B3"):
        tr.fit(tmp_path / "tests.csv", "normal", column="fc")


def test_positional_moments_get_a_true_message():
    with pytest.raises(tr.InputError, match="mean="):
        tr.Normal(300, 30)


def test_a_multivariate_family_gets_a_true_message():
    with pytest.raises(tr.InputError, match=r"(?i)copula"):
        at(stats.multivariate_t([0, 0]))


def test_sobol_points_in_more_dimensions_than_its_table_has():
    with pytest.raises(tr.InputError, match="21,201 dimensions"):
        tr.estimate(tr.Problem(lambda u: u[:, -1], 22_000), "mc", sampler="sobol")


def test_the_report_draws_a_fit_against_its_data(tmp_path):
    def pictures(marginal):
        problem = tr.Problem(lambda x: x - 27, {"x": marginal})
        result = tr.estimate(problem, "mc", seed=0, max_calls=300)
        return tr.report(result, tmp_path / "r.html", problem=problem).read_text().count("<img")

    assert pictures(tr.fit(TESTS, "normal")) == 1 + pictures(tr.Normal(mean=31, std=3))
