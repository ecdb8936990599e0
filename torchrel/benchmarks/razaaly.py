"""The problems of Razaaly and Congedo's paper on eAK-MCS."""

import math
from functools import partial

from torch import Tensor

from torchrel.benchmarks.cheng import primary_secondary_entry
from torchrel.benchmarks.entry import entry, normals
from torchrel.benchmarks.vorechovsky import four_branch
from torchrel.inputs.marginals.closed_form import LogNormal, Normal, Uniform


def cubic(u: Tensor) -> Tensor:
    return (u[:, 0] - 2) ** 2 / 2 - 1.5 * (u[:, 1] - 5) ** 3 - 3


def cantilever(load: Tensor, depth: Tensor) -> Tensor:
    length = 6.0
    modulus = 2.6e4
    return length / 325 - 3 * length**4 * load / (2 * modulus * depth**3)


def oscillator(m: Tensor, c1: Tensor, c2: Tensor, r: Tensor, f1: Tensor, t1: Tensor) -> Tensor:
    omega = ((c1 + c2) / m).sqrt()
    return 3 * r - (2 * f1 / (m * omega**2) * (omega * t1 / 2).sin()).abs()


def borehole(**x: Tensor) -> Tensor:
    r_w, r, t_u, h_u, t_l, h_l, length, k_w = x.values()
    log_ratio = (r / r_w).log()
    resistance = log_ratio * (1 + t_u / t_l) + 2 * length * t_u / (r_w**2 * k_w)
    return 300 - 2 * math.pi * t_u * (h_u - h_l) / resistance


_CANTILEVER = {"load": Normal(mean=1e-3, cov=0.2), "depth": Normal(mean=0.3, cov=0.1)}
_OSCILLATOR = normals(
    m=(1, 0.05), c1=(1, 0.1), c2=(0.1, 0.01), r=(0.5, 0.05), f1=(0.45, 0.075), t1=(1, 0.2)
)
_BOREHOLE = {
    "r_w": Uniform(low=0.05, high=0.15),
    "r": LogNormal(log_mean=7.71, log_std=1.0056),
    "t_u": Uniform(low=63070, high=115600),
    "h_u": Uniform(low=990, high=1110),
    "t_l": Uniform(low=63.1, high=116),
    "h_l": Uniform(low=700, high=820),
    "length": Uniform(low=1120, high=1680),
    "k_w": Uniform(low=9855, high=12045),
}

ENTRIES = {
    "cubic": entry(cubic, 2.874e-5, "Razaaly 21"),
    "four_branch_rare": entry(partial(four_branch, gap=6), 5.597e-9, "Razaaly 22", threshold=-4),
    "cantilever": entry(cantilever, 3.938e-6, "Razaaly 23", _CANTILEVER),
    "oscillator": entry(oscillator, 1.516e-8, "Razaaly 24", _OSCILLATOR),
    "borehole": entry(borehole, 8.72e-9, "Razaaly 25", _BOREHOLE),
    "primary_secondary_rare": primary_secondary_entry(27.5, 3.785e-7, "Razaaly 26"),
}
