"""FORM, SORM and importance sampling around the design points, against closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats
from torch import distributions

import torchrel as tr
from tests.support import Counted, assert_covers, beam, both_routes, half_space, tensor
from torchrel.numerics.half_spaces import own_shares

BOTH_GRADIENTS = pytest.mark.parametrize("call", ["torch", "numpy"])


def local(problem, method="form", **options):
    return tr.estimate(problem, method, search=False, seed=0, **options)


def paraboloid(beta, curvatures, call="torch"):
    """Its axes are turned away from the coordinates, so that the Hessian is full."""
    dim = len(curvatures) + 1
    turn = stats.ortho_group.rvs(dim, random_state=0)
    turn, bend = (tensor(a) if call == "torch" else np.array(a) for a in (turn, curvatures))

    def margin(u):
        v = u @ turn
        return 7 * (beta - v[:, 0] + v[:, 1:] ** 2 @ bend / 2)

    return tr.Problem(margin, dim, call=call)


@BOTH_GRADIENTS
def test_form_is_exact_for_a_ratio_of_lognormals(call):
    inputs = {
        "R": tr.LogNormal(log_mean=2, log_std=0.3),
        "S": tr.LogNormal(log_mean=0, log_std=0.4),
    }
    result = local(tr.Problem(lambda R, S: R - S, inputs, call=call))
    (point,) = result.details["design_points"]
    assert result.beta == pytest.approx(4, abs=1e-4)
    assert point["x"] == pytest.approx(dict.fromkeys("RS", math.exp(1.28)), rel=2e-3)
    assert result.modes[0].point == point["x"]
    assert point["importance_factors"] == pytest.approx({"R": 0.36, "S": 0.64}, abs=2e-3)
    assert result.details["gradients"] == {"torch": "autograd", "numpy": "differences"}[call]
    assert (result.status, result.cov, result.warnings) == ("converged", None, [])
    assert result.n_calls < 40


def test_importance_factors_of_dependent_inputs_ignore_their_order():
    a, b = tr.Normal(mean=0, std=1), tr.Normal(mean=0, std=2)
    for inputs in ({"a": a, "b": b}, {"b": b, "a": a}):
        result = local(tr.Problem(lambda a, b: 9 - a - b, inputs, correlation={("a", "b"): 0.5}))
        assert result.beta == pytest.approx(9 / math.sqrt(7))
        assert result.details["importance_factors"] == pytest.approx({"a": 0.2, "b": 0.8})


def test_autograd_makes_the_cost_independent_of_the_dimension():
    result = local(half_space(4.0, dim=500))
    assert result.beta == pytest.approx(4)
    assert result.n_calls < 15


def test_a_detached_term_is_noticed():
    result = local(tr.Problem(lambda u: 5 - 3 * u[:, 0] / 5 - 4 * u[:, 1].detach() / 5, 2))
    assert result.beta == pytest.approx(5)
    assert result.details["gradients"] == "differences"
    bent = local(tr.Problem(lambda u: 3 - u[:, 0] + 0.1 * u[:, 1].detach() ** 2, 2), "sorm")
    assert bent.details["design_points"][0]["curvatures"] == pytest.approx([0.2], rel=1e-3)


@BOTH_GRADIENTS
def test_the_search_converges_where_the_plain_iteration_cycles(call):
    def margin(u):  # a quartic, with beta * curvature well above 1
        return (10 + 5 * u[:, 0]) ** 4 + 2 * (10 + 5 * u[:, 1]) ** 4 - 20

    on_surface = {"type": "eq", "fun": lambda u: margin(u[None])[0]}
    truth = optimize.minimize(lambda u: u @ u, [-1.6, -1.6], constraints=on_surface, tol=1e-12)
    result = local(tr.Problem(margin, 2, call=call))
    assert result.status == "converged"
    assert result.beta == pytest.approx(math.sqrt(truth.fun), abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_form_finds_the_four_design_points_of_four_branch(seed):
    result = tr.estimate(tr.benchmarks.get("four_branch").problem, "form", seed=seed)
    betas = [point["beta"] for point in result.details["design_points"]]
    assert betas == pytest.approx([3, 3, 3.5, 3.5], abs=1e-3)
    assert len(result.modes) == 4
    truth = 1 - (1 - 2 * stats.norm.sf(3)) * (1 - 2 * stats.norm.sf(3.5))
    assert result.pf == pytest.approx(truth, rel=2e-3)


def both_beyond(beta, rho):
    def density(x):
        return stats.norm.pdf(x) * stats.norm.sf((beta - rho * x) / math.sqrt(1 - rho**2))

    return integrate.quad(density, beta, beta + 10, epsabs=0)[0]


@pytest.mark.parametrize(("beta", "rho"), [(1.0, 0.0), (3.0, 0.9), (7.0, 0.99)])
def test_an_overlap_is_split_evenly(beta, rho):
    directions = tensor([[1, 0, 0], [rho, 0, math.sqrt(1 - rho**2)]])
    share = 1 - both_beyond(beta, rho) / stats.norm.sf(beta) / 2
    assert own_shares(directions, tensor([beta, beta])) == pytest.approx([share] * 2, abs=1e-3)


def test_overlapping_half_spaces_are_counted_once():
    problem = tr.Problem(lambda u: 2 - u[:, 0].maximum(0.8 * u[:, 0] + 0.6 * u[:, 1]), 2)
    result = tr.estimate(problem, "form", seed=0)
    assert result.pf == pytest.approx(2 * stats.norm.sf(2) - both_beyond(2, 0.8), rel=2e-3)


def test_an_origin_that_fails_between_two_limits():
    problem = tr.Problem(lambda u: (u[:, 0] - 1) * (u[:, 0] + 0.5), 2)
    result = tr.estimate(problem, "form", seed=0)
    assert result.pf == pytest.approx(stats.norm.cdf(1) - stats.norm.cdf(-0.5), rel=1e-4)
    assert [p["beta"] for p in result.details["design_points"]] == pytest.approx([-0.5, -1], 1e-3)


def test_a_model_with_no_value_at_the_origin():
    result = local(tr.Problem(lambda u: 3 - u[:, 0] + 0 / u.norm(dim=1), 2))
    assert result.beta == pytest.approx(3, abs=1e-3)


@pytest.mark.parametrize(
    "margin",
    [lambda u: (u[:, 0] - 3) ** 2, lambda u: (3 - u).amax(1), lambda u: 3.5 - u[:, 0].floor()],
    ids=["touches zero", "corner", "steps"],
)
def test_a_point_with_no_tangent_plane_is_not_called_converged(margin):
    result = tr.estimate(tr.Problem(margin, 2), "form", seed=0)
    assert result.status != "converged"
    assert result.warnings


def test_form_warns_where_samples_contradict_it_and_sorm_does_not():
    problem = paraboloid(3.0, [0.3] * 4)
    assert "Samples put pf" in tr.estimate(problem, "form", seed=0).warnings[0]
    assert tr.estimate(problem, "sorm", seed=0).warnings == []


def test_the_samples_of_a_series_system_measure_each_component_on_its_own_margin():
    def system(bend):
        parts = {
            "flat": lambda a: 1e6 * (4.5 - a),
            "bent": lambda b, x: 3 - b + bend * x.square().sum(1),
        }
        return tr.Problem(tr.series(**parts), STANDARD | {"x": tr.Vector(STANDARD["a"], 6)})

    assert tr.estimate(system(0), "form", seed=0).warnings == []
    assert "Samples put pf" in tr.estimate(system(0.2), "form", seed=0).warnings[0]


def test_form_warns_of_a_small_region_around_the_origin():
    result = tr.estimate(tr.Problem(lambda u: u.square().sum(1) - 2, 10), "form", seed=0)
    assert "Samples put pf" in result.warnings[0]


@BOTH_GRADIENTS
@pytest.mark.parametrize("formula", ["breitung", "hohenbichler"])
def test_sorm_matches_its_formulas_on_a_paraboloid(call, formula):
    curvatures = np.array([-0.1, 0.05, 0.3])
    scale = 3 if formula == "breitung" else stats.norm.pdf(3) / stats.norm.sf(3)
    result = local(paraboloid(3.0, curvatures, call), "sorm", formula=formula)
    (point,) = result.details["design_points"]
    assert point["curvatures"] == pytest.approx(curvatures, abs=1e-4)
    truth = stats.norm.sf(3) / np.sqrt(1 + scale * curvatures).prod()
    assert (result.pf, point[formula]) == pytest.approx((truth, truth), rel=1e-3)


@pytest.mark.parametrize("beta", [3.0, -2.0])
def test_sorm_is_near_the_exact_probability(beta):
    def density(v):
        return stats.norm.pdf(v) * stats.norm.sf(beta + 0.05 * v**2)

    exact = integrate.quad(density, -10, 10)[0]
    result = local(paraboloid(beta, [0.1]), "sorm")
    assert min(result.pf, 1 - result.pf) == pytest.approx(min(exact, 1 - exact), rel=0.01)


def test_sorm_refuses_a_saddle_and_the_search_finds_the_points_beside_it():
    problem = tr.Problem(lambda u: 3 - u[:, 1] - u[:, 0] ** 2 / 2, 2)
    saddle = local(problem, "sorm")
    assert saddle.status == "not_converged"
    assert "invalid for a curvature of -1" in saddle.warnings[0]
    assert saddle.details["design_points"][0]["breitung"] is None
    assert saddle.pf == pytest.approx(stats.norm.sf(3))
    points = tr.estimate(problem, "sorm", seed=0).details["design_points"]
    assert [point["beta"] for point in points] == pytest.approx([math.sqrt(5)] * 2, abs=1e-3)


def test_sorm_is_invalid_on_a_sphere():
    result = tr.estimate(tr.Problem(lambda u: 16 - u.square().sum(1), 3), "sorm", seed=0)
    assert result.status == "not_converged"
    assert "invalid" in result.warnings[0]


@pytest.mark.parametrize("name", ["four_branch", "black_swan"])
@both_routes
def test_importance_sampling_around_the_design_points(name, expensive):
    benchmark = tr.benchmarks.get(name, expensive=expensive)
    assert_covers(tr.estimate(benchmark.problem, "is", seed=0), benchmark.reference)


def test_a_saved_density_is_reused_with_no_search(tmp_path):
    tr.estimate(half_space(3.5), "nis", seed=0).save(tmp_path)
    density = tr.Result.load(tmp_path).model
    result = tr.estimate(half_space(3.6, expensive=True), "is", density=density, seed=1)
    assert_covers(result, stats.norm.sf(3.6))
    assert result.n_rounds == len(result.history) + 1  # one tests that rows are kept apart


CENTRE = torch.full((2,), 3.5 / math.sqrt(2))


@pytest.mark.parametrize(
    "density",
    [
        distributions.Normal(CENTRE, 1.0),
        distributions.MultivariateNormal(CENTRE.double(), torch.eye(2).double()),
        distributions.MixtureSameFamily(
            distributions.Categorical(torch.ones(2)),
            distributions.Independent(distributions.Normal(torch.stack([CENTRE, -CENTRE]), 1.0), 1),
        ),
    ],
    ids=lambda density: type(density).__name__,
)
def test_a_torch_distribution_follows_the_seed_of_the_run(density, tmp_path):
    before = torch.get_rng_state()
    first, again, other = (
        tr.estimate(half_space(), "is", density=density, seed=seed) for seed in (0, 0, 1)
    )
    assert first.pf == again.pf != other.pf
    assert torch.get_rng_state().equal(before)
    assert first.warnings == []
    assert_covers(first, stats.norm.sf(3.5))
    first.save(tmp_path)
    assert tr.Result.load(tmp_path).pf == first.pf


def test_a_bounded_density_is_warned_of():
    result = tr.estimate(half_space(2.0, 1), "is", density=distributions.Uniform(2.0, 3.0), seed=0)
    assert_covers(result, stats.norm.sf(2) - stats.norm.sf(3))
    assert "unbounded support" in result.warnings[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"density": tr.VMFNMixture()}, "has not been fitted"),
        ({"density": "vmfn"}, "must be a fitted"),
        ({"density": distributions.Normal(torch.zeros(3), 1.0)}, "has 3 dimensions"),
        ({"density": distributions.Normal(torch.zeros(4, 2), 1.0)}, "one vector at a time"),
        ({"density": distributions.Poisson(torch.ones(2))}, "continuous"),
        ({"density": distributions.Normal(CENTRE, 1.0), "search": False}, "unused"),
    ],
)
def test_a_bad_density_is_refused_before_any_call(options, message):
    model = Counted(half_space().limit_state)
    with pytest.raises(tr.InputError, match=message):
        tr.estimate(tr.Problem(model, 2), "is", **options)
    assert model.points == 0


def test_a_small_budget_still_gives_the_answer_from_the_origin():
    result = tr.estimate(beam(), "form", seed=0, max_calls=50)
    assert result.pf == local(beam()).pf
    assert result.status == "budget_exhausted"
    assert "search=False" in result.warnings[1]


STANDARD = dict.fromkeys("abc", tr.Normal(mean=0, std=1))
UNLIKE = {"a": lambda a: 1e8 * (3 - a), "b": lambda b: 1e-3 * (2.5 + b), "c": lambda c: 2.8 - c}
TAILS = stats.norm.sf([3, 2.5, 2.8])


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("search", [False, None])
def test_a_system_is_combined_from_its_components(k, search):
    result = tr.estimate(
        tr.Problem(tr.k_out_of_n(k, UNLIKE), STANDARD), "form", search=search, seed=0
    )
    assert result.pf == pytest.approx(stats.poisson_binom.sf(k - 1, TAILS), rel=0.02)
    assert (result.status, result.warnings) == ("converged", [])
    parts = result.details["components"]
    assert [parts[name]["beta"] for name in "abc"] == pytest.approx([3, 2.5, 2.8], abs=1e-3)
    assert parts["b"]["alpha"] == pytest.approx({"a": 0, "b": -1, "c": 0}, abs=1e-3)
    if k == 1:
        assert [result.components[n] for n in "abc"] == pytest.approx(TAILS / TAILS.sum(), abs=0.01)


def printed(problem, digits):
    def response(x):
        exact = problem.invoke(torch.from_numpy(x))
        return np.array([float(f"{value:.{digits}g}") for value in exact.tolist()])

    settings = {"threshold": problem.threshold, "failure": problem.failure, "call": "numpy"}
    return tr.Problem(response, problem.inputs.marginals, **settings)


@pytest.mark.parametrize("digits", [4, 5, 7, 17])
def test_the_step_follows_the_digits_and_the_search_is_cheap(digits):
    truss = tr.benchmarks.get("truss")
    first = tr.estimate(printed(truss.problem, digits), "form", seed=0)
    assert first.beta == pytest.approx(local(truss.problem).beta, abs=0.02)
    assert (first.status, len(first.modes)) == ("converged", 1)
    assert first.n_calls < 500
    second = local(printed(truss.problem, digits), "sorm")
    assert second.pf == pytest.approx(truss.reference, rel=0.25)


@pytest.mark.parametrize("search", [False, None])
def test_sorm_warns_where_its_paraboloid_is_far_too_wide(search):
    problem = tr.Problem(lambda x: 10 + 5 * 10**0.5 - x.sum(1), [tr.Exponential(rate=1)] * 10)
    assert "disagree" in tr.estimate(problem, "sorm", search=search, seed=0).warnings[0]


def test_a_hundred_thousand_inputs_need_no_square_matrix():
    problem = tr.Problem(lambda u: 3 - u[:, 0], 100_000, call="numpy")
    result = tr.estimate(problem, "form", seed=0, max_calls=300)
    assert result.status == "budget_exhausted"
    assert result.n_calls <= 300
