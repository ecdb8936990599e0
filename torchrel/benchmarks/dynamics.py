"""Oscillators under random loads, their cheap linear stand-ins, and a solver that is random."""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from torchrel.benchmarks.entry import Entry, entry, lognormals
from torchrel.inputs.marginals.closed_form import LogNormal
from torchrel.inputs.process import Process
from torchrel.inputs.unordered import Seed
from torchrel.numerics.special import through_numpy
from torchrel.problem.problem import Problem
from torchrel.problem.systems import any_of

# The time step of the damper, and their number.
_STEP = 0.01
_STEPS = 1500


def _impulse_response(times: np.ndarray, frequency: float, damping: float) -> np.ndarray:
    damped = frequency * math.sqrt(1 - damping**2)
    return np.exp(-damping * frequency * times) * np.sin(damped * times) / damped  # type: ignore[no-any-return]


def _convolved(loads: Tensor, response: np.ndarray) -> Tensor:
    size = 3072 if len(response) <= 1536 else 2 * len(response)
    spectrum = torch.fft.rfft(loads, size) * torch.fft.rfft(loads.new_tensor(response), size)
    return torch.fft.irfft(spectrum, size)[:, : len(response)]  # type: ignore[no-any-return]


def displacements(u: Tensor) -> Tensor:
    """A lightly damped oscillator's sizes of displacement under white noise, 0.02 s apart."""
    response = _impulse_response(0.02 * np.arange(u.shape[1]), 7.85, 0.02)
    return _convolved(u, math.sqrt(2 * math.pi * 0.02) * response).abs()


def passage_margins(u: Tensor, level: float = 2.0) -> Tensor:
    return level - displacements(u)


@cache
def _ground_motion() -> np.ndarray:
    """The acceleration at each half step, for a unit of each input."""
    width = 0.05 * math.pi
    phases = np.outer(width * (np.arange(500) + 0.5), np.arange(2 * _STEPS + 1) * _STEP / 2)
    return math.sqrt(1e-2 * width) * np.vstack([np.cos(phases), np.sin(phases)])  # type: ignore[no-any-return]


def damper(u: Tensor) -> Tensor:
    """An oscillator with a nonlinear viscous damper, stepped by Runge-Kutta from rest."""

    def margin(u: np.ndarray) -> np.ndarray:
        ground = _ground_motion().T @ u.T
        x, v, peak = np.zeros((3, len(u)))

        def rate(x: np.ndarray, v: np.ndarray, half_step: int) -> np.ndarray:
            force = np.copysign(np.abs(v) ** 0.3, v) * (800 / 3000)
            return -ground[half_step] - v - 100 * x - force  # type: ignore[no-any-return]

        for i in range(0, 2 * _STEPS, 2):
            a1 = rate(x, v, i)
            a2 = rate(x + _STEP / 2 * v, v2 := v + _STEP / 2 * a1, i + 1)
            a3 = rate(x + _STEP / 2 * v2, v3 := v + _STEP / 2 * a2, i + 1)
            a4 = rate(x + _STEP * v3, v4 := v + _STEP * a3, i + 2)
            x = x + _STEP / 6 * (v + 2 * (v2 + v3) + v4)
            v = v + _STEP / 6 * (a1 + 2 * (a2 + a3) + a4)
            np.maximum(peak, np.abs(x), out=peak)
        return 0.06 - peak

    return torch.cat([through_numpy(margin, part) for part in u.split(2000)])


@cache
def _linear_displacements() -> Tensor:
    response = _impulse_response(_STEP * np.arange(_STEPS + 1), 10, 5000 / 60_000)
    ground = torch.from_numpy(_ground_motion()[:, ::2].copy())
    return _convolved(ground, -_STEP * response)[:, ::2].contiguous()


def linear_damper(u: Tensor) -> Tensor:
    """A guide for ``damper``, with more viscous damping in place of the device."""
    return 0.06 - (u @ _linear_displacements().to(u)).abs().amax(1)


def random_beam(p: Tensor, L: Tensor, b: Tensor, h: Tensor, seed: Tensor) -> Tensor:
    """The solver draws the modulus itself."""
    normals = p.new_tensor([np.random.default_rng(s).standard_normal() for s in seed.tolist()])
    modulus = LogNormal(mean=3e10, std=4.5e9).from_normal(normals)
    return 0.02 - 5 * p * L**4 / (32 * modulus * b * h**3)


def swell(frequency: np.ndarray) -> np.ndarray:
    """A narrow band about 1 rad/s, with a variance of 1."""
    return np.exp(-(((frequency - 1) / 0.15) ** 2) / 2) / (0.15 * math.sqrt(2 * math.pi))  # type: ignore[no-any-return]


def crest_margins(height: Tensor) -> Tensor:
    return 4.5 - height


def _narrow_band(_: int) -> Problem:
    # The reference is that of these 22 modes.
    height = Process(swell, np.linspace(0, 60, 601), variance=0.999)
    return Problem(any_of(crest_margins), {"height": height})


_BEAM = {
    **lognormals(p=(1e4, 2e3), L=(5, 0.05), b=(0.15, 0.0075), h=(0.3, 0.015)),
    "seed": Seed(),
}

ENTRIES = {
    "linear_passage": entry(any_of(passage_margins), 1.216e-4, "after Au and Beck", 1501),
    "damper": entry(damper, 3.15e-7, "Xian and Wang", 1000),
    "random_beam": entry(random_beam, 1.0186e-3, "after Pires et al.", _BEAM),
    "narrow_band": Entry(_narrow_band, {22: 3.74e-4}, "a swell's crests, 4% under Rice's rate"),
}
