"""The problems of Kinnear's thesis (3.2.1), with failure turned round to ``g <= 0``."""

import math

import torch
from torch import Tensor

from torchrel.benchmarks.entry import Entry, entry, normals
from torchrel.inputs.marginals.closed_form import LogNormal
from torchrel.inputs.marginals.scipy_backed import Gamma
from torchrel.problem.problem import Problem


def piecewise_linear(u: Tensor) -> Tensor:
    a, b = u.unbind(1)
    first = torch.where(a > 3.5, 4 - a, 0.85 - 0.1 * a)
    return first.minimum(torch.where(b > 2, 0.5 - 0.1 * b, 2.3 - b))


def meatball(u: Tensor, offset: float = 1.0) -> Tensor:
    a, b = u.unbind(1)
    left = (4 * (a + 2) ** 2 / 9 + b**2 / 25) ** 2
    right = ((a - 2.5) ** 2 / 4 + (b - 0.5) ** 2 / 25) ** 2
    return 30 / (left + offset) + 20 / (right + offset) - 5


def black_swan(u: Tensor, switch: float = 3.0, limit: float = 3.5) -> Tensor:
    return limit - torch.where(u[:, 0] <= switch, u[:, 0], u[:, 1])


def gaussian_mixture(u: Tensor) -> Tensor:
    centres = u.new_tensor([[3, 3], [2, -2], [-2, 2], [-2, -2]])
    densities = (-(u[:, None] - centres).square().sum(2) / 2).exp() / (2 * math.pi)
    return 0.04 - densities @ u.new_tensor([0.4, 0.2, 0.2, 0.2])


def two_dof(k1: Tensor, k2: Tensor) -> Tensor:
    """The first mass's peak displacement, from rest, by modal superposition on a 0.01 s grid."""
    return torch.cat([0.024 - _peak(*k) for k in zip(k1.split(64), k2.split(64), strict=True)])


def _peak(k1: Tensor, k2: Tensor) -> Tensor:
    mass = 2000.0
    damping = 0.02
    force = 2000.0
    forcing = 11.0
    steps = 2001
    stiffness = torch.stack([k1 + k2, -k2, -k2, k2], 1).view(-1, 2, 2) / mass
    squares, shapes = torch.linalg.eigh(stiffness)
    omega = squares.sqrt()
    load = shapes[:, 0] * shapes[:, 1] * force / mass
    steady = load / torch.complex(squares - forcing**2, 2 * damping * omega * forcing)
    damped = omega * math.sqrt(1 - damping**2)
    # The response is the imaginary part of a sum of exponentials, two of which start it from rest.
    sine = -(forcing * steady.real + damping * omega * steady.imag) / damped
    amplitudes = torch.cat([steady.sum(1, keepdim=True), torch.complex(sine, -steady.imag)], 1)
    drive = torch.full_like(amplitudes[:, :1], forcing * 1j)
    rates = torch.cat([drive, torch.complex(-damping * omega, damped)], 1)[..., None]
    # Each time is a coarse step plus a fine one, so 2,001 exponentials become a product of 90.
    ticks = k1.new_tensor(range(45)) * 0.01
    coarse = amplitudes[..., None] * (rates * 45 * ticks).exp()
    fine = (rates * ticks).exp()
    history = torch.cat([coarse.real, coarse.imag], 1).mT @ torch.cat([fine.imag, fine.real], 1)
    return history.flatten(1)[:, :steps].amax(1)


def vehicle(c: Tensor, c_k: Tensor, k: Tensor) -> Tensor:
    body = 3.2633
    wheel = 0.8158
    speed = 1000.0
    gravity = 981.0
    b0 = 0.27
    terms = (c_k / (body + wheel) - c / wheel) ** 2 + c**2 / (body * wheel)
    terms = terms + c_k * k**2 / (body**2 * wheel)
    return math.pi * speed * wheel / (b0 * gravity**2 * k) * terms - 1


def portfolio_loss(dim: int) -> Problem:
    obligors = dim - 2
    tolerated = {30: 13, 100: 25}[obligors]
    shock = Gamma(shape=6, rate=6)

    def margin(u: Tensor) -> Tensor:
        latent = 0.25 * u[:, :1] + 3 * math.sqrt(1 - 0.25**2) * u[:, 2:]
        defaults = latent >= 0.5 * (obligors * shock.from_normal(u[:, 1:2])).sqrt()
        return tolerated + 0.5 - defaults.sum(1).to(u)

    return Problem(margin, dim)


_STIFFNESS = LogNormal(mean=2.5e5, cov=0.2)
_SUSPENSION = normals(c=(424, 10), c_k=(1480, 10), k=(47, 10))

ENTRIES = {
    "piecewise_linear": entry(piecewise_linear, 3.196e-5, "Kinnear 3.50"),
    "meatball": entry(meatball, 1.129e-5, "Kinnear 3.56"),
    "black_swan": entry(black_swan, 3.140e-7, "Kinnear 3.57"),
    "gaussian_mixture": entry(gaussian_mixture, 2.187e-4, "Kinnear 3.61"),
    "two_dof": entry(two_dof, 2.325e-5, "Kinnear 3.67", {"k1": _STIFFNESS, "k2": _STIFFNESS}),
    "vehicle": entry(vehicle, 1.301e-6, "Kinnear 3.68", _SUSPENSION),
    "portfolio_loss": Entry(portfolio_loss, {32: 4.297e-3, 102: 1.824e-3}, "Kinnear 3.72"),
}
