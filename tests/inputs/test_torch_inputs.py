"""Inputs in torch's own shapes, and inputs with parameters to learn."""

import copy
import math
import sys

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td
from torch import nn

import torchrel as tr
from tests.support import assert_covers, cli, tensor
from torchrel.registry import methods
from torchrel.runtime.data import read_data

UNIT = tr.Normal(mean=0, std=1)
IMAGE = torch.linspace(0, 1, 12).view(3, 2, 2)
COVARIANCE = tensor([[4, 1, -1], [1, 1, 0], [-1, 0, 2]])
SCORES = tensor([-6, -1.3, 0.2, 2, 7])[:, None]


def parameter(value):
    return nn.Parameter(tensor(value))


def values(problem, u):
    """The argument ``x``, flattened."""
    arguments = problem.inputs.arguments(problem.to_physical(u.expand(-1, problem.dim)))
    return arguments["x"].reshape(len(u), -1)


def of(given, **options):
    return tr.Problem(lambda x: x, {"x": given}, **options)


def step(*parameters):
    for own in parameters:
        own.grad = -0.1 * own.detach()
    torch.optim.SGD(parameters, lr=1).step()


@pytest.mark.parametrize("call", ["torch", "numpy", "scalar"])
@pytest.mark.parametrize("named", [True, False])
def test_an_image_keeps_its_shape(call, named):
    def margin(x):
        assert x.shape[call != "scalar" :] == (3, 2, 2)
        return IMAGE[2, 0, 1].item() + 0.2 - x[..., 2, 0, 1]

    noisy = td.Normal(IMAGE, 0.1)
    problem = tr.Problem(margin, {"x": noisy} if named else noisy, call=call, on_error="raise")
    result = tr.estimate(problem, "form", seed=0)
    assert result.beta == pytest.approx(2, abs=1e-4)
    assert tr.sensitivity(result)["x[2, 0, 1]"] == pytest.approx(1)


@pytest.mark.parametrize("method", methods())
def test_every_method_takes_them(method):
    """The margin is 5 - 3 a - 4 b, less a mean of -5, with standard normals a and b."""
    inputs = {
        "a": td.Normal(parameter([[-1]]), 1),
        "b": td.MultivariateNormal(parameter([-0.5]), torch.eye(1)),
        "w": parameter([3, 4]),
    }
    problem = tr.Problem(lambda a, b, w: 5 - torch.cat([a[:, 0], b], 1) @ w, inputs)
    result = tr.estimate(problem, method, seed=0)
    assert result.n_errors == 0
    assert result.beta == pytest.approx(2, abs=0.2)


def test_a_vector_broadcasts_its_parameters():
    problem = of(tr.Vector(tr.Normal(mean=[[[0]], [[10]], [[20]]], std=[1, 2]), (3, 2, 2)))
    assert problem.inputs.shapes == {"x": (3, 2, 2)}
    assert values(problem, tensor([[1]]))[0].tolist() == [1, 2] * 2 + [11, 12] * 2 + [21, 22] * 2


def test_a_correlation_length_is_a_distance_between_indices():
    problem = of(tr.Vector(UNIT, (2, 2), correlation_length=3))
    root = problem.to_physical(torch.eye(4, dtype=torch.float64))
    assert (root.T @ root)[0] == pytest.approx(np.exp(-np.sqrt([0, 1, 1, 2]) / 3))


A = tensor([1.5, 2.0, 4.0])
BATCHES = [
    (td.Gumbel(A, 2), stats.gumbel_r(A, 2)),
    (td.Gamma(A, 2), stats.gamma(A, scale=0.5)),
    (td.Beta(A, A.flip(0)), stats.beta(A, A.flip(0))),
    (td.Independent(td.Laplace(A, A), 1), stats.laplace(A, A)),
    (td.Poisson(A), stats.poisson(A)),
    (td.Categorical(torch.stack([1 - A / 5, A / 5], 1)), stats.bernoulli(A / 5)),
    (td.Kumaraswamy(A, 1), stats.powerlaw(A)),
    (td.GeneralizedPareto(0, A, 0.1), stats.genpareto(0.1, scale=A)),
    (
        td.TransformedDistribution(td.Exponential(tensor(1)), td.AffineTransform(1, -A)),
        stats.weibull_max(1, 1, A),
    ),
    (
        td.MixtureSameFamily(
            td.Categorical(torch.ones(3, 2)), td.Normal(A[:, None].expand(3, 2), 1)
        ),
        stats.norm(A),
    ),
    (tr.Truncated(td.Normal(A, 1), low=A), stats.halfnorm(A)),
    (tr.LogNormal(median=A.numpy(), log_std=0.3), stats.lognorm(0.3, scale=A)),
]


