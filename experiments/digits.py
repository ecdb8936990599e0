"""The chance that pixel noise flips a trained network's answer, on scikit-learn's digits."""

import torch
from sklearn.datasets import load_digits
from torch import nn

import torchrel as tr

NOISE = 0.1  # of a pixel's range

digits = load_digits()
images, labels = torch.tensor(digits.data / 16, dtype=torch.float32), torch.tensor(digits.target)
torch.manual_seed(0)
network = nn.Sequential(nn.Linear(64, 32), nn.Tanh(), nn.Dropout(0.1), nn.Linear(32, 10))
optimiser = torch.optim.Adam(network.parameters(), 0.02)
for _ in range(100):
    optimiser.zero_grad()
    nn.functional.cross_entropy(network(images[10:]), labels[10:]).backward()
    optimiser.step()


class Lead(nn.Module):
    """How far the right class is ahead of the next, for a noisy copy of an image held out."""

    def __init__(self, image, label):
        super().__init__()
        self.network, self.image, self.label = network, image, label

    def forward(self, noise):
        logits = self.network(self.image + NOISE * noise)
        return logits[:, self.label] - logits[:, torch.arange(10) != self.label].amax(1)


# The module is float32 and still in training mode: torchrel sees to both, and leaves it as it was.
problem = tr.Problem(Lead(images[1], labels[1]), 64)
result = tr.estimate(problem, seed=0)
print(result)
