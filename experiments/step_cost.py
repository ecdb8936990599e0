"""What a step of ``FailureLoss`` costs, beside a fresh estimate, for few parameters and for many.

The margin is ``4.5 - x[0] - network(x) / 10`` in 9 inputs, with 10 weights or with 10,000.
There are 60 steps, each with its backward pass. Their mean includes the two that search. Times are
CPU times.
"""

import time

import numpy as np
import torch
from torch import nn

import torchrel as tr

STEPS = 60


def cost(task, repeats):
    """The seconds and the calls of each repeat."""
    rows = []
    for seed in range(repeats):
        start = time.process_time()
        calls = task(seed)
        rows.append([time.process_time() - start, calls])
    return np.array(rows)


def measure(network):
    problem = tr.Problem(lambda x: 4.5 - x[:, 0] - network(x)[:, 0] / 10, 9, expensive=False)
    loss = tr.FailureLoss(problem, seed=0)
    optimiser = torch.optim.Adam(network.parameters(), lr=1e-4)
    loss()

    def step(_):
        calls = loss.n_calls
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
        return loss.n_calls - calls

    fresh = cost(lambda seed: tr.estimate(problem, seed=seed).n_calls, 5).mean(0)
    own = cost(step, STEPS)
    print(f"{sum(p.numel() for p in network.parameters()):,} parameters")
    rows = {"estimate": fresh, "median step": np.median(own, 0), "mean step": own.mean(0)}
    for name, (seconds, calls) in rows.items():
        print(f"  {name:12} {seconds:.3f} s ({seconds / fresh[0]:.0%}), {calls:,.0f} calls")


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    measure(nn.Linear(9, 1))
    measure(nn.Sequential(nn.Linear(9, 93), nn.Tanh(), nn.Linear(93, 96), nn.Linear(96, 1)))
