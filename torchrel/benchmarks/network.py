"""The robustness of a small ReLU network: the chance that pixel noise changes its answer.

``experiments/network_benchmark.py`` trained it, on the handwritten digits of Alpaydin and Kaynak
that scikit-learn ships. Its weights are stored as whole numbers, so it is one problem everywhere.
"""

from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchrel.benchmarks.entry import entry

FILE = Path(__file__).with_suffix(".npz")
UNIT = 1 / 128  # of the stored numbers
NOISE = 0.158  # of a pixel's range


def leads(u: Tensor) -> Tensor:
    """How far the right class, 0, is ahead of each of the nine others, for noise ``(n, 196)``."""
    image, first, first_bias, second, second_bias = (part.to(u) for part in _stored())
    logits = ((image + NOISE * u) @ first.T + first_bias).relu() @ second.T + second_bias
    return logits[:, :1] - logits[:, 1:]


def network(u: Tensor) -> Tensor:
    return leads(u).amin(1)


@cache
def _stored() -> list[Tensor]:
    names = ("image", "0.weight", "0.bias", "2.weight", "2.bias")
    with np.load(FILE, allow_pickle=False) as arrays:
        return [torch.from_numpy(UNIT * arrays[name].astype(float)) for name in names]


ENTRIES = {"network": entry(network, 2.296e-5, "digits of Alpaydin and Kaynak", 196)}
