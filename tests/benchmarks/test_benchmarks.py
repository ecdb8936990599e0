"""Each problem, as it is written here, has its published probability."""

import numpy as np
import pytest
import torch
from scipy import integrate, stats

import torchrel as tr
from tests.support import assert_covers, tensor
from torchrel.benchmarks import awkward, simulators
from torchrel.benchmarks.kinnear import two_dof
from torchrel.numerics import draws
from torchrel.numerics.special import normal_log_prob

# test_cheap.py holds these against closed forms and quadrature.
NAMES = [n for n in tr.benchmarks.names() if n not in awkward.ENTRIES | simulators.ENTRIES]
PLANAR = [n for n in NAMES if tr.benchmarks.get(n).problem.dim == 2]
# tests/methods/test_dynamics.py holds these against closed forms and SciPy.
DYNAMICS = ["linear_passage", "damper", "narrow_band"]
LARGER = [n for n in NAMES if n not in PLANAR + DYNAMICS]


class Widened(tr.Estimator):
    """Importance sampling with a wider spread in the few inputs that matter."""

    def forward(self, run):
        spreads = torch.ones(run.dim, dtype=torch.float64)
        spreads[: 2 if run.dim > 5 else None] = 2.2
        u = spreads * (z := draws.normal(run.generator, 400_000, run.dim))
        weights = (normal_log_prob(u) - normal_log_prob(z)).exp() * spreads.prod()
        terms = weights * (run.evaluate(u) <= 0)
        yield tr.Estimate(terms.mean(), float(terms.std() / terms.mean()) / len(u) ** 0.5)


def margins(problem, u):
    return tr.Run(problem, "test", seed=0, device=torch.device("cpu")).evaluate(u)


@pytest.mark.parametrize("name", PLANAR)
def test_planar_references_by_quadrature(generator, name):
    benchmark = tr.benchmarks.get(name)
    n, tolerance = (2**16, 0.05) if name == "two_dof" else (2**18, 0.04)
    u = 15 * draws.Sobol(generator, 2).uniform(n) - 7.5
    failed = u[margins(benchmark.problem, u) <= 0]
    integral = normal_log_prob(failed).exp().sum().item() * 15**2 / n
    assert integral == pytest.approx(benchmark.reference, tolerance, 0)


@pytest.mark.parametrize(
    ("name", "dim"), [*((n, None) for n in LARGER), ("portfolio_loss", 102), ("log_sum", 30)]
)
def test_larger_references_by_sampling(name, dim):
    benchmark = tr.benchmarks.get(name, dim)
    if name in ("vehicle", "hidden_corner", "switch", "tube"):  # no slope leads to a mode
        result = tr.estimate(benchmark.problem, Widened(), seed=0)
    else:
        sizes = {"first_passage": 2000, "frame": 4000, "network": 4000, "quadratic": 8000}
        size = sizes.get(name, 15_000)
        result = tr.estimate(benchmark.problem, "subset", level_size=size, seed=0)
    assert_covers(result, benchmark.reference)


def test_two_dof_matches_an_ode_solver():
    k1, k2 = 2.2e5, 3.1e5
    stiffness = np.array([[k1 + k2, -k2], [-k2, k2]]) / 2000
    squares, shapes = np.linalg.eigh(stiffness)
    damping = shapes @ np.diag(0.04 * np.sqrt(squares)) @ shapes.T

    def motion(t, y):
        return [*y[2:], *([0, np.sin(11 * t)] - damping @ y[2:] - stiffness @ y[:2])]

    times = np.linspace(0, 20, 2001)
    solved = integrate.solve_ivp(motion, (0, 20), [0] * 4, "DOP853", times, rtol=1e-9, atol=1e-12)
    assert two_dof(tensor([k1]), tensor([k2])).item() == pytest.approx(0.024 - solved.y[0].max())


def test_lifting_sums_blocks(generator):
    u = draws.normal(generator, 5, 6)
    plain, lifted = (tr.benchmarks.get("vehicle", dim).problem for dim in (3, 6))
    assert torch.allclose(margins(lifted, u), margins(plain, (u[:, ::2] + u[:, 1::2]) / 2**0.5))
    with pytest.raises(tr.InputError, match="multiple of 3"):
        tr.benchmarks.get("vehicle", 100)


def test_scores():
    def run(pf, warnings=()):
        fields = {"status": "converged", "n_calls": 100, "n_rounds": 2, "warnings": warnings}
        return {"pf": pf * 1e-4, "interval": (pf * 0.8e-4, pf * 1.2e-4), **fields}

    scores = tr.benchmarks.score([run(1), run(1.5), run(3), run(0.1, ["doubt"])], 1e-4)
    assert scores.nrmse == pytest.approx(stats.pmean([0, 0.5, 2, 0.9], 2))
    assert scores.work == pytest.approx(126.5)
    assert (scores.coverage, scores.silent_misses, scores.within_factor_2) == (0.25, 1, 0.5)
    assert (scores.non_degenerate, scores.median_width) == (0.5, pytest.approx(0.2))
