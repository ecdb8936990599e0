"""Train a neural controller to keep a pendulum upright in gusts, with log pf as the loss."""

import math
import sys

import torch
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torchrel as tr

MOST_STEPS = int(sys.argv[1]) if sys.argv[1:] else 200
INSTANTS, DT = 20, 0.1  # s
GUST, MOST_TORQUE = 1.55, 8.5  # as angular accelerations, in rad/s²
MOST_TILT = 0.25  # rad

torch.manual_seed(0)
network = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))


def tilt_margins(gusts):
    """The network adds to a weak linear controller, and the motor saturates."""
    tilt = rate = torch.zeros_like(gusts[:, 0])
    margins = []
    for gust in gusts.T:
        wanted = network(torch.stack([5 * tilt, rate], 1))[:, 0] - 12 * tilt - 3 * rate
        torque = MOST_TORQUE * torch.tanh(wanted / MOST_TORQUE)
        rate = rate + DT * (5 * tilt.sin() + torque + GUST * gust)
        tilt = tilt + DT * rate
        margins.append(MOST_TILT - tilt.abs())
    return torch.stack(margins, 1).amin(1)


problem = tr.Problem(tilt_margins, INSTANTS, expensive=False)
before = tr.estimate(problem, seed=1)

loss = tr.FailureLoss(problem, seed=0)
optimiser = torch.optim.Adam(loss.parameters(), lr=0.02)
with SummaryWriter("runs/train_controller") as writer:
    for step in range(MOST_STEPS):
        log_pf = loss()
        writer.add_scalar("log10_pf", log_pf.item() / math.log(10), step)
        if log_pf.exp() < 1e-8:
            break
        optimiser.zero_grad()
        log_pf.backward()
        optimiser.step()

after = tr.estimate(problem, seed=2)
print(f"pf was {before.pf:.2e}. After {loss.n_calls:,} calls:\n{after}")
