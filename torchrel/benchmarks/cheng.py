"""The problems of Cheng, Papaioannou and Straub's paper on enhanced SDIS."""

import math

from scipy import special
from torch import Tensor

from torchrel.benchmarks.entry import Entry, entry, normals
from torchrel.inputs.marginals.closed_form import LogNormal
from torchrel.numerics.special import log_ndtr
from torchrel.problem.problem import Problem


def camel(x1: Tensor, x2: Tensor) -> Tensor:
    humps = 5 * (4 - 2.1 * x1**2 + x1**4 / 3) * x1**2 + 10 * (x2**2 - 1) * x2**2
    return humps + 5 * x1 * x2 + 2.6


def primary_secondary(**x: Tensor) -> Tensor:
    """The strength of a secondary spring, less its peak force under white noise."""
    m_p, m_s, k_p, k_s, zeta_p, zeta_s, strength, intensity = x.values()
    omega_p = (k_p / m_p).sqrt()
    omega_s = (k_s / m_s).sqrt()
    omega = (omega_p + omega_s) / 2
    zeta = (zeta_p + zeta_s) / 2
    detuning = (omega_p - omega_s) / omega
    alone = math.pi * intensity / (4 * zeta_s * omega_s**3)
    coupling = zeta * zeta_s / (zeta_p * zeta_s * (4 * zeta**2 + detuning**2) + m_s / m_p * zeta**2)
    damping = (zeta_p * omega_p**3 + zeta_s * omega_s**3) * omega_p / (4 * zeta * omega**4)
    return strength - 3 * k_s * (alone * coupling * damping).sqrt()


def primary_secondary_entry(strength: float, reference: float, source: str) -> Entry:
    moments = {
        "m_p": (1.5, 0.1),
        "m_s": (0.01, 0.1),
        "k_p": (1, 0.2),
        "k_s": (0.01, 0.2),
        "zeta_p": (0.05, 0.4),
        "zeta_s": (0.02, 0.5),
        "strength": (strength, 0.1),
        "intensity": (100, 0.1),
    }
    inputs = {name: LogNormal(mean=mean, cov=cov) for name, (mean, cov) in moments.items()}
    return entry(primary_secondary, reference, source, inputs)


def two_branch(u: Tensor) -> Tensor:
    return 3.5 - u.sum(1).abs() / math.sqrt(u.shape[1]) + (u[:, 0] - u[:, 1]) ** 2 / 10


def log_sum(dim: int) -> Problem:
    capacity = float(special.gammainccinv(dim, 5e-5))
    return Problem(lambda u: capacity + log_ndtr(-u).sum(1), dim)


_CAMEL_INPUTS = normals(x1=(0, 0.05), x2=(0, 0.18))

ENTRIES = {
    "camel": entry(camel, 3.692e-5, "Cheng 44", _CAMEL_INPUTS),
    "primary_secondary": primary_secondary_entry(21.5, 4.415e-5, "Cheng 45"),
    "two_branch": Entry(lambda dim: Problem(two_branch, dim), {2: 2.917e-4}, "Cheng 46", 2),
    "log_sum": Entry(log_sum, {2: 5e-5}, "Cheng 47", 1),
}
