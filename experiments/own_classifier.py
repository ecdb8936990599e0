"""Train your own ``nn.Module`` as the classifier of bridge sampling.

The method trains a copy for each failure mode. A poor classifier costs calls, but adds no bias.
"""

import torch
from torch import nn

import torchrel as tr


class Quadratic(nn.Module):
    """Maps points ``(n, dim)`` to logits, which are positive where it expects failure."""

    def __init__(self, dim):
        super().__init__()
        self.linear = nn.Parameter(torch.zeros(dim))
        self.square = nn.Parameter(torch.zeros(dim, dim))
        self.bias = nn.Parameter(torch.zeros(()))

    def forward(self, u):
        return self.bias + u @ self.linear + 0.1 * ((u @ self.square) * u).sum(1)

    def fit(self, u, failed, weights):
        """The training loop. Leave it out, and torchrel trains the parameters by L-BFGS."""
        optimiser = torch.optim.Adam(self.parameters(), lr=0.3)
        for _ in range(300):
            optimiser.zero_grad()
            nn.functional.binary_cross_entropy_with_logits(self(u), failed, weights).backward()
            optimiser.step()


benchmark = tr.benchmarks.get("parabola")
method = tr.NichingBridgeSampling(classifier=Quadratic(benchmark.problem.dim))
result = tr.estimate(benchmark.problem, method, seed=0)

print(result)
print(f"\nThe true pf is {benchmark.reference:.3e}.")
