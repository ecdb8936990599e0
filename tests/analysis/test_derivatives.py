import math

import pytest
from scipy import stats

import torchrel as tr
from tests.support import Counted, half_space

MOMENTS = {"R": [10.0, 2.0], "S": [3.0, 1.5]}


def slopes(pf, moments):
    """Central differences of a closed form ``pf(**moments)``, by input and moment."""

    def moved(name, i, step):
        changed = [m + step * (i == j) for j, m in enumerate(moments[name])]
        return pf(**moments | {name: changed})

    return {n: [(moved(n, i, 1e-5) - moved(n, i, -1e-5)) / 2e-5 for i in (0, 1)] for n in moments}


def assert_matches(found, truth, precision):
    for name, values in truth.items():
        for value, error, true in zip(found[name][:2], found[name][2:], values, strict=True):
            assert abs(value - true) <= 4 * error <= precision * abs(true), (name, found, truth)


def lognormal_pf(R, S, rho):
    (a, s), (b, t) = ((math.log(m), math.log1p((std / m) ** 2)) for m, std in (R, S))
    covariance = math.log1p(rho * R[1] / R[0] * S[1] / S[0])
    return stats.norm.sf((a - s / 2 - b + t / 2) / math.sqrt(s + t - 2 * covariance))


def normal_pf(R, S, rho):
    return stats.norm.sf((R[0] - S[0]) / math.sqrt(R[1] ** 2 + S[1] ** 2 - 2 * rho * R[1] * S[1]))


@pytest.mark.parametrize("rho", [0, -0.6])
@pytest.mark.parametrize(("family", "pf"), [(tr.Normal, normal_pf), (tr.LogNormal, lognormal_pf)])
def test_resistance_and_load_match_their_closed_form(family, pf, rho):
    inputs = {name: family(mean=mean, std=std) for name, (mean, std) in MOMENTS.items()}
    problem = tr.Problem(lambda R, S: R - S, inputs, correlation={("R", "S"): rho} if rho else None)
    result = tr.estimate(problem, "is", target_cov=0.002, batch_size=200_000, seed=0)
    truth = slopes(lambda R, S: pf(R, S, rho), MOMENTS)
    assert_matches(tr.derivatives(result, problem), truth, precision=0.1)


def test_rank_correlations_stay_as_they_are():
    def pf(R, S):
        # The Pearson correlation that keeps the normal copula of these ranks.
        covs = R[1] / R[0], S[1] / S[0]
        normal = 2 * math.sin(math.pi / 6 * -0.8)
        covariance = normal * math.sqrt(math.prod(math.log1p(cov**2) for cov in covs))
        return lognormal_pf(R, S, math.expm1(covariance) / math.prod(covs))

    moments = {"R": [30.0, 20.0], "S": [1.0, 0.5]}
    inputs = {name: tr.LogNormal(mean=mean, std=std) for name, (mean, std) in moments.items()}
    problem = tr.Problem(lambda R, S: R - S, inputs, correlation=tr.Spearman({("R", "S"): -0.8}))
    result = tr.estimate(problem, "is", target_cov=0.004, batch_size=200_000, seed=0)
    assert_matches(tr.derivatives(result, problem), slopes(pf, moments), precision=0.1)


def gumbel(mean, std):
    scale = std * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - 0.5772156649 * scale, scale)


def beta(mean, std):
    total = mean * (10 - mean) / std**2 - 1
    return stats.beta(total * mean / 10, total * (1 - mean / 10), scale=10)


@pytest.mark.parametrize(
    ("marginal", "equal"),
    [
        (tr.Gumbel(mean=3, std=1), gumbel),
        (
            tr.Gamma(mean=3, std=1),
            lambda mean, std: stats.gamma((mean / std) ** 2, 0, std**2 / mean),
        ),
        (tr.Beta(mean=3, std=1, low=0, high=10), beta),
    ],
)
def test_other_families_and_no_model_call(marginal, equal):
    problem = tr.Problem(model := Counted(lambda x: 7 - x[:, 0]), [marginal])
    result = tr.estimate(problem, "is", target_cov=0.02, seed=0)
    truth = slopes(lambda x: equal(*x).sf(7), {"x": [3.0, 1.0]})
    assert_matches(tr.derivatives(result, problem), {"x[0]": truth["x"]}, precision=0.15)
    assert model.points == result.n_calls


@pytest.mark.parametrize("method", ["mc", "subset"])
def test_the_standard_errors_cover_and_are_not_idle(method):
    problem, runs = half_space(beta=3, dim=4), 40
    truth = stats.norm.pdf(3) / 2, stats.norm.pdf(3) * 3 / 4
    found = [tr.derivatives(tr.estimate(problem, method, seed=s), problem) for s in range(runs)]
    for i in (0, 1):
        z = [(d["x[0]"][i] - truth[i]) / d["x[0]"][i + 2] for d in found]
        assert 0.3 < math.sqrt(sum(v * v for v in z) / runs) < 1 + 4 / math.sqrt(2 * runs)


def test_what_the_score_cannot_do_is_refused_by_name():
    inputs = {
        "R": tr.Normal(mean=6, std=1),
        "gap": tr.Uniform(low=0, high=1),
        "wait": tr.Exponential(mean=1),
        "wear": stats.gamma(2),
        "load": 1.0,
    }
    problem = tr.Problem(lambda R, gap, wait, wear, load: R - gap - wait - wear - load, inputs)
    result = tr.estimate(problem, "mc", seed=0)
    assert list(tr.derivatives(result, problem, ["R"])) == ["R"]
    for names, message in [
        (None, "for gap. Its bounds move"),
        (["wait"], "for wait. Its bounds move"),
        (["wear"], "for wear. Only a built-in"),
        (["load"], "load is a constant"),
        (["r"], "Unknown random input 'r'"),
    ]:
        with pytest.raises(tr.InputError, match=message):
            tr.derivatives(result, problem, names)


def test_a_result_with_no_samples_or_from_another_problem_is_refused():
    with pytest.raises(tr.InputError, match="form has none"):
        tr.derivatives(tr.estimate(half_space(), "form"), half_space())
    other = tr.Problem(lambda x: 3 - x.sum(1), [tr.Normal(mean=1, std=1)] * 2)
    with pytest.raises(tr.InputError, match="other inputs"):
        tr.derivatives(tr.estimate(other, "mc", seed=0), half_space())
