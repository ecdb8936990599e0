"""Structures as engineers model them: every input matters a little, and most margins are smooth."""

import math
from functools import cache

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from torchrel.benchmarks.entry import Entry, entry, lognormals
from torchrel.inputs.marginals.closed_form import Gumbel, LogNormal, Normal, Weibull
from torchrel.inputs.marginals.scipy_backed import TruncatedNormal
from torchrel.inputs.nataf import Spearman
from torchrel.inputs.vector import Vector
from torchrel.problem.problem import Problem


def truss_sag(E1: Tensor, E2: Tensor, A1: Tensor, A2: Tensor, P: Tensor) -> Tensor:
    """The sag at mid-span of a truss of 23 bars under six loads, in metres."""
    chords = P @ P.new_tensor([36, 100, 140, 140, 100, 36]) / (E1 * A1)
    return chords + 8**0.5 * P @ P.new_tensor([1, 3, 5, 5, 3, 1]) / (E2 * A2)


def tie_rod(
    strength: Tensor, modulus: Tensor, diameter: Tensor, dead: Tensor, live: Tensor
) -> Tensor:
    """A rod of 3 m that can yield, or stretch by more than 4.6 mm."""
    stress = (dead + live) / (math.pi * diameter**2 / 4)
    return 1 - (stress / strength).maximum(stress * 3000 / modulus / 4.6)


def daniels(strength: Tensor) -> Tensor:
    """Six brittle wires share a load, and the weakest breaks first."""
    return (strength.sort(1).values * strength.new_tensor([6, 5, 4, 3, 2, 1])).amax(1) - 2.7


def lifetime(resistance: Tensor, load: Tensor) -> Tensor:
    return resistance - load.amax(1)


def quadratic(u: Tensor) -> Tensor:
    return 4 + 1.25 * (u[:, 0] - u[:, 1]) ** 2 - u.sum(1) / math.sqrt(u.shape[1])


def diffusion(u: Tensor) -> Tensor:
    """The head at the end of a bar whose conductivity is a lognormal field."""
    variance = math.log(1.01)
    x = (torch.arange(512).to(u) + 0.5) / 512
    conductivity: Tensor = (variance**0.5 * u @ u.new_tensor(_field_modes()) - variance / 2).exp()
    return 0.535 - ((1 - x) / conductivity).mean(1)


@cache
def _field_modes() -> np.ndarray:
    """The first 150 Karhunen-Loeve terms of the correlation ``exp(-100 |h|)``, at 512 midpoints."""
    c = 100.0
    x = (np.arange(512) + 0.5) / 512

    def residual(w: float) -> float:
        return (w * w - c * c) * math.sin(w) - 2 * c * w * math.cos(w)

    roots = [optimize.brentq(residual, k * math.pi + 1e-9, (k + 1) * math.pi) for k in range(150)]
    w = np.array(roots)[:, None]
    shapes = (w * np.cos(w * x) + c * np.sin(w * x)) / np.sqrt((w**2 + c**2) / 2 + c)
    return np.sqrt(2 * c / (w**2 + c**2)) * shapes  # type: ignore[no-any-return]


# The mean and standard deviation of each section's second moment and area, in metres.
_SECTIONS = {
    "C1": (8.1344e-3, 1.0834e-3, 0.31256, 0.055815),
    "C2": (1.1509e-2, 1.2980e-3, 0.37210, 0.074420),
    "C3": (2.1375e-2, 2.5961e-3, 0.50606, 0.093025),
    "C4": (2.5961e-2, 3.0288e-3, 0.55815, 0.11163),
    "B1": (1.0812e-2, 2.5961e-3, 0.25302, 0.093025),
    "B2": (1.4105e-2, 3.4615e-3, 0.29117, 0.10232),
    "B3": (2.3279e-2, 5.6249e-3, 0.37303, 0.12093),
    "B4": (2.5961e-2, 6.4902e-3, 0.41860, 0.19537),
}
_BAYS = (7.62, 9.144, 7.62)
_STOREYS = (4.8768, 3.6576, 3.6576, 3.6576, 3.6576)


