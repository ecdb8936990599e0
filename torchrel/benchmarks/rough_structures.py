"""Random rough problems, each with its exact probability. They are made as the structures are."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import stats
from torch import Tensor

from torchrel.benchmarks.shapes import solve
from torchrel.benchmarks.structures import (
    GRID,
    WEIGHTS,
    Structure,
    beside_a_smooth_mode,
    exceeded_with,
    on_grid,
    random_marginals,
    tail_of_sum,
)
from torchrel.inputs.marginals.adapters import as_marginal
from torchrel.inputs.marginals.base import Marginal
from torchrel.inputs.marginals.closed_form import Gumbel, LogNormal, Normal, Uniform


def noisy(rng: Generator, probability: float, dim: int) -> Structure:
    """A product of powers, times a repeatable noise of up to a third of its own scatter."""
    size = rng.uniform(0.05, 0.5)
    phases = np.linspace(0, 2 * math.pi, 200, endpoint=False)
    own, log_demand, spread, mass = _shifted_powers(rng, probability, dim)
    reference = mass(spread * size * np.sin(phases))

    def demand(x: Tensor) -> Tensor:
        return (log_demand(x) + spread * size * (1e5 * x.sum(1)).sin()).exp()

    return Structure(own, demand, reference)


def suite(rng: Generator, probability: float, dim: int) -> Structure:
    """A product of powers, times the factor of a record whose number says nothing of it."""
    own, log_demand, spread, mass = _shifted_powers(rng, probability, dim - 1)
    effects = spread * rng.uniform(0.3, 1) * rng.standard_normal(rng.integers(3, 31))
    effects -= effects.max() / 2

    def demand(x: Tensor) -> Tensor:
        return (log_demand(x[:, :-1]) + x.new_tensor(effects)[x[:, -1].long()]).exp()

    return Structure([*own, as_marginal(stats.randint(0, len(effects)))], demand, mass(effects))


def members(rng: Generator, probability: float, dim: int) -> Structure:
    """The worst of many loads, each with its own factor, on one strength."""
    strength = LogNormal(mean=1, cov=rng.uniform(0.04, 0.15))
    cov = rng.uniform(0.1, 0.3)
    factors = rng.uniform(0.8, 1, dim - 1)
    scale = cov * math.sqrt(6) / math.pi
    load = stats.gumbel_r(1 - np.euler_gamma * scale, scale)
    strengths = on_grid([strength]).T

    def mass(size: float) -> float:
        return float(-WEIGHTS @ np.expm1(load.logcdf(size * strengths / factors).sum(1)))

    size = solve(mass, probability, 1, 40)

    def demand(x: Tensor) -> Tensor:
        return (x[:, 1:] * x.new_tensor(factors)).amax(1) / (size * x[:, 0])

    return Structure([strength, *[Gumbel(mean=1, cov=cov)] * (dim - 1)], demand, mass(size))


def tolerances(rng: Generator, probability: float, dim: int) -> Structure:
    """A sum of errors, which fails on either side."""
    kinds: list[Marginal] = [Uniform(low=-1, high=1), Normal(mean=0, std=0.4)]
    own = [kinds[i] for i in (1, *rng.integers(2, size=dim - 1))]
    weights = rng.uniform(0.2, 1, dim)
    values, tail = tail_of_sum(weights[:, None] * on_grid(own), probability / 2)
    limit = exceeded_with(probability / 2, values, tail)
    return Structure(own, lambda x: (x @ x.new_tensor(weights)).abs() / limit, probability)


def field(rng: Generator, probability: float, dim: int) -> Structure:
    """The mean of a lognormal field with one correlation throughout, in rotated coordinates."""
    common = rng.uniform(0.2, 0.6)
    own = rng.uniform(0.1, 0.4)
    values, tail = tail_of_sum(np.tile(np.exp(own * GRID) / (dim - 1), (dim - 1, 1)), 0.1)
    rotation = np.linalg.qr(rng.standard_normal((dim, dim)))[0]

    def mass(limit: float) -> float:
        return float(WEIGHTS @ np.exp(np.interp(limit / np.exp(common * GRID), values, tail)))

    limit = solve(mass, probability, 1, 100)

    def demand(x: Tensor) -> Tensor:
        z = x @ x.new_tensor(rotation)
        return (common * z[:, :1] + own * z[:, 1:]).exp().mean(1) / limit

    return Structure([Normal(mean=0, std=1)] * dim, demand, mass(limit))


def crashing(rng: Generator, probability: float, dim: int) -> Structure:
    """A smooth mode, and a region in other inputs where there is no result."""
    return beside_a_smooth_mode(rng, probability, dim, crashes=True)


def heavy(rng: Generator, probability: float, dim: int) -> Structure:
    """A sum of terms with heavy tails, which one of them alone can carry past its limit."""
    own: list[Marginal] = [LogNormal(mean=1, cov=rng.uniform(0.4, 0.8))] * dim
    weights = rng.uniform(0.1, 1, dim)
    # No tilt can centre such a sum, and a probability of 1e-9 keeps enough digits without one.
    limit = exceeded_with(probability, *tail_of_sum(weights[:, None] * on_grid(own), 1.0))
    return Structure(own, lambda x: x @ x.new_tensor(weights) / limit, probability)


#: Each maker, with the numbers of inputs that it is tried with.
ROUGH_STRUCTURES = {
    noisy: (2, 3, 5, 8, 10, 20, 50),
    suite: (2, 3, 5, 8, 10),
    members: (3, 5, 8, 20, 50),
    tolerances: (5, 8, 10, 20, 50),
    field: (10, 20, 50, 100),
    crashing: (2, 3, 5, 8, 10, 20),
    heavy: (3, 5, 10, 20, 50),
}


def _shifted_powers(
    rng: Generator, probability: float, dim: int
) -> tuple[list[Marginal], Callable[[Tensor], Tensor], float, Callable[[Any], float]]:
    """Marginals, a log demand, its scatter, and the probability once some shift of it is drawn."""
    own, weights = random_marginals(rng, dim)
    exponents = 2 * weights / np.linalg.norm(weights) * rng.choice([-1, 1], dim)
    exponents[0] = abs(exponents[0])  # so that there is a tail without end
    terms = exponents[:, None] * np.log(on_grid(own).clip(min=0.05))
    values, tail = tail_of_sum(terms, probability)
    limit = exceeded_with(probability, values, tail)
    nearer = exceeded_with(20 * probability, values, tail)

    def log_demand(x: Tensor) -> Tensor:
        return x.clamp(min=0.05).log() @ x.new_tensor(exponents) - limit

    def mass(shifts: Any) -> float:
        return float(np.exp(np.interp(limit - shifts, values, tail)).mean())

    return own, log_demand, 1.5 * (limit - nearer), mass
