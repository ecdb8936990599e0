"""Simulators in torch, which step a whole batch at once and which autograd can follow.

Each unbinds its inputs once. Indexing them at every step would make the backward pass quadratic.
"""

import math
from functools import cache

import torch
from torch import Tensor

from torchrel.benchmarks.entry import entry
from torchrel.inputs.marginals.closed_form import LogNormal
from torchrel.inputs.vector import Vector

_DUFFING_STEP = 0.004


def backlog(arrivals: Tensor) -> Tensor:
    """A queue that clears 1.3 a period. Its backlog is the net inflow since it was last empty."""
    inflow = (arrivals - 1.3).cumsum(1)
    return 13 - (inflow - inflow.cummin(1).values.clamp(max=0)).amax(1)


def pendulum(u: Tensor) -> Tensor:
    """An inverted pendulum in gusts, held up by a controller that saturates."""
    angle = speed = u.new_zeros(len(u))
    angles = []
    for gust in u.T.contiguous().unbind():
        torque = 8 * torch.tanh(30 / 8 * angle + speed)
        speed = speed + 0.05 * (9.81 * angle.sin() - torque + 3.2 * gust)
        angle = angle + 0.05 * speed
        angles.append(angle)
    return 0.5 - torch.stack(angles).abs().amax(0)


@cache
def _harmonics() -> Tensor:
    """The ground's acceleration at each step of ``duffing``, for a unit of each input."""
    spacing = 0.15 * math.pi
    steps = torch.arange(499, dtype=torch.float64, device="cpu")
    phases = torch.outer(_DUFFING_STEP * steps, spacing * steps[:100])
    return math.sqrt(0.01 * spacing) * torch.cat([phases.cos(), phases.sin()], 1)


def duffing(u: Tensor) -> Tensor:
    """A hardening oscillator on shaking ground, which must end between two bounds."""
    z = u.new_zeros(len(u))
    speed = z + 1.5
    for ground in (_harmonics().to(u) @ u.T).unbind():
        braking = ground + 0.2 * math.pi * speed + 4 * math.pi**2 * (z + z**3)
        z = z + _DUFFING_STEP * speed
        speed = speed - _DUFFING_STEP * braking
    return torch.minimum(0.1 - z, z + 0.06)


def drift(u: Tensor) -> Tensor:
    """Two coupled stochastic differential equations. Each has half of the inputs as its noise."""
    step = 2 / u.shape[1]
    spread = math.sqrt(step / 2)
    x = y = u.new_zeros(len(u))
    noise = u.T.contiguous().unbind()
    half = len(noise) // 2
    for on_x, on_y in zip(noise[:half], noise[half:], strict=True):
        next_x = x.addcmul(x, y, value=-step).add(on_x, alpha=spread)
        next_y = y.addcmul(x, x, value=step).add(on_y, alpha=spread / 2)
        x = math.exp(-step) * next_x
        y = math.exp(-4 * step) * next_y
    return 3 - x - 2 * y


ENTRIES = {
    "backlog": entry(
        backlog,
        3.355e-5,
        "a queue, by quadrature",
        {"arrivals": Vector(LogNormal(mean=1, std=0.6), 40)},
    ),
    "pendulum": entry(pendulum, 2.01e-7, "a saturating controller, sampled to 2%", 100),
    "duffing": entry(duffing, 4.28e-4, "a Duffing oscillator, sampled to 2%", 200),
    "drift": entry(drift, 8.68e-6, "after Schorlepp et al., sampled to 2%", 4000),
}
