"""A random field on some points, from its Karhunen-Loeve expansion."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import special

from torchrel import limits, options
from torchrel.errors import InputError
from torchrel.inputs import nataf
from torchrel.inputs.arrays import as_floats
from torchrel.inputs.expansion import Expansion
from torchrel.inputs.marginals.adapters import as_marginal


class Field(Expansion):
    """A quantity that varies in space, which the model gets as one argument ``(n, len(points))``.

    Each point has exactly the marginal. The kernel is the correlation of the normal field beneath.

    >>> soil = tr.Field(tr.LogNormal(mean=20, cov=0.3), range(100), length=30)

    Args:
        points: Their coordinates, ``(m,)`` or ``(m, axes)`` with up to three axes.
        length: The correlation length, or one for each axis. ``h`` is a distance in these units.
        kernel: ``"exponential"`` is ``exp(-h)``, ``"gaussian"`` is ``exp(-h**2)``, and ``"matern"``
            lies between them, with the smoothness ``nu``.
        variance: The share of the normal field's variance to keep. Less than 1 takes fewer
            dimensions, but makes pf too low if the response depends on fine detail.
    """

    def __init__(
        self,
        marginal: Any,
        points: Any,
        *,
        length: Any,
        kernel: str = "exponential",
        nu: float = 1.5,
        variance: float = 1.0,
    ) -> None:
        from scipy.spatial.distance import cdist

        marginal = as_marginal(marginal)
        self.points = _points(points)
        axes = self.points.shape[1]
        self.length = [options.positive("length", one) for one in np.ravel(length).tolist()]
        if len(self.length) not in (1, axes):
            raise InputError(f"length must be one number, or one for each of the {axes} axes.")
        self.kernel = options.one_of("kernel", kernel, ("exponential", "gaussian", "matern"))
        scaled = self.points / self.length
        correlation = _correlation(cdist(scaled, scaled), kernel, options.positive("nu", nu))
        super().__init__(marginal, correlation, variance)

    def link(self, other: "Field") -> Any:
        """The correlations ``(dim, other.dim)`` of the coefficients, for 1 at every point.

        Both fields are taken to smooth white noise on their points, and the noises are correlated
        point by point. With one kernel and length, that links each coefficient to its twin alone.
        """
        a = self._modes.numpy()
        b = other._modes.numpy()
        if a.shape == b.shape and np.allclose(a, b):
            return np.eye(self.dim)
        reached = (a @ self._shapes.T) * (b @ other._shapes.T)
        even = np.full(self.size, 1 / reached.sum(1).mean())
        strengths = even + np.linalg.lstsq(reached, 1 - reached @ even, rcond=1e-3)[0]
        return self._shapes.T * strengths @ other._shapes

    def __repr__(self) -> str:
        return (
            f"Field({self.marginal.as_given()} on {self.size} points, {self.kernel} kernel of "
            f"length {' by '.join(f'{one:g}' for one in self.length)}: {self._extent()})"
        )


def linked_factor(fields: Mapping[str, Field], correlation: Any) -> Any:
    """The Cholesky factor that gives fields' coefficients a correlation at each point."""
    names = list(fields)
    listed = list(fields.values())
    normal = nataf.normal_factor(correlation, [field.marginal for field in listed], names)
    normal = normal @ normal.T
    nataf.check_size(sum(field.dim for field in listed))
    blocks = [[np.eye(field.dim)] * len(listed) for field in listed]
    for i, j in zip(*np.triu_indices(len(listed), 1), strict=True):
        a = listed[i]
        b = listed[j]
        linked = abs(normal[i, j]) > 1e-12
        if linked and not (a.points.shape == b.points.shape and np.allclose(a.points, b.points)):
            raise InputError(f"To be correlated, {names[i]} and {names[j]} need the same points.")
        blocks[i][j] = normal[i, j] * a.link(b) if linked else np.zeros((a.dim, b.dim))
        blocks[j][i] = blocks[i][j].T
    owners = [name for name, field in fields.items() for _ in range(field.dim)]
    try:
        return nataf.cholesky(np.block(blocks), owners, "The correlations")
    except InputError:
        raise InputError(
            f"The kernels of {', '.join(names)} are too unlike for so strong a correlation. Weaken "
            "it, or give them one kernel and length."
        ) from None


def _points(points: Any) -> Any:
    array = as_floats(points)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2 or not array.size or array.shape[1] > 3 or not np.isfinite(array).all():
        raise InputError("A field's points are finite numbers, or rows of two or three of them.")
    limits.check("A field's number of points", len(array), limits.CORRELATED_INPUTS, "Use fewer.")
    return array


def _correlation(h: Any, kernel: str, nu: float) -> Any:
    if kernel != "matern":
        return np.exp(-h if kernel == "exponential" else -(h**2))
    if nu > 30:
        raise InputError('A Matern kernel with nu over 30 is all but "gaussian". Use that.')
    r = np.maximum(math.sqrt(2 * nu) * h, 1e-8)
    logs = (1 - nu) * math.log(2) - special.gammaln(nu) + nu * np.log(r) - r
    return np.where(h > 0, np.exp(logs) * special.kve(nu, r), 1.0)