@pytest.mark.parametrize(("batch", "equal"), BATCHES, ids=lambda own: type(own).__name__)
def test_a_batched_distribution_has_each_entrys_quantiles(batch, equal):
    u = SCORES[1:-1]
    assert values(of(batch), u).numpy() == pytest.approx(equal.ppf(stats.norm.cdf(u)), abs=1e-5)


@pytest.mark.parametrize(
    "normal",
    [
        td.MultivariateNormal(A, COVARIANCE),
        td.MultivariateNormal(A, precision_matrix=COVARIANCE),
        td.MultivariateNormal(torch.stack([A, -A]), scale_tril=COVARIANCE.tril()),
        td.LowRankMultivariateNormal(A, COVARIANCE[:, :1], A),
    ],
)
def test_a_multivariate_normal_has_its_moments(normal):
    problem = of(normal)
    x = values(problem, torch.eye(problem.dim, dtype=torch.float64))
    root = x - normal.mean.flatten()
    expected = torch.block_diag(*normal.covariance_matrix.reshape(-1, 3, 3))
    assert root.T @ root == pytest.approx(expected, abs=1e-9)
    assert problem.inputs.shapes["x"] == normal.mean.shape
    assert problem.to_standard(x) == pytest.approx(np.eye(problem.dim), abs=1e-9)


@pytest.mark.parametrize("call", ["torch", "numpy", "scalar"])
@pytest.mark.parametrize("solver", [False, True])
def test_an_array_of_constants_comes_as_it_is(call, solver):
    def response(x, weights, rows):
        return x[..., rows] @ weights

    inputs = {
        "x": tr.Vector(UNIT, 3),
        "weights": nn.Parameter(torch.tensor([3.0, 4.0])),
        "rows": torch.tensor([0, 2]),
        "limit": nn.Parameter(torch.tensor([10.0])),
    }

    def margin(x, weights, rows, limit):
        return limit - response(x, weights, rows)

    def after_solver(load, weights):
        return 2 * weights.norm() - load

    model = {"limit_state": after_solver, "solver": response} if solver else {"limit_state": margin}
    problem = tr.Problem(inputs=inputs, call=call, on_error="raise", **model)
    assert tr.estimate(problem, "form", seed=0).beta == pytest.approx(2, abs=1e-4)


def test_a_command_gets_an_image_flat():
    command = tr.Command([sys.executable, "-c", "print({{x[9]}})"])
    problem = tr.Problem(command, {"x": td.Normal(IMAGE, 1)})
    assert float(problem.invoke(IMAGE.double().view(1, -1))) == pytest.approx(IMAGE[2, 0, 1].item())


def test_a_study_spells_them(tmp_path):
    (tmp_path / "study.yaml").write_text("""
problem:
  inputs:
    image: {dist: normal, mean: 0, std: 1, size: [3, 2, 2]}
    pair: {dist: normal, mean: [1, 2], std: [1, 2], correlation: [[1, 0.5], [0.5, 1]], unit: kN}
    weights: {value: [2, 1]}
  limit_state: 16 - sum(weights * pair) - 2 * image[11]
method: form
""")
    assert "3 by 2 by 2 of Normal" in cli("check", tmp_path / "study.yaml").output
    cli("run", tmp_path / "study.yaml", "--out", tmp_path / "run")
    assert tr.Result.load(tmp_path / "run").beta == pytest.approx(3, abs=1e-4)


