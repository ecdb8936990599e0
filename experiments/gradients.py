"""The gradient of ``FailureLoss`` against closed forms.

    python experiments/gradients.py 20 100    # so many seeds, from this one on

Each seed makes two calls: the first, which searches, and a step from its proposal. The error is the
length of the gradient's error over that of the gradient, as a root mean square over the seeds. The
ratio is that error over the one that ``gradient_error`` stated, so it should be near 1.
"""

import math
import sys

import numpy as np
import torch
from torch import nn
from torch.special import log_ndtr

import torchrel as tr

UNIT = tr.Normal(mean=0, std=1)


def learnt(*values):
    return nn.Parameter(torch.tensor(values, dtype=torch.float64))


def log_any(betas):
    """That of independent modes in series."""
    return (-log_ndtr(betas).sum().expm1()).log()


# Each of these gives a problem, its parameters, and its exact log pf as a function of them.
def plane_in_100_inputs():
    w = learnt(*np.linspace(0.05, 0.15, 100))
    return tr.Problem(lambda x: 5 - x @ w, 100), [w], log_ndtr(-5 / w.norm())


def float32_network():
    network = nn.Sequential(nn.Linear(8, 4), nn.Linear(4, 1), nn.Flatten(0))
    with torch.no_grad():
        for parameter in network.parameters():
            parameter.copy_(torch.arange(parameter.numel()).cos().view_as(parameter) / 2)
        network[1].bias += 3
    first, second, _ = network
    beta = second(first.bias) / (second.weight @ first.weight).norm()
    return tr.Problem(network, 8), [*network.parameters()], log_ndtr(-beta.double()).sum()


def three_modes():
    b = learnt(4.0, 4.1, 4.4)
    return tr.Problem(lambda x: (b - x).amin(1), 3), [b], log_any(b)


def modes_on_unlike_scales():
    b = learnt(4.0, 4.1, 3.9)
    scales = torch.tensor([1e-4, 1, 1e4])
    return tr.Problem(lambda x: (scales * (b - x)).amin(1), 3), [b], log_any(b)


def corner():
    b = learnt(3.0, 2.0, 1.0)
    return tr.Problem(lambda x: (b - x).amax(1), 3), [b], log_ndtr(-b).sum()


def any_of_twenty():
    b = learnt(*np.linspace(3.8, 4.6, 20))
    return tr.Problem(tr.any_of(lambda x: b - x), 20), [b], log_any(b)


def system():
    b = learnt(4.0, 2.5, 2.6)
    pair = tr.parallel(left=lambda y: b[1] - y, right=lambda z: 1e3 * (b[2] - z))
    problem = tr.Problem(tr.series(one=lambda x: b[0] - x, pair=pair), dict.fromkeys("xyz", UNIT))
    one, both = log_ndtr(-b[0]).exp(), log_ndtr(-b[1:]).sum().exp()
    return problem, [b], (one + both - one * both).log()


def outside_a_sphere():
    r = learnt(6.5)
    exact = torch.special.gammaincc(torch.tensor(5.0), r**2 / 2).log().sum()
    return tr.Problem(lambda x: r - x.norm(dim=1), 10), [r], exact


def thin_band():
    b = learnt(3.5, 0.05)
    exact = (log_ndtr(b[1] - b[0]).exp() - log_ndtr(-b.sum()).exp()).log()
    return tr.Problem(lambda x: (x[:, 0] - b[0]).abs() - b[1], 2), [b], exact


def moments_and_a_constant():
    mean, std, size = learnt(10.0), learnt(2.0), learnt(2.0)
    inputs = {"R": tr.Normal(mean=10, std=0.5), "S": tr.Normal(mean=mean, std=std), "size": size}
    exact = log_ndtr((mean - 10 * size) / (std**2 + size**2 / 4).sqrt()).sum()
    return tr.Problem(lambda R, S, size: size * R - S, inputs), [mean, std, size], exact


def with_a_discrete_input():
    b = learnt(4.5, 1.5)
    inputs = {"x": UNIT, "lost": torch.distributions.Bernoulli(0.01)}
    chances = log_ndtr(torch.stack([-b[0], b[1] - b[0]])).exp()
    exact = (chances @ torch.tensor([0.99, 0.01]).double()).log()
    return tr.Problem(lambda x, lost: b[0] - b[1] * lost - x, inputs), [b], exact


def after_a_proof_load():
    b = learnt(4.0, 3.0)
    given = [tr.survived(lambda x: x + 2 - b[1])]
    problem = tr.Problem(lambda x: b[0] - x, {"x": UNIT}, given=given)
    return problem, [b], log_ndtr(-b[0]) - log_ndtr(2 - b[1])


def common_failure():
    b = learnt(-0.5, 1.0)
    return tr.Problem(lambda x: (b - x).amin(1), 2), [b], log_any(b)


def far_tail():
    b = learnt(9.0)
    return (
        tr.Problem(lambda x: b.exp() - (x.sum(1) / math.sqrt(5)).exp(), 5),
        [b],
        log_ndtr(-b).sum(),
    )


PROBLEMS = [
    plane_in_100_inputs,
    float32_network,
    three_modes,
    modes_on_unlike_scales,
    corner,
    any_of_twenty,
    system,
    outside_a_sphere,
    thin_band,
    moments_and_a_constant,
    with_a_discrete_input,
    after_a_proof_load,
    common_failure,
    far_tail,
]


def flat(tensors):
    return torch.cat([tensor.flatten().double() for tensor in tensors])


def errors(make, seed):
    """For each of two calls: the gradient's relative error, the stated one, and the value's z."""
    problem, parameters, exact = make()
    truth = flat(torch.autograd.grad(exact, parameters))
    loss = tr.FailureLoss(problem, seed=seed)
    rows = []
    for _ in range(2):
        value = loss()
        error = flat(torch.autograd.grad(value, parameters)) - truth
        stated = flat(loss.gradient_error(*parameters))
        z = (value - exact).item() / loss.result.cov
        rows.append([float(error.norm() / truth.norm()), float(stated.norm() / truth.norm()), z])
    return np.array(rows)


if __name__ == "__main__":
    count, first = map(int, sys.argv[1:3])
    print("problem | first call: error, ratio | step: error, ratio | worst error | rms z of log pf")
    for make in PROBLEMS:
        if make.__name__ in sys.argv[3:] or not sys.argv[3:]:
            found = np.array([errors(make, seed) for seed in range(first, first + count)])
            error, stated, z = np.sqrt((found**2).mean(0)).T
            calls = " | ".join(f"{e:.1%}, {e / s:.2f}" for e, s in zip(error, stated, strict=True))
            worst = found[:, :, 0].max()
            print(f"{make.__name__} | {calls} | {worst:.1%} | {z.round(2)}", flush=True)
