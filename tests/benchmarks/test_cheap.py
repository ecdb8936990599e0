"""The quick formulas and simulators have their references, by routes of their own."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchrel as tr
from tests.support import assert_covers
from torchrel.benchmarks import simulators
from torchrel.numerics import draws


def near_miss():
    def chord(x):
        half = math.sqrt(25 - x**2)
        return stats.norm.pdf(x, 100, 100) * np.diff(stats.norm.cdf([-half, half], 700, 650))[0]

    return integrate.quad(chord, -5, 5)[0]


def two_trains():
    return (1 - 0.999**3) * (1 - 0.999**4)


def ridge():
    """The slab's own coordinate has a variance of 10, and a covariance of -0.8 with the sum's."""
    across = np.linspace(-3, 3, 6001)
    beyond = stats.norm.sf(4 + 2.5 * across**2, -0.08 * across, math.sqrt(1 - 0.064))
    return integrate.trapezoid(stats.norm.pdf(across, 0, math.sqrt(10)) * beyond, across)


def backlog():
    """The backlog's distribution on a grid, period by period."""
    levels = np.linspace(0, 13, 1301)
    tops = np.minimum(levels + 0.005, 13)
    arrival = stats.lognorm(math.sqrt(math.log(1.36)), scale=1.36**-0.5)
    moves = np.diff(arrival.cdf(tops - levels[:, None] + 1.3), prepend=0)
    masses = np.eye(1, len(levels))[0]
    for _ in range(40):
        masses = masses @ moves
    return 1 - masses.sum()


def claims():
    """Conditional sampling of the largest claim, after Asmussen and Kroese (2006)."""
    others = stats.pareto.rvs(2.5, size=(100_000, 19), random_state=0)
    return 20 * stats.pareto.sf(np.maximum(others.max(1), 1000 - others.sum(1)), 2.5).mean()


@pytest.mark.parametrize("truth", [near_miss, two_trains, ridge, backlog, claims])
def test_references_by_other_means(truth):
    assert tr.benchmarks.get(truth.__name__).reference == pytest.approx(truth(), rel=2e-3)


@pytest.mark.parametrize(
    "name", ["near_miss", "all_weak", "exponential_sum", "backlog", "pendulum", "duffing"]
)
def test_models_have_their_references(name):
    benchmark = tr.benchmarks.get(name)
    result = tr.estimate(benchmark.problem, "subset", level_size=2000, seed=0)
    assert_covers(result, benchmark.reference, factor=3)


def test_ridge_leans_across_all_its_inputs():
    u = torch.zeros(1, 100, dtype=torch.float64)
    u[0, [0, 9, 99]] = u.new_tensor([3, 1, 6])
    assert tr.benchmarks.get("ridge").problem.invoke(u).item() == pytest.approx(4 - 1 + 2.5 * 2**2)


def test_two_trains_needs_a_fault_in_each():
    problem = tr.benchmarks.get("two_trains").problem
    u = torch.zeros(3, 25, dtype=torch.float64)
    for row, faults in enumerate([[2, 3], [0, 1, 2, 7], [3, 6]]):
        u[row, faults] = 4
    assert problem.invoke(problem.to_physical(u)).tolist() == [True, False, False]


def test_drift_follows_its_equations(generator):
    u = draws.normal(generator, 1, 4000)
    x = y = 0
    h = 1 / 2000
    s = math.sqrt(h / 2)
    for a, b in u.reshape(2, -1).T.tolist():
        x, y = math.exp(-h) * (x - h * x * y + s * a), math.exp(-4 * h) * (y + h * x**2 + s * b / 2)
    assert simulators.drift(u).item() == pytest.approx(3 - x - 2 * y)


@pytest.mark.parametrize("name", ["pendulum", "duffing", "drift"])
def test_autograd_follows_the_simulators(generator, name):
    model = getattr(simulators, name)
    u, direction = draws.normal(generator, 2, 3, tr.benchmarks.get(name).problem.dim)
    (gradient,) = torch.autograd.grad(model(u.requires_grad_()).sum(), u)
    difference = (model(u + 1e-6 * direction) - model(u - 1e-6 * direction)) / 2e-6
    assert torch.allclose((gradient * direction).sum(1), difference, atol=1e-6)