def test_results_and_journals_keep_every_entry(tmp_path):
    weights = parameter([[3, 0], [0, 4]])
    inputs = {"x": tr.Vector(UNIT, (2, 2)), "w": weights}
    problem = tr.Problem(lambda x, w: 10 - (x * w).sum((1, 2)), inputs)
    for beta in (2, 2 / 1.1):
        result = tr.estimate(problem, "form", seed=0, journal=tmp_path / "calls.db")
        assert result.beta == pytest.approx(beta, abs=1e-4)
        step(weights)
    result.save(tmp_path / "run")
    assert tr.Result.load(tmp_path / "run").modes[0].point["x[1, 1]"] == pytest.approx(0.8 * beta)


LEARNABLE = {
    "normal": (lambda p: tr.Normal(mean=p[0], std=p[1]), [0.0, 2.0]),
    "a mean near 0": (lambda p: tr.Normal(mean=p[0], std=2e7), [1e-9]),
    "lognormal": (lambda p: tr.LogNormal(mean=p[0], std=p[1]), [3e10, 4e9]),
    "a fractile": (lambda p: tr.Weibull(characteristic=p[0], fractile=0.05, cov=p[1]), [30, 0.1]),
    "a tight tolerance": (lambda p: tr.Uniform(low=p[0], high=p[1]), [99.995, 100.005]),
    "a small rate": (lambda p: tr.Gamma(shape=p[0], rate=p[1]), [3, 1e-8]),
    "cut": (lambda p: tr.Truncated(tr.Gumbel(mean=p[0], cov=0.2), high=p[1]), [10, 14]),
    "maxima": (lambda p: tr.Vector(tr.Maximum(tr.Normal(mean=p[0], std=1), p[1]), 2), [1, 50]),
    "an array": (lambda p: tr.Vector(tr.Gumbel(mean=p, std=p[0]), (2, 3)), [1, 2, 3]),
    "a field": (lambda p: tr.Field(tr.LogNormal(mean=p[0], cov=0.3), range(3), length=2), [20]),
    "torch": (lambda p: td.StudentT(p[0], p[1:], p[2]), [5, -1, 2]),
    "transformed": (
        lambda p: td.TransformedDistribution(td.Normal(p[0], 1), td.AffineTransform(0, p[1:])),
        [1, 2, -3],
    ),
    "multivariate": (lambda p: td.MultivariateNormal(p[1], scale_tril=p), [[2, 0], [0.5, 1]]),
    "low rank": (lambda p: td.LowRankMultivariateNormal(p, p[:, None], p), [2, 0.5]),
    "covariance": (lambda p: td.MultivariateNormal(p[1], p), [[2, 0.5], [0.5, 1]]),
}
MOVES = {
    "normal": tensor([1, 0.1]),
    "a mean near 0": tensor([1]),
    "a tight tolerance": tensor([1e-3, 2e-3]),
    "covariance": 1e-5 * tensor([[1, 2], [2, 3]]),
}


@pytest.mark.parametrize("name", LEARNABLE)
def test_an_input_follows_its_parameters_and_keeps_their_graph(name):
    """The truth is the same input, built afresh from plain numbers."""
    build, start = LEARNABLE[name]
    own = parameter(start)
    problem = of(build(own))
    problem.inputs.check_differentiable()
    assert [id(p) for p in problem.inputs.parameters()] == [id(own)]
    for _ in range(2):
        x = values(problem, SCORES)
        now = own.detach()
        assert x.detach() == pytest.approx(values(of(build(now)), SCORES), rel=1e-12)
        move = MOVES.get(name, 1e-5 * now * torch.arange(1, len(now) + 1))
        above, below = (values(of(build(now + way * move)), SCORES) for way in (1, -1))
        for row, expected in zip(x, (above - below) / 2, strict=True):
            (gradient,) = torch.autograd.grad(row.sum(), own, retain_graph=True)
            terms = gradient * move
            assert (terms.sum() - expected.sum()).abs() < 1e-4 * terms.abs().sum()
        step(own)


