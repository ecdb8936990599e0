"""Seeded random problems with exact probabilities, on which a method can be tuned or judged.

A problem is a series system of one to three shapes. Each lies in its own block of a rotated space,
so they fail independently. Each margin is then disguised in a way that keeps its sign.

From the seed 1,000,000 on, half of the problems are structures in physical inputs instead.
From 10,000,000 on, a third are rough structures, and the rest are as before.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from torchrel.benchmarks.rough_structures import ROUGH_STRUCTURES
from torchrel.benchmarks.shapes import SHAPES, Shape
from torchrel.benchmarks.structures import STRUCTURES, Structure
from torchrel.inputs.marginals.closed_form import Gumbel, LogNormal, Normal, Weibull
from torchrel.problem.problem import Problem

_DIMENSIONS = [1, 2, 2, 2, 3, 3, 5, 8, 10, 20, 50, 100, 200]
_MARGINALS = [
    Normal(mean=10, std=2),
    LogNormal(mean=5, cov=0.3),
    Gumbel(mean=3, std=1),
    Weibull(shape=2, scale=1),
]

#: Each takes a margin, and a bounded function of the inputs that has nothing to do with failure.
_DISGUISES: dict[str, Callable[[Tensor, Tensor], Tensor]] = {
    "plain": lambda g, _: g,
    "curved": lambda g, _: (g / 2).clamp(max=100).expm1(),
    "misleading": lambda g, _: g.minimum(0.9 + g / 10),
    "decoy": lambda g, other: g.minimum(0.5 + 3 * other**2 + g / 20),
    "jump": lambda g, _: g + g.sign(),
    "stepped": lambda g, _: (2 * g).ceil(),
    "plateau": lambda g, _: g.clamp(max=1),
    "cliff": lambda g, other: g.sign() * (2 + other),
}
_HIDING = ("stepped", "plateau", "cliff")
_FIRST_MIXED_SEED = 1_000_000
_FIRST_ROUGH_SEED = 10_000_000


def generate(seed: int) -> tuple[Problem, float, str]:
    """A problem, its failure probability, and a description."""
    rng = np.random.default_rng(seed)
    if seed >= _FIRST_ROUGH_SEED and rng.random() < 1 / 3:
        return _structure(rng, ROUGH_STRUCTURES)
    if seed >= _FIRST_MIXED_SEED and rng.random() < 0.5:
        return _structure(rng, STRUCTURES)
    dim = int(rng.choice(_DIMENSIONS))
    names, shapes = _shapes(rng, dim)
    small = any(shape.small for shape in shapes)
    disguise = str(rng.choice([name for name in _DISGUISES if not (small and name in _HIDING)]))
    labels = not small and rng.random() < 0.15
    # The series margin is the least of the shapes', so a gentle slope shows over a wider area.
    scales = [2 ** rng.uniform(-1, 0) * (1 if shape.small else 2) for shape in shapes]
    rotation = torch.from_numpy(np.linalg.qr(rng.standard_normal((dim, dim)))[0])
    decoy = torch.from_numpy(rng.standard_normal(dim) / math.sqrt(dim))
    marginals = [_MARGINALS[i] for i in rng.integers(len(_MARGINALS), size=dim)]
    standardiser = Problem(lambda x: x, marginals if rng.random() < 0.4 else dim)

    def model(x: Tensor) -> Tensor:
        u = standardiser.to_standard(x)
        sizes = [shape.dim for shape in shapes]
        blocks = (u @ rotation[:, : sum(sizes)].to(u)).split(sizes, dim=1)
        margins = [c * shape.margin(z) for c, shape, z in zip(scales, shapes, blocks, strict=True)]
        g = _DISGUISES[disguise](torch.stack(margins).amin(0), (u @ decoy.to(u) / 2 - 1).tanh())
        return g <= 0 if labels else g

    probability = -math.expm1(sum(math.log1p(-shape.probability) for shape in shapes))
    description = f"{' or '.join(names)}; {'labels' if labels else disguise}"
    return Problem(model, standardiser.inputs.marginals), probability, description


def _structure(
    rng: Generator, makers: Mapping[Callable[..., Structure], tuple[int, ...]]
) -> tuple[Problem, float, str]:
    make, dimensions = list(makers.items())[rng.integers(len(makers))]
    structure = make(rng, 10 ** -rng.uniform(3, 9), int(rng.choice(dimensions)))
    digits = int(rng.integers(4, 8)) if rng.random() < 0.4 else None

    def response(x: Tensor) -> Tensor:
        if digits is None:
            return 5 * structure.demand(x)
        # Scaled so that it is printed as 5 or more exactly where the demand is 1 or more.
        exact = (5 - 0.5 * 10.0 ** (1 - digits)) * structure.demand(x)
        unit = 10 ** (exact.abs().clamp(min=1e-30).log10().floor() + 1 - digits)
        return (exact / unit).round() * unit

    problem = Problem(
        response, structure.marginals, threshold=5 - 1e-9, failure="above", on_error="fail"
    )
    printed = "exact" if digits is None else f"{digits} digits"
    return problem, structure.probability, f"{make.__name__}; {printed}"


def _shapes(rng: Generator, dim: int) -> tuple[list[str], list[Shape]]:
    probability = 10 ** -(rng.uniform(2, 9) if rng.random() < 0.9 else rng.uniform(9, 12))
    names = []
    shapes = []
    room = dim
    for _ in range(rng.integers(1, 4)):
        if fitting := [make for make, least in SHAPES.items() if least <= room]:
            make = fitting[rng.integers(len(fitting))]
            shapes.append(make(rng, probability * 10 ** rng.uniform(-1, 0), room))
            names.append(f"{make.__name__} in {shapes[-1].dim}")
            room -= shapes[-1].dim
    return names, shapes
