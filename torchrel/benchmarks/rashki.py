"""The problems of Rashki, Faes, Wei and Song's paper on asymptotic subset simulation."""

from functools import partial

import numpy as np
from torch import Tensor

from torchrel.benchmarks.entry import entry
from torchrel.benchmarks.kinnear import meatball
from torchrel.numerics.special import through_numpy


def parabola(u: Tensor) -> Tensor:
    return 7 - u[:, 1] - (u[:, 0] - 0.1) ** 2 / 2


def first_passage(u: Tensor) -> Tensor:
    """A bilinear oscillator under white noise, stepped by semi-implicit Euler from rest."""

    def margin(noise: np.ndarray) -> np.ndarray:
        mass = 1e4
        damping = 800.0
        step = 0.01
        position, velocity, peak = np.zeros((3, len(noise)))
        for load in np.multiply(noise.T, 650.0, order="C"):
            spring = 1e4 * position + 3e4 * np.minimum(np.maximum(position, -0.016), 0.016)
            velocity += (load - damping * velocity - spring) * (step / mass)
            position += step * velocity
            np.maximum(peak, np.abs(position), out=peak)
        return 0.032 - peak

    return through_numpy(margin, u)


ENTRIES = {
    "meatball_flat": entry(partial(meatball, offset=2), 1.948e-5, "Rashki 42, a = 2"),
    "parabola": entry(parabola, 3.463e-4, "Rashki 43"),
    "first_passage": entry(first_passage, 1.26e-4, "Rashki 3.1.2", 1501),
}