def test_the_gradient_of_a_normal_is_exact_and_reaches_u_too():
    mean, std = (nn.Parameter(torch.tensor(value)) for value in ([0.0, 5.0], 0.5))
    u = tensor([[1, -2], [3, 4]]).requires_grad_()
    of(td.Normal(mean, std)).to_physical(u).sum().backward()
    assert mean.grad.tolist() == pytest.approx([2, 2])
    assert std.grad.item() == pytest.approx(6)
    assert u.grad.unique().tolist() == [0.5]


def test_the_gradient_follows_the_copula_of_a_pearson_correlation():
    def second(std):
        inputs = {"a": tr.LogNormal(mean=1, std=std), "b": UNIT}
        problem = tr.Problem(lambda a, b: a, inputs, correlation={("a", "b"): 0.5})
        return problem.to_physical(tensor([[1, 0]]))[0, 1]

    # The normal correlation is 0.5 s / sqrt(log(1 + s**2)), and that is the value of b here.
    std = parameter(1.0)
    (exact,) = torch.autograd.grad(0.5 * std / std.square().log1p().sqrt(), std)
    second(std).backward()
    assert std.grad.item() == pytest.approx(exact.item(), rel=1e-4)


@pytest.mark.parametrize("family", ["gumbel", "clayton", "frank", "student"])
def test_autograd_passes_through_a_copula(family):
    copula = tr.Copula(family, ["a", "b", "c"], tau=0.4, df=4 if family == "student" else None)
    problem = tr.Problem(lambda **_: 1, dict.fromkeys("abc", UNIT), copulas=[copula])
    u = tensor([[0.3, -1, 2], [3, 0.5, -2]]).requires_grad_()
    assert torch.autograd.gradcheck(problem.to_physical, u, eps=1e-4)


def test_earlier_runs_may_hold_images_and_leave_constants_out():
    problem = tr.Problem(lambda x, w: 1, {"x": td.Normal(IMAGE, 1), "w": A})
    runs = read_data(problem, {"x": IMAGE[None].numpy(), "g": [1.0]})
    assert runs.table.tolist() == [IMAGE.flatten().tolist() + A.tolist()]


def test_the_entries_of_a_parameter_may_be_dealt_out():
    means = parameter([1, 2])
    problem = tr.Problem(lambda x: x[:, 0], [tr.Normal(mean=mean, std=1) for mean in means])
    step(means)
    x = problem.to_physical(tensor([[0, 0]]))
    assert x.tolist() == [[1.1, 2.2]]
    assert torch.autograd.grad(x[0, 1], means)[0].tolist() == pytest.approx([0, 1])


@pytest.mark.parametrize("frozen", [False, True])
@pytest.mark.parametrize(
    "build",
    [
        lambda p: tr.Normal(mean=p[1], std=1),
        lambda p: td.Independent(td.MultivariateNormal(p[1:, None], torch.eye(1)), 1),
    ],
)
def test_a_slice_is_followed_though_it_was_taken_with_no_graph(build, frozen):
    own = nn.Parameter(torch.tensor([1.0, 2.0]), requires_grad=not frozen)
    with torch.no_grad():
        problem = of(build(own))
        own += 1
    own.requires_grad_()
    x = values(problem, tensor([[0]]))
    assert x.item() == 3
    assert torch.autograd.grad(x, own)[0].tolist() == pytest.approx([0, 1])


def test_a_computed_tensor_has_a_gradient_until_it_is_out_of_date():
    log_std = parameter(1.0)
    problem = of(tr.Normal(mean=0, std=log_std.exp()))
    problem.to_physical(tensor([[2]])).backward()
    assert log_std.grad.item() == pytest.approx(2 * math.e)
    step(log_std)
    with pytest.raises(tr.InputError, match="has changed since"):
        tr.estimate(problem, seed=0)


