"""A Gaussian process in time, from its spectrum."""

import math
from contextlib import suppress
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchrel import limits
from torchrel.errors import InputError
from torchrel.inputs.arrays import as_floats
from torchrel.inputs.expansion import Expansion
from torchrel.inputs.marginals.closed_form import Normal
from torchrel.inputs.spectra import Curve

# The share of the variance that may lie above the highest frequency that the steps can show.
_MOST_ALIASED = 0.1
# The covariance is that of a process that repeats only after so many durations.
_DURATIONS = 128
_CELLS_A_DECADE = 12_000


class Process(Expansion):
    """A Gaussian process with a mean of 0, as one argument ``(n, len(times))``.

    It is the expansion of its covariance on the times, so it has no period.

    >>> waves = tr.Process(lambda w: 2 * np.exp(-8 * (w - 0.7) ** 2), np.arange(0, 120, 0.5))

    Args:
        spectrum: A one-sided function of angular frequency: its integral from 0 is the variance.
        times: In rising order.
        envelope: What the stationary process is multiplied by: a function of time, or its values.
        variance: The share of the variance to keep. Less than 1 takes fewer dimensions, but makes
            pf too low if the structure responds where the spectrum is weak.

    Attributes:
        std: The standard deviation, before any envelope.
    """

    def __init__(
        self,
        spectrum: Curve,
        times: Any,
        envelope: Any = None,
        *,
        variance: float = 1.0,
    ) -> None:
        self.times = times = _times(times)
        if not callable(spectrum):
            raise InputError(f"spectrum must be a function of angular frequency, not {spectrum!r}.")
        scale = _values_of(1.0 if envelope is None else envelope, times, "envelope")
        if not (scale := _checked(scale, times, "envelope")).any():
            raise InputError("The envelope is 0 at every time.")
        covariance = _covariance(*_lines(spectrum, times), times)
        self.std = math.sqrt(covariance[0, 0])
        # A flat spectrum has equal eigenvalues, whose vectors would differ between machines. A
        # slight tilt parts them, and is taken out again.
        tilt = np.linspace(1 + 1e-4, 1, len(times))
        covariance *= np.outer(scale * tilt, scale * tilt) / self.std**2
        super().__init__(Normal(mean=0, std=1), covariance, variance)
        self._modes *= torch.from_numpy(self.std / tilt)[:, None]
        self._enveloped = envelope is not None

    def values(self, coefficients: Tensor) -> Tensor:
        return coefficients @ self._modes.to(coefficients).T

    def varied(self, moment: str, value: float) -> NoReturn:
        raise InputError(
            "A Process has no moment to vary. Multiply it by a constant, and vary that."
        )

    def __repr__(self) -> str:
        return (
            f"Process(std {self.std:.4g}{' times an envelope' * self._enveloped}, at {self.size} "
            f"times from {self.times[0]:g} to {self.times[-1]:g}: {self._extent()})"
        )


def _times(times: Any) -> Any:
    array = as_floats(times)
    if (
        array.ndim != 1
        or len(array) < 2
        or not (np.isfinite(array).all() and (np.diff(array) > 0).all())
    ):
        raise InputError("A process's times are two or more finite numbers, in rising order.")
    mend = "Take longer steps, and interpolate in the solver."
    limits.check("A process's number of times", len(array), limits.CORRELATED_INPUTS, mend)
    return array


def _values_of(given: Any, at: Any, name: str) -> Any:
    """Of a function written for torch, for NumPy or for one number, or of values as they are."""
    with np.errstate(all="ignore"):
        found = _called(given, at, name) if callable(given) else given
    values = as_floats(found)
    if values.shape != at.shape and not (values.size == 1 and np.isfinite(values).all()):
        each = "frequency" if name == "spectrum" else f"of the {len(at):,} times"
        raise InputError(f"The {name} must give one number for each {each}.")
    return np.broadcast_to(values, at.shape)


def _checked(values: Any, at: Any, name: str) -> Any:
    finite = np.isfinite(values)
    rounding = 1e-12 * values[finite].max(initial=0.0)
    for i in np.flatnonzero(~(finite & (values >= -rounding)))[:1]:
        raise InputError(
            f"The {name} is {values[i]:g} at {at[i]:g}. It must be finite, and not below 0."
        )
    return values.clip(0)


