"""What a step of ``FailureLoss`` costs, beside a fresh estimate, for few parameters and for many.

The margin is ``4.5 - x[0] - network(x) / 10`` in 9 inputs, with 10 weights or with 10,000. The mean
step is over 40, with its backward pass and with the searches that fall due. Times are CPU times.
"""

import time

import torch
from torch import nn

import torchrel as tr

STEPS = 40


def cost(task, repeats):
    """The mean seconds and calls."""
    start = time.process_time()
    calls = sum(task(seed) for seed in range(repeats))
    return (time.process_time() - start) / repeats, calls / repeats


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

    fresh = cost(lambda seed: tr.estimate(problem, seed=seed).n_calls, 3)
    own = cost(step, STEPS)
    print(
        f"{sum(p.numel() for p in network.parameters()):6,} parameters: an estimate takes "
        f"{fresh[0]:.2f} s and {fresh[1]:,.0f} calls, and a step {own[0]:.3f} s "
        f"({own[0] / fresh[0]:.0%}) and {own[1]:,.0f} calls."
    )


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    measure(nn.Linear(9, 1))
    measure(nn.Sequential(nn.Linear(9, 93), nn.Tanh(), nn.Linear(93, 96), nn.Linear(96, 1)))