def test_an_estimate_takes_the_present_values_and_builds_no_graph(tmp_path):
    def margin(R, S, c):
        assert not (R + c).requires_grad
        return R + c - S

    mean, constant = parameter(2.0), parameter(1.0)
    inputs = {"R": tr.Normal(mean=mean, std=0.6).described("kN"), "c": constant}
    problem = tr.Problem(margin, inputs | {"S": tr.Normal(mean=0, std=0.8)}, on_error="raise")
    step(mean, constant)
    result = tr.estimate(problem, "subset", seed=0)
    assert_covers(result, stats.norm.sf(3.3))
    assert not result.samples.x.requires_grad
    assert inputs["R"].mean == problem.inputs.parameter("R.mean") == pytest.approx(2.2)
    tr.report(result, tmp_path / "report.html", problem=problem)
    assert "kN" in (tmp_path / "report.html").read_text(encoding="utf-8")
    twin = copy.deepcopy(problem)
    step(mean)
    assert twin.inputs.parameter("R.mean") == pytest.approx(2.2)


def test_a_varied_problem_keeps_the_graph_of_its_values():
    inputs = {"x": tr.Normal(mean=[1, 2], std=1), "c": 0.0}
    problem = tr.Problem(lambda x, c: x.sum(1) * c, inputs)
    own = parameter([0.5, 2, 1])
    varied = problem.varied(dict(zip(["x.std", "c", "threshold"], own, strict=True)))
    x = varied.to_physical(tensor([[1, 3]]))
    (gradient,) = torch.autograd.grad(varied.read(varied.invoke(x), x).g, own)
    assert gradient.tolist() == pytest.approx([8, 5, -1])


def test_the_continuous_coordinates_move_no_discrete_input():
    inputs = {"a": UNIT, "n": td.Poisson(2.0), "b": UNIT, "seed": tr.Seed(), "v": td.Normal(A, 1)}
    problem = tr.Problem(lambda **_: 1, inputs, correlation={("a", "n"): 0.3})
    assert problem.inputs.continuous.tolist() == [False, False, True, False, True, True, True]


def test_a_pyro_model_may_hold_parameters():
    pyro = pytest.importorskip("pyro")
    own = parameter(2.0)

    def problem(family):
        model = tr.Hierarchical(lambda: pyro.sample("x", family(own, 1.0)))
        return tr.Problem(lambda x: x, model)

    normal = problem(pyro.distributions.Normal)
    assert [id(p) for p in normal.inputs.parameters()] == [id(own)]
    assert not tr.estimate(normal, "subset", seed=0).samples.x.requires_grad
    with pytest.raises(tr.InputError, match="site 'x'"):
        problem(pyro.distributions.Gamma).inputs.check_differentiable()


def skewed(**correlation):
    return tr.Vector(tr.LogNormal(mean=parameter([1, 2]), std=1), **correlation)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: of(td.Bernoulli(parameter(0.1))).inputs.check_differentiable(), "x is discrete"),
        (lambda: of(skewed(correlation_length=1)).inputs.check_differentiable(), "Spearman"),
        (lambda: of(td.Dirichlet(A)), "depend on each other"),
        (lambda: of(UNIT, threshold=parameter(1.0)), "lose its gradient"),
        (lambda: tr.Normal(mean=[1, 2], std=[1, 2, 3]), "shapes do not fit"),
        (lambda: tr.Normal(mean=[1, 2], std=[1, -1]), "greater than 0"),
        (lambda: tr.Normal(mean=[parameter(1), 2], std=1), "one tensor"),
        (lambda: tr.Normal(mean=1, sd=1), "Did you mean 'std'"),
        (lambda: tr.Normal(A, 1), "takes keywords"),
        (lambda: tr.Vector(td.Normal(IMAGE, 1), 2), "do not fit a size"),
        (lambda: tr.Vector(UNIT, (3, 0)), "at least 1"),
        (lambda: tr.Vector(UNIT, (1000, 1000)), "over the limit"),
        (lambda: tr.Vector(UNIT), "needs a size"),
        (lambda: tr.Problem(abs, [UNIT, A]), "needs a name"),
        (lambda: tr.Problem(abs, {"x": UNIT, "w": A * math.nan}), "finite"),
        (lambda: of(td.Normal(A, 1)).inputs.parameter("x.mean"), "differ in their mean"),
    ],
)
def test_refusals(build, message):
    with pytest.raises(tr.InputError, match=message):
        build()