def _without_overflow(values: Any, frequencies: Any, widths: Any) -> Any:
    """A formula with cosh or exp overflows far out, where it has long since died away."""
    for i in np.flatnonzero(~np.isfinite(values))[:1]:
        variances = values[:i] * widths[:i]
        last_octave = variances[frequencies[:i] > frequencies[i] / 2].sum()
        if last_octave < variances.sum() / 100 and not np.nan_to_num(values[i:], posinf=0).any():
            return np.where(frequencies < frequencies[i], values, 0.0)
    return values


def _called(function: Curve, at: Any, name: str) -> Any:
    # A function for another kind of argument raises in ways of its own.
    for argument in (at.copy(), torch.from_numpy(at.copy())):
        with suppress(Exception):
            return function(argument)
    try:
        return [_or_nan(function, one) for one in at.tolist()]
    except Exception as error:
        raise InputError(f"The {name} raised {type(error).__name__}: {error}") from error


def _or_nan(function: Curve, at: float) -> Any:
    try:
        return function(at)
    except OverflowError:
        return math.nan


def _lines(spectrum: Curve, times: Any) -> tuple[Any, Any]:
    """The spectrum as narrow cells: the frequency of each, and its variance."""
    duration = np.ptp(times)
    step = np.diff(times).max()
    nyquist = math.pi / step
    low = math.log10(1e-8 / duration)
    high = math.log10(1e6 * nyquist)
    edges = np.union1d(
        np.logspace(low, high, int(_CELLS_A_DECADE * (high - low))),
        np.linspace(0, 4 * nyquist, 128 * round(duration / step) + 1),
    )
    frequencies = (edges[1:] + edges[:-1]) / 2
    widths = np.diff(edges)
    values = _without_overflow(_values_of(spectrum, frequencies, "spectrum"), frequencies, widths)
    variances = _checked(values, frequencies, "spectrum") * widths
    if not (total := variances.sum()) > 0:
        raise InputError("The spectrum is 0 at every frequency.")
    if variances[frequencies < 1e-7 / duration].sum() > total / 100:
        raise InputError(
            "The spectrum has no finite integral near 0. Cut it off at a low frequency."
        )
    if variances[frequencies > 1e5 * nyquist].sum() > total / 100:
        raise InputError(
            "The spectrum does not die away, so any time step is too coarse for it. Make it 0 "
            f"above some frequency: steps of {step:g} can show up to {nyquist:.4g}."
        )
    if (aliased := variances[frequencies > nyquist].sum() / total) > _MOST_ALIASED:
        needed = frequencies[np.searchsorted(variances.cumsum(), (1 - _MOST_ALIASED / 2) * total)]
        raise InputError(
            f"Time steps of {step:g} are too coarse for this spectrum: {aliased:.0%} of its "
            f"variance lies above pi / step, which is {nyquist:.4g}. Take steps of "
            f"{math.pi / needed:.2g} or less, or cut the spectrum off."
        )
    return frequencies, variances


def _covariance(frequencies: Any, variances: Any, times: Any) -> Any:
    """The cosine transform of the lines at even lags, by an FFT, and a spline between those."""
    from scipy.interpolate import CubicSpline

    steps = np.diff(times)
    duration = np.ptp(times)
    even = np.ptp(steps) < 1e-3 * steps.max()
    count = len(steps) if even else math.ceil(8 * duration / steps.max())
    size = 2 ** math.ceil(math.log2(_DURATIONS * max(count, 2000)))
    # Each line is shared between the two nearest bins, which wrap round as aliases do.
    bins, share = np.divmod(frequencies * (duration / count) * size / (2 * math.pi), 1)
    binned = sum(
        np.bincount((bins.astype(np.int64) + side) % size, variances * weight, size)
        for side, weight in enumerate((1 - share, share))
    )
    at_lags = np.fft.rfft(binned).real[: count + 1]
    if even:
        return at_lags[np.abs(np.arange(len(times))[:, None] - np.arange(len(times)))]
    spline = CubicSpline(np.linspace(0, duration, count + 1), at_lags)
    return spline(np.abs(times[:, None] - times))
