"""Harden a classifier of scikit-learn's digits against pixel noise, and keep its accuracy.

Failure is a wrong answer on a noisy copy of one of ten templates, one for each digit.
"""

import math
import sys

import torch
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.tensorboard import SummaryWriter

import torchrel as tr

MOST_STEPS = int(sys.argv[1]) if sys.argv[1:] else 200
NOISE = 0.15  # of a pixel's range

digits = load_digits()
images, labels = torch.tensor(digits.data / 16, dtype=torch.float32), torch.tensor(digits.target)
torch.manual_seed(0)
order = torch.randperm(len(images))
images, labels = images[order], labels[order]
templates = torch.stack([images[:1300][labels[:1300] == digit].mean(0) for digit in range(10)])
network = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Linear(32, 10))


def cross_entropy():
    return nn.functional.cross_entropy(network(images[:1300]), labels[:1300])


def held_out_accuracy():
    return (network(images[1300:]).argmax(1) == labels[1300:]).double().mean().item()


def lead(digit, noise):
    """How far the right class is ahead of the next."""
    logits = network(templates[digit] + noise)
    right = nn.functional.one_hot(digit, 10).bool()
    return logits[right] - logits.masked_fill(right, -torch.inf).amax(1)


optimiser = torch.optim.Adam(network.parameters(), lr=0.02)
for _ in range(100):
    optimiser.zero_grad()
    cross_entropy().backward()
    optimiser.step()

inputs = {"digit": tr.Choice([*range(10)]), "noise": tr.Vector(tr.Normal(mean=0, std=NOISE), 64)}
problem = tr.Problem(lead, inputs, expensive=False)
before, accuracy_before = tr.estimate(problem, seed=1), held_out_accuracy()

loss = tr.FailureLoss(problem, seed=0)
optimiser = torch.optim.Adam(network.parameters(), lr=0.01)
with SummaryWriter("runs/train_classifier") as writer:
    for step in range(MOST_STEPS):
        log_pf = loss()
        writer.add_scalar("log10_pf", log_pf.item() / math.log(10), step)
        writer.add_scalar("accuracy", held_out_accuracy(), step)
        if log_pf.exp() < before.pf / 200:
            break
        optimiser.zero_grad()
        (cross_entropy() + 0.01 * log_pf).backward()
        optimiser.step()

after, accuracy = tr.estimate(problem, seed=2), held_out_accuracy()
print(f"Held-out accuracy went from {accuracy_before:.1%} to {accuracy:.1%}.")
print(f"pf was {before.pf:.2e}. After {loss.n_calls:,} calls:\n{after}")
