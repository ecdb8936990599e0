"""Train your own density by gradient. Watch it with `tensorboard --logdir runs`.

`torchrel sweep configs/own_density.yaml` compares it with the vMFN mixture.
"""

import torch
from torch import nn

import torchrel as tr


class Student(tr.Density):
    """Student's t in each coordinate. Its heavy tails keep the weights bounded."""

    def __init__(self, df=10.0, steps=60):
        super().__init__()
        self.df, self.steps = df, steps

    def distribution(self):
        return torch.distributions.StudentT(self.df, self.centre, self.log_scale.exp())

    def fit(self, x, weights=None, generator=None):
        """Maximum likelihood. The weights that a method gives sum to 1."""
        self.centre = nn.Parameter(weights @ x)
        self.log_scale = nn.Parameter(torch.zeros_like(x[0]))
        optimiser = torch.optim.Adam(self.parameters(), lr=0.05)
        for _ in range(self.steps):
            optimiser.zero_grad()
            (-weights @ self.log_prob(x)).backward()
            optimiser.step()
        return self

    def sample(self, n, generator=None):
        return self.distribution().sample((n,))  # the method seeds torch's global generator

    def log_prob(self, x):
        return self.distribution().log_prob(x).sum(1)


if __name__ == "__main__":
    benchmark = tr.benchmarks.get("black_swan")
    board = tr.TensorBoard("runs/own_density_board")
    result = tr.estimate(benchmark.problem, "nis", density=Student(), seed=0, callbacks=[board])
    print(result)
    print(f"\nThe true pf is {benchmark.reference:.3e}.")

    result.save("runs/own_density_result")
    model = tr.Result.load("runs/own_density_result", classes=[Student]).model
    print(model.log_prob(result.samples.u[:3]))
