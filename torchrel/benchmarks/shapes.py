"""Random failure regions in standard normal space, each with its exact probability.

A shape takes a random generator, a target probability and the most dimensions that it may use.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from scipy import special
from torch import Tensor

from torchrel.numerics.bisection import Elementwise, bisect
from torchrel.numerics.special import beta_of
from torchrel.numerics.tensors import squared_norms


@dataclass(frozen=True)
class Shape:
    """``margin`` maps points ``(n, dim)`` to something like their distance from the region.

    A ``small`` region is too small to be hit blindly, so the margin must lead to it.
    """

    dim: int
    margin: Callable[[Tensor], Tensor]
    probability: float
    small: bool = False


def half_space(rng: Generator, probability: float, room: int) -> Shape:
    beta = beta_of(probability)
    return Shape(1, lambda z: beta - z[:, 0], probability)


def band(rng: Generator, probability: float, room: int) -> Shape:
    half = 10 ** rng.uniform(-2, -0.7)

    def mass(centre: float) -> float:
        return float(special.ndtr(half - centre) - special.ndtr(-half - centre))

    centre = solve(mass, probability, 0, 9)
    return Shape(1, lambda z: (z[:, 0] - centre).abs() - half, mass(centre), small=True)


def polygon(rng: Generator, probability: float, room: int) -> Shape:
    """A union of half-planes at any angles."""
    sides = rng.integers(2, 7)
    angles = rng.uniform(0, 2 * math.pi, sides)
    extras = rng.uniform(0, 0.5, sides)
    normals = np.stack([np.cos(angles), np.sin(angles)])
    rays = np.cos(np.linspace(0, 2 * math.pi, 4000, endpoint=False)[:, None] - angles).clip(1e-9)

    def mass(beta: float) -> float:
        return float(np.exp(-(((beta + extras) / rays).min(1) ** 2) / 2).mean())

    beta = solve(mass, probability, 0, 9)
    return Shape(
        2, lambda z: (z.new_tensor(beta + extras) - z @ z.new_tensor(normals)).amin(1), mass(beta)
    )


def wedge(rng: Generator, probability: float, room: int) -> Shape:
    """An intersection of two half-planes, with its tip towards the origin."""
    angle = math.radians(rng.uniform(20, 70))
    return _solid(1, lambda across: across / math.tan(angle), probability, math.sin(angle))


def paraboloid(rng: Generator, probability: float, room: int) -> Shape:
    """Curved towards the origin or away from it, in a few dimensions or in all."""
    curved = room - 1 if rng.random() < 0.3 else int(rng.integers(1, min(room, 6)))
    curvature = rng.uniform(-0.1, 0.3) / math.sqrt(curved)
    small = curved > 2 and curvature > 0
    return _solid(curved, lambda across: curvature * (across**2 - curved), probability, 1, small)


def corner(rng: Generator, probability: float, room: int) -> Shape:
    """An intersection of two or three half-spaces at right angles."""
    dim = int(rng.integers(2, min(room, 3) + 1))
    betas = -special.ndtri(probability ** rng.dirichlet(np.full(dim, 5.0)))
    return Shape(dim, lambda z: (z.new_tensor(betas) - z).amax(1), probability)


def islands(rng: Generator, probability: float, room: int) -> Shape:
    """A ball, or two on opposite sides."""
    dim = int(rng.integers(2, min(room, 5) + 1))
    count = int(rng.integers(1, 3))
    radius = rng.uniform(0.4, 1.5)

    def mass(distance: float) -> float:
        return count * float(special.chndtr(radius**2, dim, distance**2))

    distance = solve(mass, probability, radius, 10)

    def margin(z: Tensor) -> Tensor:
        along = z[:, 0].abs() if count == 2 else z[:, 0]
        return ((along - distance) ** 2 + squared_norms(z[:, 1:])).sqrt() - radius

    return Shape(dim, margin, mass(distance), small=True)


def shell(rng: Generator, probability: float, room: int) -> Shape:
    """The outside of a ball, which has no direction at all."""
    dim = room if rng.random() < 0.5 else int(rng.integers(2, min(room, 6) + 1))
    radius = math.sqrt(2 * special.gammainccinv(dim / 2, probability))
    return Shape(dim, lambda z: radius - squared_norms(z).sqrt(), probability)


#: Each shape, with the fewest dimensions that it needs.
SHAPES = {
    half_space: 1,
    band: 1,
    polygon: 2,
    wedge: 2,
    paraboloid: 2,
    corner: 2,
    islands: 2,
    shell: 2,
}


def _solid(
    around: int,
    profile: Elementwise,
    probability: float,
    slope: float,
    small: bool = False,
) -> Shape:
    """All beyond a profile that is turned about the first axis, through ``around`` dimensions."""
    edges = np.linspace(0, math.sqrt(around) + 10, 8001)
    weights = -np.diff(special.gammaincc(around / 2, edges**2 / 2))
    heights = profile((edges[1:] + edges[:-1]) / 2)

    def mass(offset: float) -> float:
        return float(weights @ special.ndtr(-offset - heights))

    offset = solve(mass, probability, -5, 15)

    def margin(z: Tensor) -> Tensor:
        height: Tensor = profile(torch.linalg.vector_norm(z[:, 1:], dim=1))
        return slope * (offset + height - z[:, 0])

    return Shape(around + 1, margin, mass(offset), small)


def solve(mass: Callable[[float], float], probability: float, low: float, high: float) -> float:
    """Where a falling ``mass`` comes nearest to the probability, between two bounds."""
    return float(bisect(lambda middle: mass(middle) > probability, low, high, 20)[1])
