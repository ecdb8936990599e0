"""Archimedean copulas, ``C = psi(t_1 + t_2 + ...)`` with ``t = psi^-1(Phi(z))`` (Nelsen 2006).

Given ``m`` variables whose ``t`` sum to ``s``, the next has the distribution function
``psi^(m)(s + t) / psi^(m)(s)``. Each family writes minus its logarithm so that a tiny ``t`` keeps
its digits, and holds ``t`` as a logarithm, since it spans hundreds of orders of magnitude.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from torchrel.inputs.marginals.base import REACH
from torchrel.numerics.special import log_ndtr, ndtr, ndtri_exp, normal_score
from torchrel.numerics.tensors import finite_or_zero

# Over this much of log t the log of a surprise is nearly straight, and secants reach every digit.
_NEARLY_STRAIGHT = 0.5
_SECANTS = 5


@dataclass(frozen=True)
class Archimedean(ABC):
    theta: float
    #: The parameter at which the variables are independent.
    independent: ClassVar[float] = 0.0

    @staticmethod
    @abstractmethod
    def theta_for(tau: float) -> float: ...

    @abstractmethod
    def log_t(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def score(self, log_t: Tensor) -> Tensor:
        """The inverse of ``log_t``."""

    @abstractmethod
    def surprise(self, m: int, log_s: Tensor, log_t: Tensor) -> Tensor:
        """Minus the log of the conditional distribution function, which rises with ``t``."""

    def joined(self, u: Tensor) -> Tensor:
        columns = [u[:, 0]]
        log_s = self.log_t(u[:, 0])
        for m in range(1, u.shape[1]):
            log_t = self._solve(m, log_s, -log_ndtr(u[:, m]))
            columns.append(self.score(log_t))
            log_s = log_s.logaddexp(log_t)
        return torch.stack(columns, 1)

    def separated(self, z: Tensor) -> Tensor:
        log_t = self.log_t(z)
        sums = log_t.logcumsumexp(1)
        later = (self.surprise(m, sums[:, m - 1], log_t[:, m]) for m in range(1, z.shape[1]))
        return torch.stack([z[:, 0], *(ndtri_exp(-surprise) for surprise in later)], 1)

    def _solve(self, m: int, log_s: Tensor, wanted: Tensor) -> Tensor:
        """The ``log_t`` with the wanted surprise, by bisection and then by secants."""

        def excess(log_t: Tensor) -> Tensor:
            return (self.surprise(m, log_s, log_t) / wanted).log()

        least, most = self.log_t(log_s.new_tensor([REACH, -REACH])).tolist()
        low = torch.full_like(log_s, least)
        width = most - least
        while width > _NEARLY_STRAIGHT:
            width /= 2
            low = low.where(excess(low + width) >= 0, low + width)
        log_t: Tensor = low + width
        step = torch.full_like(low, width)
        before = excess(low)
        for _ in range(_SECANTS):
            now = excess(log_t)
            step = finite_or_zero(step * now / (before - now))
            log_t = (log_t + step).clamp(low, low + width)
            before = now
        return log_t


def _log1p_exp(x: Tensor) -> Tensor:
    return x.logaddexp(torch.zeros_like(x))


class Clayton(Archimedean):
    """``psi(t) = (1 + t)**(-1 / theta)``."""

    @staticmethod
    def theta_for(tau: float) -> float:
        return 2 * tau / (1 - tau)

    def log_t(self, z: Tensor) -> Tensor:
        power = -self.theta * log_ndtr(z)
        return power + (-(-power).expm1()).log()

    def score(self, log_t: Tensor) -> Tensor:
        return ndtri_exp(-_log1p_exp(log_t) / self.theta)

    def surprise(self, m: int, log_s: Tensor, log_t: Tensor) -> Tensor:
        return (1 / self.theta + m) * _log1p_exp(log_t - _log1p_exp(log_s))

    def _solve(self, m: int, log_s: Tensor, wanted: Tensor) -> Tensor:
        power = (wanted / (1 / self.theta + m)).clamp(min=1e-300)
        return _log1p_exp(log_s) + power + (-(-power).expm1()).log()


class Gumbel(Archimedean):
    """``psi(t) = exp(-t**(1 / theta))``."""

    independent = 1.0

    @staticmethod
    def theta_for(tau: float) -> float:
        return 1 / (1 - tau)

    def log_t(self, z: Tensor) -> Tensor:
        return self.theta * (-log_ndtr(z)).log()

    def score(self, log_t: Tensor) -> Tensor:
        return ndtri_exp(-(log_t / self.theta).exp())

    def surprise(self, m: int, log_s: Tensor, log_t: Tensor) -> Tensor:
        # The m-th derivative is psi(t) t**-m times a polynomial in t**alpha.
        alpha = 1 / self.theta
        terms = [0.0, 1.0]
        for order in range(1, m):
            pairs = zip([0.0, *terms], [*terms, 0.0], strict=True)
            terms = [alpha * a + (order - alpha * k) * b for k, (a, b) in enumerate(pairs)]
        powers = alpha * log_s.new_tensor(range(1, m + 1))
        growth = _log1p_exp(log_t - log_s)
        shares = (log_s.new_tensor(terms[1:]).log() + powers * log_s[:, None]).log_softmax(1)
        rises = powers * growth[:, None]
        small = (shares.exp() * rises.clamp(max=1).expm1()).sum(1).log1p()
        polynomial = small.where(rises[:, -1] < 1, (shares + rises).logsumexp(1))
        own = (alpha * (log_s + growth)).exp() * -(-alpha * growth).expm1()
        return own + m * growth - polynomial


class Frank(Archimedean):
    """``psi(t) = -log(1 - (1 - exp(-theta)) exp(-t)) / theta``."""

    @staticmethod
    def theta_for(tau: float) -> float:
        from scipy import integrate, optimize

        def tau_of(theta: float) -> float:
            debye = integrate.quad(lambda t: t / math.expm1(t), 0, min(theta, 60))[0] / theta
            return float(1 + 4 * (debye - 1) / theta)

        return (
            9 * tau if tau < 1e-3 else float(optimize.brentq(lambda t: tau_of(t) - tau, 1e-3, 300))
        )

    def log_t(self, z: Tensor) -> Tensor:
        theta = self.theta
        whole = -math.expm1(-theta)
        share = -(-theta * ndtr(z)).expm1() / whole
        rest = (theta * ndtr(-z)).expm1() / whole
        log_rest = rest.log() - theta
        near_one = (-(-log_rest.exp()).log1p()).log().where(log_rest > -30, log_rest)
        return (-share.log()).log().where(share < 0.5, near_one)

    def score(self, log_t: Tensor) -> Tensor:
        theta = self.theta
        t = log_t.exp()
        w, rest = self._w(t)
        below = -(-w).log1p().where(w < 0.5, rest.log()) / theta
        log_fall = (-(-t).expm1()).log().where(log_t > -30, log_t)
        return normal_score(below, _log1p_exp(math.log(math.expm1(theta)) + log_fall) / theta)

    def surprise(self, m: int, log_s: Tensor, log_t: Tensor) -> Tensor:
        # The m-th derivative is w / (1 - w)**m times an Eulerian polynomial in w.
        terms = [1.0]
        for order in range(2, m):
            pairs = zip([0.0, *terms], [*terms, 0.0], strict=True)
            terms = [(order - k) * a + (k + 1) * b for k, (a, b) in enumerate(pairs)]
        t = log_t.exp()
        w, rest = self._w(log_s.exp())
        powers = log_s.new_tensor(range(len(terms)))
        shares = torch.nn.functional.normalize(t.new_tensor(terms) * w[:, None] ** powers, p=1)
        polynomial = (shares * (-powers * t[:, None]).expm1()).sum(1).log1p()
        return t + m * (-w * (-t).expm1() / rest).log1p() - polynomial

    def _w(self, t: Tensor) -> tuple[Tensor, Tensor]:
        """``(1 - exp(-theta)) exp(-t)``, and 1 less that."""
        whole = -math.expm1(-self.theta)
        return whole * (-t).exp(), math.exp(-self.theta) - whole * (-t).expm1()
