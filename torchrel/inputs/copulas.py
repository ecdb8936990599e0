"""Dependence that is not Gaussian, as a Rosenblatt transform that keeps its digits in both tails.

A family maps independent standard normals ``u`` to dependent ones ``z``, and back. Each ``u`` is
the normal score of its variable's distribution given the variables before it.
"""

import math
from collections.abc import Sequence

import torch
from scipy import special
from torch import Tensor

from torchrel import options
from torchrel.errors import InputError
from torchrel.inputs.archimedean import Archimedean, Clayton, Frank, Gumbel
from torchrel.numerics.special import ndtr, ndtri, through_numpy

_ARCHIMEDEAN: dict[str, type[Archimedean]] = {"clayton": Clayton, "gumbel": Gumbel, "frank": Frank}
_STRONGEST_TAU = 0.98
_STEP = 1e-6


class Copula:
    """Joins some inputs, each pair of them alike, by a dependence that is not normal.

    >>> storm = tr.Copula("gumbel", ["wind", "wave"], tau=0.5)

    Args:
        family: ``"gumbel"`` ties large values together, ``"clayton"`` small ones, ``"student"``
            both, and ``"frank"`` neither.
        names: The inputs, or entries of vectors such as ``"load[0]"``.
        tau: Kendall's rank correlation.
        theta: The family's own parameter, in place of ``tau``. Student's is its correlation.
        df: Student's degrees of freedom.
        rotation: 180 turns every input round. For two inputs, 90 turns the first and 270 the
            second, which makes ``tau`` negative.
    """

    def __init__(
        self,
        family: str,
        names: Sequence[str],
        *,
        tau: float | None = None,
        theta: float | None = None,
        df: float | None = None,
        rotation: int = 0,
    ) -> None:
        self.family = options.one_of("copula", str(family).lower(), ["student", *_ARCHIMEDEAN])
        listed = isinstance(names, Sequence) and not isinstance(names, str)
        if not listed or len(names) < 2 or len(set(names)) < len(names):
            raise InputError(f"A copula joins a list of two inputs or more, not {names!r}.")
        if (tau is None) == (theta is None):
            raise InputError("Give a copula one of tau and theta.")
        if (df is None) == (self.family == "student"):
            raise InputError("A Student copula needs df, and no other family takes it.")
        if rotation not in ((0, 90, 180, 270) if len(names) == 2 else (0, 180)):
            raise InputError("rotation must be 0 or 180, or for two inputs 90 or 270.")
        self.names = list(names)
        self.settings = {"tau": tau, "theta": theta, "df": df, "rotation": rotation or None}
        self._signs = [-1 if rotation in (90, 180) else 1] + [-1 if rotation >= 180 else 1] * (
            len(names) - 1
        )
        if tau is None:
            strength = options.number("theta", theta)
        else:
            strength = self._unrotated(options.number("tau", tau), rotation)
        if df is None:
            self._joint: Archimedean | _Student = self._archimedean(strength, by_tau=theta is None)
        else:
            rho = strength if tau is None else math.sin(math.pi / 2 * strength)
            self._joint = _Student(rho, options.positive("df", df), len(names))

    def joined(self, u: Tensor) -> Tensor:
        """Autograd cannot follow a root search or SciPy, so its slopes are finite differences."""
        signs = u.new_tensor(self._signs)
        fixed = u.detach()
        z = start = signs * self._joint.joined(signs * fixed)
        for unit in signs.abs().diag() if u.requires_grad else ():
            moved = signs * self._joint.joined(signs * (fixed + _STEP * unit))
            z = z + ((u - fixed) @ unit)[:, None] * (moved - start) / _STEP
        return z

    def separated(self, z: Tensor) -> Tensor:
        signs = z.new_tensor(self._signs)
        return signs * self._joint.separated(signs * z)

    def __repr__(self) -> str:
        settings = "".join(f", {k}={v:g}" for k, v in self.settings.items() if v is not None)
        return f"Copula({self.family!r}, {self.names}{settings})"

    def _unrotated(self, tau: float, rotation: int) -> float:
        if not abs(tau) <= _STRONGEST_TAU:
            raise InputError(f"tau must lie between -{_STRONGEST_TAU} and {_STRONGEST_TAU}.")
        if rotation not in (90, 270):
            return tau
        # People quote a rotated copula's tau with either sign, and only one is possible.
        return abs(tau) if self.family in ("clayton", "gumbel") else -tau

    def _archimedean(self, strength: float, *, by_tau: bool) -> Archimedean:
        kind = _ARCHIMEDEAN[self.family]
        if strength < 0 and kind is Frank and len(self.names) == 2:  # its own mirror image
            self._signs[0] = -self._signs[0]
            strength = -strength
        theta = kind.theta_for(max(strength, 0.0)) if by_tau else strength
        most = kind.theta_for(_STRONGEST_TAU)
        if not kind.independent < theta <= most * (1 + 1e-9):
            raise InputError(
                f"A {self.family} copula needs tau above 0, or theta above {kind.independent:g} "
                f"and up to {most:.3g}. For two inputs that move apart, use rotation=90 or 270; "
                "for independent ones, leave it out."
            )
        return kind(theta)


class _Student:
    def __init__(self, rho: float, df: float, size: int) -> None:
        if not -1 / (size - 1) < rho < 1:
            raise InputError(
                f"{size} inputs cannot all have a correlation of {rho:g}. Choose one between "
                f"{-1 / (size - 1):.3g} and 1."
            )
        eye = torch.eye(size, dtype=torch.float64, device="cpu")
        self._factor = torch.linalg.cholesky(rho + (1 - rho) * eye)
        self._df = df

    def joined(self, u: Tensor) -> Tensor:
        columns = []
        squares = self._df
        for k, column in enumerate(u.T):
            columns.append(_to_t(column, self._df + k) * (squares / (self._df + k)) ** 0.5)
            squares = squares + columns[-1].square()
        return _from_t(torch.stack(columns, 1) @ self._factor.to(u).T, self._df)

    def separated(self, z: Tensor) -> Tensor:
        w = torch.linalg.solve_triangular(self._factor.to(z), _to_t(z, self._df).T, upper=False)
        before = self._df + torch.cat([torch.zeros_like(w[:1]), w[:-1].square().cumsum(0)])
        scaled = (w[k] * ((self._df + k) / before[k]).sqrt() for k in range(len(w)))
        return torch.stack([_from_t(t, self._df + k) for k, t in enumerate(scaled)], 1)


def _to_t(z: Tensor, df: float) -> Tensor:
    depth = through_numpy(lambda p: -special.stdtrit(df, p), ndtr(-z.abs()))
    return z.sign() * depth.abs().clamp(max=1e150)


def _from_t(t: Tensor, df: float) -> Tensor:
    return -t.sign() * ndtri(through_numpy(lambda v: special.stdtr(df, v), -t.abs()))
