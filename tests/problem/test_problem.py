import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.support import assert_mean, tensor
from torchrel.numerics import draws
from torchrel.problem.formula import Formula

STANDARD = tr.Normal(mean=0, std=1)
SKEWED = tr.LogNormal(log_mean=0, log_std=1)


def margins(problem, u):
    return tr.Run(problem, "test", seed=0, device=torch.device("cpu")).evaluate(tensor(u)).tolist()


@pytest.mark.parametrize(
    ("call", "kind"), [("torch", torch.Tensor), ("numpy", np.ndarray), ("scalar", float)]
)
def test_calling_conventions(call, kind):
    def named(a, c, b):
        assert all(isinstance(value, kind) for value in (a, b, c))
        return a - b * c

    inputs = {"a": tr.Normal(mean=10, std=2), "c": 3, "b": STANDARD}
    assert margins(tr.Problem(named, inputs, call=call), [[1, 2], [0, 0]]) == [6, 10]
    listed = tr.Problem(lambda x: x[..., 0] - x[..., 2] * x[..., 1], [*inputs.values()], call=call)
    assert margins(listed, [[1, 2], [0, 0]]) == [6, 10]


def test_threshold_and_direction():
    problem = tr.Problem(lambda u: u[:, 0], 1, threshold=2, failure="above")
    assert margins(problem, [[1], [2], [5]]) == [1, 0, -3]


@pytest.mark.parametrize(
    "output",
    [[True, False], ["buckling", "Safe"], np.array(["yield", "ok"]), torch.tensor([1, 0]) > 0],
)
def test_labels(output):
    assert margins(tr.Problem(lambda u: output, 1, threshold=5), [[0], [0]]) == [-1, 1]


def test_a_model_that_reuses_its_output_buffer():
    buffer = torch.zeros(1, dtype=torch.float64)
    problem = tr.Problem(lambda u: buffer.copy_(u[:, 0]), 1)
    run = tr.Run(problem, "test", seed=0, device=torch.device("cpu"))
    first = run.evaluate(tensor([[1]]))
    run.evaluate(tensor([[2]]))
    assert first.item() == 1


def test_nataf_matches_the_closed_form_for_lognormals():
    problem = tr.Problem(min, [SKEWED, SKEWED], correlation=[[1, 0.6], [0.6, 1]])
    rho = problem.to_physical(tensor([[1, 0]])).log()[0, 1].item()
    assert rho == pytest.approx(math.log1p(0.6 * (math.e - 1)), 1e-8)


@pytest.mark.parametrize("other", [tr.Uniform(low=0, high=1), stats.poisson(2)])
def test_nataf_gives_the_stated_correlation(generator, other):
    problem = tr.Problem(min, [tr.Gumbel(loc=0, scale=1), other], correlation={(0, 1): -0.7})
    x = problem.to_physical(draws.normal(generator, 100_000, 2))
    assert_mean(((x - x.mean(0)) / x.std(0)).prod(1), -0.7)


def test_dependent_inputs_round_trip(generator):
    problem = tr.Problem(min, [SKEWED, STANDARD, SKEWED], correlation={(0, 2): 0.5, (1, 2): 0.2})
    u = 3 * draws.normal(generator, 20, 3)
    assert torch.allclose(problem.to_standard(problem.to_physical(u)), u)


@pytest.mark.parametrize(
    ("correlation", "message"),
    [
        ({("a", "b"): -0.9}, r"a and b cannot reach.*-0.3679"),
        ({("a", "b"): 0.7, ("b", "c"): 0.7, ("a", "c"): -0.7}, "among a, b, c.*positive definite"),
        ({("a", "b"): 1.2}, "a and b is 1.2"),
        ({("a", "bb"): 0.2}, "Did you mean 'b'"),
        ({("a", "b"): 0.2, ("b", "a"): 0.3}, "given twice"),
        (np.eye(2), "each of the 4 random inputs"),
        (4 * np.eye(4), "not covariances"),
        (np.eye(4) + np.eye(4, k=1) / 2, "a and b.*symmetric"),
    ],
)
def test_bad_correlations_name_the_variables(correlation, message):
    inputs = {"a": SKEWED, "b": SKEWED, "c": STANDARD, "d": STANDARD}
    with pytest.raises(tr.InputError, match=message):
        tr.Problem(lambda **x: 0, inputs, correlation=correlation)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((lambda a, b: a, {"a": STANDARD}), {}, "missing a required argument: 'b'"),
        ((lambda a, b: a, 2), {}, r"one \(n, d\) array"),
        ((lambda a: a, {"a": 1.0}), {}, "no random input"),
        (("a - b", 2), {}, "must be a function"),
        ((min, 2), {"call": "nunpy"}, "Did you mean 'numpy'"),
    ],
)
def test_bad_problems(arguments, options, message):
    with pytest.raises(tr.InputError, match=message):
        tr.Problem(*arguments, **options)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("a - b / (2 * pi)", [1 - 1.5 / math.pi, 4 - 1 / math.pi]),
        ("-a^2 + 1", [0, -15]),
        ("min(a, b, 1.5) + max(a, 0)", [2, 5.5]),
        ("where(a > b, sqrt(a), -1)", [-1, 2]),
        ("10 if 0 < a < b and not a == 2 else 20", [10, 20]),
        ("(a > 2) - (b > 2)", [-1, 1]),
        ("7", [7, 7]),
        ("9**9**9", [math.inf, math.inf]),
    ],
)
def test_formulas(text, values):
    assert Formula(text, "ab")(a=tensor([1, 4]), b=tensor([3, 2])).tolist() == pytest.approx(values)


@pytest.mark.parametrize(
    "text",
    [
        "().__class__",
        "open('x')",
        "a.real",
        "[a]",
        "lambda: 1",
        "c",
        "sqrt(a, b)",
        "a +",
        "'a'",
        "",
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(tr.InputError):
        Formula(text, "ab")
