"""Random problems as engineers write them, in physical inputs, each with its exact probability.

A maker takes a random generator, a target probability and a number of inputs.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from scipy import special, stats
from torch import Tensor

from torchrel.benchmarks.shapes import solve
from torchrel.inputs.marginals.base import Marginal
from torchrel.inputs.marginals.closed_form import Gumbel, LogNormal, Normal, Uniform, Weibull
from torchrel.inputs.marginals.families import bernoulli

GRID = np.linspace(-9, 9, 6001)
WEIGHTS = special.softmax(-(GRID**2) / 2)
_BINS = 2**14


@dataclass(frozen=True)
class Structure:
    """It fails where ``demand(x)``, which is 1 on the limit state, is 1 or more."""

    marginals: list[Marginal]
    demand: Callable[[Tensor], Tensor]
    probability: float


def loads(rng: Generator, probability: float, dim: int) -> Structure:
    """A weighted sum of loads, against a product of up to three strengths."""
    strengths = [LogNormal(log_mean=0, log_std=rng.uniform(0.02, 0.1) / dim**0.25)]
    strengths *= min(int(rng.integers(0, 4)), dim - 1)
    own, weights = random_marginals(rng, dim - len(strengths))
    values, tail = tail_of_sum(weights[:, None] * on_grid(own), probability)
    spread = math.hypot(*(strength.log_std for strength in strengths))

    def mass(capacity: float) -> float:
        return float(WEIGHTS @ np.exp(np.interp(capacity * np.exp(spread * GRID), values, tail)))

    capacity = solve(mass, probability, values[0], 2 * values[-1])

    def demand(x: Tensor) -> Tensor:
        return x[:, : len(own)] @ x.new_tensor(weights) / (capacity * x[:, len(own) :].prod(1))

    return Structure([*own, *strengths], demand, mass(capacity))


def powers(rng: Generator, probability: float, dim: int) -> Structure:
    """A product of powers, as a deflection or a buckling load is."""
    own, weights = random_marginals(rng, dim)
    exponents = 2 * weights / np.linalg.norm(weights) * rng.choice([-1, 1], dim)
    logs = np.log(on_grid(own).clip(min=0.05))
    limit = exceeded_with(probability, *tail_of_sum(exponents[:, None] * logs, probability))

    def demand(x: Tensor) -> Tensor:
        return (x.clamp(min=0.05).log() @ x.new_tensor(exponents) - limit).exp()

    return Structure(own, demand, probability)


def pole(rng: Generator, probability: float, dim: int) -> Structure:
    """A load with a small share that grows without bound where a second input is critical."""
    share = 10 ** rng.uniform(-1, -0.3)
    safe = -special.ndtri(probability) + rng.uniform(0.3, 3)
    gaps = np.geomspace(1e-9, 15, 6000)
    gaps = np.concatenate([-gaps[::-1], gaps])

    def mass(distance: float) -> float:
        heights = stats.norm.pdf(gaps - distance) * special.ndtr(share / gaps - safe)
        return float(np.trapezoid(heights, gaps))

    distance = solve(mass, probability, 0, 9)

    def demand(x: Tensor) -> Tensor:
        load: Tensor = (x[:, 1:] - 10).sum(1) / math.sqrt(dim - 1)
        return (10 + load + share / (x[:, 0] - 10 + distance)) / float(10 + safe)

    return Structure([Normal(mean=10, std=1)] * dim, demand, mass(distance))


def switches(rng: Generator, probability: float, dim: int) -> Structure:
    """A few rare events that each add a load. Two or three at once are too much."""
    count = min(dim - 1, int(rng.integers(3, 7)))
    needed = min(int(rng.integers(2, 4)), count)
    chance = (probability / math.comb(count, needed)) ** (1 / needed)
    on = np.arange(count + 1)
    noise = rng.uniform(0.02, 0.1)
    mass = stats.binom.pmf(on, count, chance) @ special.ndtr((on - needed + 0.5) / noise)

    def demand(x: Tensor) -> Tensor:
        rest = noise * x[:, count:].sum(1) / math.sqrt(dim - count)
        return (1 + x[:, :count].sum(1) + rest) / (needed + 0.5)

    own = [bernoulli(p=chance)] * count
    return Structure([*own, *[Normal(mean=0, std=1)] * (dim - count)], demand, float(mass))


def chain(rng: Generator, probability: float, dim: int) -> Structure:
    """A weakest link: one load on links that are all alike, or each of its own strength."""
    load = Gumbel(mean=1, cov=rng.uniform(0.05, 0.2))
    shape = rng.uniform(8, 25)
    scales = rng.uniform(1, 1.15, dim - 1) if rng.random() < 0.5 else np.ones(dim - 1)
    loading = on_grid([load])[0].clip(min=0)

    def mass(size: float) -> float:
        return float(-WEIGHTS @ np.expm1(-((loading / size) ** shape) * (scales**-shape).sum()))

    size = solve(mass, probability, 1, 40)
    links = [Weibull(shape=shape, scale=size * scale) for scale in scales]
    return Structure([load, *links], lambda x: x[:, 0] / x[:, 1:].amin(1), mass(size))


def hidden(rng: Generator, probability: float, dim: int) -> Structure:
    """A smooth mode, and a steep one in other inputs that shows only close to its own failure."""
    return beside_a_smooth_mode(rng, probability, dim, crashes=False)


def beside_a_smooth_mode(
    rng: Generator, probability: float, dim: int, *, crashes: bool
) -> Structure:
    """A smooth mode, and a half-space of other inputs that is steep, or has no result."""
    count = int(rng.integers(1, min(dim - 1, 4) + 1))
    smooth = (loads if rng.random() < 0.5 else powers)(rng, probability / 2, dim - count)
    own = smooth.probability * 10 ** (rng.uniform(-0.5, 1) if crashes else rng.uniform(-0.3, 0.7))
    steepness = 0 if crashes else rng.uniform(0.5, 5)
    direction = rng.standard_normal(count)

    def demand(x: Tensor) -> Tensor:
        along = (x[:, -count:] - 10) @ x.new_tensor(direction / np.linalg.norm(direction))
        beyond = along + special.ndtri(own)
        main = smooth.demand(x[:, :-count])
        return (
            main.where(beyond < 0, torch.nan) if crashes else main.maximum(1 + steepness * beyond)
        )

    marginals = [*smooth.marginals, *[Normal(mean=10, std=1)] * count]
    return Structure(marginals, demand, own + smooth.probability * (1 - own))


#: Each maker, with the numbers of inputs that it is tried with.
STRUCTURES = {
    loads: (2, 3, 5, 8, 10, 20, 50, 100, 200),
    powers: (2, 3, 5, 8, 10, 20, 50, 100),
    pole: (2, 3, 5),
    switches: (3, 5, 8),
    chain: (3, 5, 8, 20),
    hidden: (2, 3, 5, 8, 10, 20, 50),
}


def random_marginals(rng: Generator, dim: int) -> tuple[list[Marginal], Any]:
    """Some with a mean of 1, and a weight for each."""
    families = (Normal, LogNormal, Gumbel, Weibull, Uniform)
    kinds = [families[i](mean=1, cov=rng.uniform(0.05, 0.1 if i == 0 else 0.2)) for i in range(5)]
    picks = [int(rng.integers(3)), *rng.integers(5, size=dim - 1)]
    return [kinds[i] for i in picks], rng.uniform(0.3, 1, dim)


def on_grid(marginals: list[Marginal]) -> Any:
    return np.stack(
        [marginal.from_normal(torch.from_numpy(GRID)).numpy() for marginal in marginals]
    )


def tail_of_sum(terms: Any, probability: float) -> tuple[Any, Any]:
    """Values of a sum of independent terms ``(dim, grid)``, and the log probability above each.

    The terms are tilted towards the tail first, so that a Fourier convolution keeps its digits.
    """

    def tilted(tilt: float) -> tuple[Any, float]:
        logs = np.log(WEIGHTS) + tilt * terms
        return special.softmax(logs, 1), float(special.logsumexp(logs, 1).sum())

    def bound(tilt: float) -> float:
        weights, log_total = tilted(tilt)
        return math.exp(log_total - tilt * (weights * terms).sum())

    usual = np.sqrt(((terms - (terms @ WEIGHTS)[:, None]) ** 2 @ WEIGHTS).sum())
    tilt = solve(bound, probability**0.6, 0, 12 / usual)
    weights, log_total = tilted(tilt)
    means = (weights * terms).sum(1, keepdims=True)
    step = (30 * usual + 2 * np.ptp(terms, axis=1).max()) / _BINS
    spectrum = np.ones(_BINS // 2 + 1, complex)
    for places, masses in zip((terms - means) / step, weights, strict=True):
        below = np.floor(places).astype(int)
        over = places % 1
        binned = np.bincount(below % _BINS, masses * (1 - over), _BINS)
        spectrum *= np.fft.rfft(binned + np.bincount((below + 1) % _BINS, masses * over, _BINS))
    values = means.sum() + step * (np.arange(_BINS) - _BINS // 2)
    masses = np.fft.fftshift(np.fft.irfft(spectrum)).clip(min=1e-300)
    tail = np.logaddexp.accumulate((np.log(masses) + log_total - tilt * values)[::-1])[::-1]
    return values - step / 2, tail.clip(max=0)


def exceeded_with(probability: float, values: Any, tail: Any) -> float:
    """The value that has this probability above it, from what ``tail_of_sum`` gives."""
    return float(np.interp(-math.log(probability), -tail, values))
