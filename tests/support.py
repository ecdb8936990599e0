"""Small problems and checks that several test files share."""

import math
import subprocess
import sys

import pytest
import torch
from scipy import stats
from typer.testing import CliRunner

import torchrel as tr
from torchrel.cli import app

BEAM_PF = 0.0291982
#: The call that shows whether a batched model mixes its rows.
PROBE = 1


#: Runs a test on a cheap model and on an expensive one, for a method that treats them differently.
both_routes = pytest.mark.parametrize("expensive", [False, True], ids=["cheap", "expensive"])


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def beam():
    inputs = {"R": tr.LogNormal(mean=300, std=30), "F": tr.Normal(mean=75e3, std=5e3)}
    return tr.Problem(lambda R, F: R - F / (100 * math.pi), inputs)


def half_space(beta=3.5, dim=2, **options):
    """A problem whose failure probability is ``stats.norm.sf(beta)``."""
    return tr.Problem(lambda u: beta - u.sum(1) / math.sqrt(dim), dim, **options)


class Counted:
    """A model that counts the points that it is given."""

    def __init__(self, model):
        self.model, self.points, self.batches = model, 0, 0

    def __call__(self, u):
        self.points, self.batches = self.points + len(u), self.batches + 1
        return self.model(u)


def assert_covers(result, truth, factor=2):
    """The truth lies within four of the result's own standard errors, and those are small."""
    low, high = result.interval(1 - 2 * stats.norm.sf(4))
    assert 0 < low <= truth <= high, f"{truth=}\n{result}"
    assert truth / factor < result.pf < truth * factor, f"{truth=}\n{result}"


def assert_rate(events, most):
    """Independent runs show no sign, at one chance in ten thousand, of a rate above ``most``."""
    count, runs = sum(map(bool, events)), len(events)
    assert stats.binom.sf(runs - 1, runs, most) < 1e-4, "too few runs to show anything"
    assert stats.binom.sf(count - 1, runs, most) > 1e-4, f"{count} of {runs}"


def missed(result, truth, level=0.99):
    """Whether the interval fails to hold. A warning is no excuse."""
    low, high = result.interval(level)
    return not 0 < low <= truth <= high


def assert_mean(values, truth, within=math.inf):
    """The mean of independent values is within four standard errors of the truth.

    They are enough for those four to be under the share ``within`` of it.
    """
    values = tensor(values)
    tolerance = 4 * values.std() / math.sqrt(len(values))
    assert abs(values.mean() - truth) <= tolerance
    assert not tolerance > within * abs(truth)


def command(*arguments, cwd=None):
    """Run ``torchrel`` in a process of its own."""
    line = [sys.executable, "-m", "torchrel", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, cwd=cwd, timeout=300)


def cli(*arguments):
    """Run ``torchrel`` in this process, which saves the seconds that importing torch takes."""
    return CliRunner().invoke(app, [*map(str, arguments)])