def frame_sway(**x: Tensor) -> Tensor:
    """The top right node's sway in a plane frame of five storeys, with shear-flexible members."""
    like = x["P1"]
    # Three freedoms at each of four nodes a floor. The ground's come first, and are fixed.
    stiffness = like.new_zeros(len(like), 72, 72)
    for storey, height in enumerate(_STOREYS):
        outer = (3, 2, 2, 1, 1)[storey]
        for place in range(4):
            node = 4 * storey + place
            section = f"C{outer + (place in (1, 2))}"
            _add_member(stiffness, x, section, height, node, node + 4)
        for place, span in enumerate(_BAYS):
            node = 4 * storey + 4 + place
            _add_member(stiffness, x, f"B{outer + (place == 1)}", span, node, node + 1)
    loads = like.new_zeros(len(like), 60)
    loads[:, ::12] = torch.stack([x["P3"], x["P2"], x["P1"], x["P1"], x["P1"]], 1)
    return torch.linalg.solve_ex(stiffness[:, 12:, 12:], loads).result[:, -3]  # type: ignore[no-any-return]


def _add_member(
    stiffness: Tensor, x: dict[str, Tensor], section: str, length: float, start: int, end: int
) -> None:
    column = section.startswith("C")
    modulus = x["E_columns" if column else "E_beams"]
    inertia = x[f"I_{section}"]
    area = x[f"A_{section}"]
    shear = 12 * inertia * 2.6 / (5 / 6 * area * length**2)
    # The member's stretch, its ends' mean rotation against its chord, and their difference.
    along, across = ((0, 1), (-1, 0)) if column else ((1, 0), (0, 1))
    turn = [c / length for c in across]
    strains = modulus.new_tensor(
        [
            [-along[0], -along[1], 0, *along, 0],
            [*turn, 0.5, -turn[0], -turn[1], 0.5],
            [0, 0, 1, 0, 0, -1],
        ]
    )
    rigidities = torch.stack([area, 12 * inertia / (1 + shear), inertia], 1) * modulus[:, None]
    freedoms = torch.tensor([3 * node + i for node in (start, end) for i in range(3)], device="cpu")
    stiffness[:, freedoms[:, None], freedoms] += strains.T * rigidities[:, None] @ strains / length


def frame(_: int) -> Problem:
    cut = {"E_beams": (2.1738e7, 1.9152e6), "E_columns": (2.3796e7, 1.9152e6)}
    for name, moments in _SECTIONS.items():
        cut |= {f"I_{name}": moments[:2], f"A_{name}": moments[2:]}
    inputs = lognormals(P1=(133.454, 40.04), P2=(88.97, 35.59), P3=(71.175, 28.47))
    inputs |= {name: TruncatedNormal(loc=m, scale=s, low=0) for name, (m, s) in cut.items()}
    normal = np.eye(21)
    normal[3:5, 3:5] = 0.9
    normal[5:, 5:] = 0.13 + 0.82 * np.kron(np.eye(8), np.ones((2, 2)))
    np.fill_diagonal(normal, 1)
    # The correlations are those of the underlying normals, which set the ranks'.
    ranks = Spearman(6 / np.pi * np.arcsin(normal / 2))
    return Problem(frame_sway, inputs, correlation=ranks, threshold=0.07, failure="above")


TRUSS = {
    **lognormals(E1=(2.1e11, 2.1e10), E2=(2.1e11, 2.1e10), A1=(2e-3, 2e-4), A2=(1e-3, 1e-4)),
    "P": Vector(Gumbel(mean=5e4, std=7.5e3), 6),
}
_TIE_ROD = {
    "strength": LogNormal(mean=355, cov=0.07),
    "modulus": LogNormal(mean=210e3, cov=0.03),
    "diameter": Normal(mean=24, std=0.3),
    "dead": Normal(mean=40e3, cov=0.1),
    "live": Gumbel(mean=30e3, cov=0.25),
}
_WIRES = {"strength": Vector(Weibull(shape=10, scale=1), 6)}
_YEARS = {"resistance": LogNormal(mean=400, std=40), "load": Vector(Gumbel(mean=100, std=20), 50)}

ENTRIES = {
    "truss": entry(
        truss_sag, 3.357e-5, "Blatman and Sudret", TRUSS, threshold=0.14, failure="above"
    ),
    "frame": Entry(frame, {21: 3.745e-5}, "Blatman and Sudret 2010"),
    "diffusion": entry(diffusion, 1.592e-4, "Ullmann and Papaioannou 2015", 150),
    "daniels": entry(daniels, 8.952e-7, "Daniels' bundle", _WIRES),
    "lifetime": entry(lifetime, 1.759e-6, "fifty yearly loads", _YEARS),
    "quadratic": Entry(lambda dim: Problem(quadratic, dim), {1000: 6.621e-6}, "Uribe et al.", 2),
    "tie_rod": entry(
        tie_rod,
        2.950e-6,
        "configs/tie_rod.yaml",
        _TIE_ROD,
        correlation={("strength", "modulus"): 0.3},
    ),
}
