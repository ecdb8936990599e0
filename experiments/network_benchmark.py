"""The reference of the benchmark `network`. With --train, it first makes new weights.

The reference uses no estimator of torchrel's. It samples a unit normal on the failures of each
wrong class, which the methods are not told of.
"""

import math
import sys

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch import nn

from torchrel.benchmarks import network

DIM = 14 * 14


def train():
    """A 196-32-10 network, on all digits but the first ten. The first is the one tested."""
    digits = load_digits()
    images = torch.tensor(digits.images / 16)[:, None]
    images = nn.functional.interpolate(images, 14, mode="bilinear").flatten(1).float()
    labels = torch.tensor(digits.target)
    torch.manual_seed(0)
    layers = nn.Sequential(nn.Linear(DIM, 32), nn.ReLU(), nn.Linear(32, 10))
    optimiser = torch.optim.Adam(layers.parameters(), 0.01)
    for _ in range(300):
        optimiser.zero_grad()
        nn.functional.cross_entropy(layers(images[10:]), labels[10:]).backward()
        optimiser.step()
    tensors = {"image": images[0], **layers.state_dict()}
    whole = {name: (value / network.UNIT).round().short() for name, value in tensors.items()}
    np.savez_compressed(network.FILE, **whole)


def reference(batches, size=20_000):
    """The failure probability and its coefficient of variation."""
    generator = torch.Generator().manual_seed(0)

    def noise(n):
        return torch.randn(n, DIM, generator=generator).double()

    # Each wrong class's design point, by steps to the root of its lead's mean tangent plane.
    centres = torch.zeros(9, DIM).double()
    for _ in range(8):
        centres.requires_grad_()
        leads = network.leads((centres + noise(200)[:, None]).flatten(0, 1))
        leads = leads.view(-1, 9, 9).mean(0).diagonal()
        (slopes,) = torch.autograd.grad(leads.sum(), centres)
        steps = ((slopes * centres).sum(1) - leads) / slopes.square().sum(1)
        centres = (steps[:, None] * slopes).detach()
    masses = (-centres.square().sum(1) / 2).exp()

    shares, terms = nn.functional.normalize(masses + masses.sum() / 200, 1, 0), []
    for _ in range(batches):
        u = centres[torch.multinomial(shares, size, True, generator=generator)] + noise(size)
        log_ratios = (u @ centres.T - centres.square().sum(1) / 2 + shares.log()).logsumexp(1)
        terms.append((-log_ratios).exp() * (network.network(u) <= 0))
    terms = torch.cat(terms)
    return float(terms.mean()), float(terms.std() / terms.mean()) / math.sqrt(len(terms))


if __name__ == "__main__":
    if "--train" in sys.argv:
        train()
    print("pf {:.4e}, CoV {:.2%}".format(*reference(500)))
