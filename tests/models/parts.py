"""Modules as a PyTorch user writes them. Studies in the tests name this file."""

import math

import torch
from torch import nn

import torchrel as tr


class Trained(tr.Density):
    """Its mean is a parameter, which its samples and its last loss still depend on."""

    def __init__(self, dim, steps=20):
        super().__init__()
        self.dim, self.steps = dim, steps
        self.mu = nn.Parameter(torch.zeros(dim, dtype=torch.float64))

    def fit(self, x, weights=None, generator=None):
        optimiser = torch.optim.SGD(self.parameters(), lr=0.5)
        for _ in range(self.steps):
            optimiser.zero_grad()
            self.loss = -(weights * self.log_prob(x)).sum() / weights.sum()
            self.loss.backward()
            optimiser.step()
        return self

    def sample(self, n, generator=None):
        return self.mu + torch.randn(n, self.dim, generator=generator, dtype=torch.float64)

    def log_prob(self, x):
        return -((x - self.mu).square().sum(1) + self.dim * math.log(2 * math.pi)) / 2


class Single(tr.Density):
    """In float32, with a plain attribute for its state, and torch's global generator."""

    def __init__(self, dim):
        super().__init__()
        self.register_buffer("factor", 1.1 * torch.eye(dim))

    def fit(self, x, weights=None, generator=None):
        mean = weights @ x @ self.factor / 1.1 / weights.sum()
        self.normal = torch.distributions.MultivariateNormal(mean, scale_tril=self.factor)

    def sample(self, n, generator=None):
        return self.normal.sample((n,))

    def log_prob(self, x):
        return self.normal.log_prob(x @ torch.eye(len(self.factor)))


class Net(nn.Module):
    def __init__(self, dim, Width=4, bias=True):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(dim, Width, bias), nn.Tanh(), nn.Linear(Width, 1))

    def forward(self, x):
        return self.layers(x)


class Logistic(tr.Classifier):
    """In float32, with a function among its attributes."""

    def __init__(self, dim):
        super().__init__()
        self.linear, self.squeeze = nn.Linear(dim, 1), torch.flatten

    def fit(self, x, labels, weights=None):
        optimiser = torch.optim.Adam(self.parameters(), lr=0.3)
        for _ in range(60):
            optimiser.zero_grad()
            (weights @ nn.functional.softplus(self(x).where(~labels, -self(x)))).backward()
            optimiser.step()
        return self

    def forward(self, x):
        return self.squeeze(self.linear(x))


def fitted(kind, centre):
    density = globals()[kind](len(centre))
    dtype = next(iter(density.state_dict().values())).dtype
    density.fit(torch.tensor([centre], dtype=dtype), torch.ones(1, dtype=dtype))
    return density


def same_side(margin, a, b, axis=1):
    return a.u[:, axis] * b.u[:, axis] > 0


ready = Net(2)
