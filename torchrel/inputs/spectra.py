"""The usual spectra and envelopes, which studies name. A spectrum is one-sided, in rad/s."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any

import numpy as np

from torchrel import options
from torchrel.errors import InputError

Curve = Callable[[Any], Any]


def _of_positive_numbers(shape: Callable[..., Curve]) -> Callable[..., Curve]:
    @wraps(shape)
    def checked(**given: float) -> Curve:
        return shape(**{key: options.positive(key, value) for key, value in given.items()})

    return checked


@_of_positive_numbers
def white(*, intensity: float) -> Curve:
    return lambda w: intensity


@_of_positive_numbers
def kanai_tajimi(*, intensity: float, frequency: float, damping: float) -> Curve:
    """White noise of that intensity, through a soil layer of that angular frequency and damping."""

    def spectrum(w: Any) -> Any:
        damped = (2 * damping * w / frequency) ** 2
        return intensity * (1 + damped) / ((1 - (w / frequency) ** 2) ** 2 + damped)

    return spectrum


@_of_positive_numbers
def jonswap(*, hs: float, tp: float, gamma: float = 3.3) -> Curve:
    """A sea of significant height ``hs`` (four standard deviations) and peak period ``tp``."""
    peak = 2 * math.pi / tp

    def shape(r: Any) -> Any:
        width = np.where(r <= 1, 0.07, 0.09)
        return r**-5 * np.exp(-1.25 * r**-4) * gamma ** np.exp(-(((r - 1) / width) ** 2) / 2)

    ratios = np.geomspace(0.2, 300, 20_000)
    level = (hs / 4) ** 2 / peak / np.trapezoid(shape(ratios), ratios)
    return lambda w: level * shape(w / peak)


@_of_positive_numbers
def kaimal(*, std: float, length: float, speed: float) -> Curve:
    """Turbulence with that integral scale, in a wind of that mean speed."""
    time = length / speed
    return lambda w: std**2 * (2 * time / math.pi) / (1 + 3 * time * w / math.pi) ** (5 / 3)


@_of_positive_numbers
def jennings(*, rise: float, until: float, decay: float) -> Curve:
    """An envelope that grows as a parabola to 1 at ``rise``, and falls off after ``until``."""
    if until < rise:
        raise InputError(f"until ({until:g}) must not come before rise ({rise:g}).")
    return lambda t: np.minimum(t / rise, 1) ** 2 * np.exp(-decay * np.maximum(t - until, 0))


def cut_off(spectrum: Curve, top: float) -> Curve:
    return lambda w: spectrum(w) * (w <= top)


def through(places: list[float], values: list[float]) -> Curve:
    """Straight between a table's rows, and 0 beyond them."""
    if len(places) < 2 or len(set(places)) < len(places):
        raise InputError("The table needs two rows or more, each at another frequency or time.")
    x, y = np.array(sorted(zip(places, values, strict=True))).T
    # A time that rounding has put just past the last row is still at it.
    slack = 1e-9 * np.ptp(x)
    return lambda at: np.interp(at, x, y) * ((x[0] - slack <= at) & (at <= x[-1] + slack))


SPECTRA: dict[str, Callable[..., Curve]] = {
    "white": white,
    "kanai_tajimi": kanai_tajimi,
    "jonswap": jonswap,
    "kaimal": kaimal,
}
ENVELOPES: dict[str, Callable[..., Curve]] = {"jennings": jennings}
