"""Every pair of features in some problem: inputs, limit state, solver, evidence, route, question.

Every problem has three loads. Each is a standard normal term of its own, which comes from another
kind of input, plus half of a common one, which the evidence is about. Given the common term the
loads are independent normals, so pf is a closed form that is integrated over one variable.
"""

import itertools
import math
import random
from typing import NamedTuple

import numpy as np
import pyro
import pytest
import torch
from scipy import optimize, stats
from torch import distributions

import torchrel as tr
from tests.support import assert_covers

PF = 1e-3
COV = 0.1
STANDARD = tr.Normal(mean=0, std=1)
sf = stats.norm.sf


def log(x):
    return x.log() if torch.is_tensor(x) else np.log(x)


def stack(columns):
    return torch.stack(columns, -1) if torch.is_tensor(columns[0]) else np.stack(columns, -1)


# Each of these gives a problem's arguments, its three terms, and any shifts that they all share.


def dependent():
    inputs = {
        "a": tr.LogNormal(log_mean=1, log_std=0.3),
        **dict.fromkeys(["b", "c", "d", "e"], STANDARD),
    }
    arguments = {
        "inputs": inputs,
        "correlation": {("b", "c"): 0.28},
        "copulas": [tr.Copula("clayton", ["d", "e"], tau=0.3)],
    }
    return arguments, lambda x: [(log(x["a"]) - 1) / 0.3, (x["b"] + x["c"]) / 1.6, x["e"]], [0]


def arrays():
    inputs = {
        "a": tr.Vector(STANDARD, (1, 2)),
        "b": tr.Field(STANDARD, [0, 1], length=2),
        "c": tr.Process(lambda w: 4 / math.sqrt(2 * math.pi) * np.exp(-2 * w**2), [0, 0.5]),
    }
    return {"inputs": inputs}, lambda x: [x["a"][..., 0, 1], x["b"][..., 1], x["c"][..., 1]], [0]


def foreign():
    inputs = {
        "a": stats.lognorm(0.3),
        "b": distributions.MultivariateNormal(torch.zeros(2), torch.tensor([[4, 1], [1, 1.0]])),
        "c": tr.Normal(mean=torch.nn.Parameter(torch.tensor(2.0)), std=1),
    }
    return {"inputs": inputs}, lambda x: [log(x["a"]) / 0.3, x["b"][..., 1], x["c"] - 2], [0]


def unordered():
    def terms(x):
        shift = x["item"] + (x["seed"] % 2) / 32
        return [x[name] + shift for name in "abc"]

    inputs = dict.fromkeys("abc", STANDARD) | {"item": tr.Choice([0.25, -0.25]), "seed": tr.Seed()}
    return {"inputs": inputs}, terms, [0.25, -0.25, 0.25 + 1 / 32, -0.25 + 1 / 32]


def hierarchy():
    def model():
        parent = pyro.sample("parent", pyro.distributions.Normal(0.0, 0.6))
        pyro.sample("a", pyro.distributions.Normal(parent, 0.8))
        for name in ["b", "c", "common"]:
            pyro.sample(name, pyro.distributions.Normal(0.0, 1.0))

    return {"inputs": tr.Hierarchical(model)}, lambda x: [x[name] for name in "abc"], [0]


INPUTS = {kind.__name__: kind for kind in [dependent, arrays, foreign, unordered, hierarchy]}


def mean(loads):
    return (loads[..., 0] + loads[..., 1] + loads[..., 2]) / 3


def system(lift):
    def member(i, reserve=0):
        return lift(lambda capacity, loads: capacity + reserve - loads[..., i])

    return tr.series(tr.parallel(left=member(0), right=member(1)), anchor=member(2, reserve=1.5))


def every_margin(capacity, loads):
    return stack([capacity - loads[..., i] for i in range(3)])


def mean_exceeds(level):
    return sf(math.sqrt(3) * level)


def either(first, second):
    return first + second - first * second


# How each is built from functions of the capacity and the loads, and its pf with no common term.
LIMIT_STATES = {
    "label": (lambda lift: lift(lambda capacity, loads: mean(loads) > capacity), mean_exceeds),
    "between": (
        lambda lift: tr.between(lift(lambda capacity, loads: mean(loads) - capacity), 0, 0.5),
        lambda level: mean_exceeds(level) - mean_exceeds(level + 0.5),
    ),
    "system": (system, lambda level: either(sf(level) ** 2, sf(level + 1.5))),
    "any_of": (
        lambda lift: tr.any_of(lift(every_margin)),
        lambda level: stats.binom.sf(0, 3, sf(level)),
    ),
}

# How each is built from the function that gives the common term, and its likelihood.
EVIDENCE = {
    "unseen": (lambda seen: [], np.ones_like),
    "survived_and_measured": (
        lambda seen: [tr.survived(seen(lambda x: 1 - x)), tr.measured(seen(lambda x: x), 1, 0.7)],
        lambda x: stats.norm.pdf(x, 1, 0.7) * (x < 1),
    ),
}
SOLVERS = ["torch", "scalar", "solver", "guide", "command"]


class Case(NamedTuple):
    inputs: str
    limit_state: str
    solver: str
    evidence: str
    route: str
    question: str

    def is_possible(self):
        if self.route == "cheap" and self.solver in ("scalar", "command", "guide"):
            return False  # the sampler would take minutes over single points, and has no guide
        if self.solver in ("scalar", "command") and self.question not in ("estimate", "curve"):
            return False  # every question passes its parameters to the solver as a curve does
        if self.question == "quantile":
            return self.limit_state not in ("label", "between")  # they have no threshold
        # A hierarchy has no constants to vary.
        return self.inputs != "hierarchy" or self.question in ("estimate", "verify")

    def cost(self):
        """Its time, roughly, beside that of one estimate by the sampler."""
        cost = {"estimate": 1, "verify": 1, "bounds": 5}.get(self.question, 2)
        if self.route == "expensive":
            cost *= 3
        return cost if self.evidence == "unseen" else 2 * cost

    def truth(self, capacity):
        common = np.arange(-8, 8, 0.01) + 0.005
        weights = stats.norm.pdf(common) * EVIDENCE[self.evidence][1](common)
        shifts = np.array(INPUTS[self.inputs]()[2])[:, None]
        pfs = LIMIT_STATES[self.limit_state][1](capacity - common / 2 - shifts)
        return np.average(pfs.mean(0), weights=weights)

    def capacity_for(self, pf):
        return optimize.brentq(lambda capacity: math.log(self.truth(capacity) / pf), 1, 6)

    def problem(self, capacity):
        arguments, terms, _ = INPUTS[self.inputs]()
        if self.inputs != "hierarchy":
            arguments["inputs"] |= {"common": STANDARD, "capacity": capacity}
        # With a solver, the limit state and the evidence read the common term from its output.
        common = "common" if self.solver in ("torch", "scalar") else "echo"

        def loads(x, common):
            return stack([term + x[common] / 2 for term in terms(x)])

        def lift(function):
            if self.solver in ("solver", "guide"):
                return lambda loads, capacity=capacity: function(capacity, loads)
            return lambda **x: function(x.get("capacity", capacity), loads(x, common))

        def seen(function):
            return lambda **x: function(x[common])

        def solver(error):
            return lambda **x: {"loads": error * loads(x, "common"), "echo": error * x["common"]}

        arguments |= {
            "solver": {"solver": solver(1), "call": "numpy"},
            "guide": {"solver": solver(1), "guide": solver(0.9)},
            "command": {"solver": tr.Command(["echo", "{{common}}"], outputs={"echo": r"(\S+)"})},
        }.get(self.solver, {"call": self.solver})
        return tr.Problem(
            LIMIT_STATES[self.limit_state][0](lift),
            given=EVIDENCE[self.evidence][0](seen),
            expensive=self.route == "expensive",
            **arguments,
        )


def assert_holds(interval, truth):
    """Twice a 95% interval, which is four standard errors, holds the truth. It is narrow, too."""
    low, high = np.log(interval)
    assert abs(math.log(truth) - (low + high) / 2) <= high - low < 8 * COV


# Each of these asks its question, checks the answer against the truth, and returns it.


def estimate(case, problem, capacity, **run):
    result = tr.estimate(problem, **run)
    assert_covers(result, PF)
    assert result.details["route"] == case.route
    return result


def verify(case, problem, capacity, **run):
    answer = tr.verify(problem, pf={"system": 2 * PF}, **run)
    assert answer.met == {"system": True}
    assert_covers(answer.result, PF)
    return answer


def quantile(case, problem, capacity, **run):
    answer = tr.quantile(problem, pf=PF / 3, **run)
    assert_holds([case.truth(capacity - end) for end in answer.interval()], PF / 3)
    return answer


def curve(case, problem, capacity, **run):
    answer = tr.curve(problem, "capacity", [capacity - 0.2, capacity], **run)
    for value, low, high in zip(answer.values, answer.low, answer.high, strict=True):
        assert_holds((low, high), case.truth(value))
    return answer


def slope(case, problem, capacity, **run):
    answer = tr.slope(problem, "capacity", **run)
    truth = (case.truth(capacity + 1e-4) - case.truth(capacity - 1e-4)) / 2e-4
    assert abs(answer.value - truth) <= 4 * answer.error < abs(truth)
    return answer


def design(case, problem, capacity, **run):
    answer = tr.design(problem, {"capacity": (capacity - 0.3, capacity + 0.5)}, pf=PF, **run)
    reached = case.truth(answer.values["capacity"])
    assert_covers(answer.result, reached)
    assert PF / 2 < reached < PF * (1 + 2 * COV)
    return answer


def bounds(case, problem, capacity, **run):
    answer = tr.bounds(problem, {"capacity": (capacity - 0.2, capacity + 0.2)}, **run)
    least, greatest = answer.intervals()
    assert_holds(least, case.truth(capacity + 0.2))
    assert_holds(greatest, case.truth(capacity - 0.2))
    return answer


QUESTIONS = {f.__name__: f for f in [estimate, verify, quantile, curve, slope, design, bounds]}


def covering_cases():
    """Few cases that hold every possible pair. Each adds many new pairs for its time."""
    kinds = [INPUTS, LIMIT_STATES, SOLVERS, EVIDENCE, ["cheap", "expensive"], QUESTIONS]
    cases = [case for case in map(Case._make, itertools.product(*kinds)) if case.is_possible()]
    random.Random(0).shuffle(cases)
    new_pairs = {case: set(itertools.combinations(case, 2)) for case in cases}
    while new_pairs:
        best = max(new_pairs, key=lambda case: len(new_pairs[case]) ** 3 / case.cost())
        yield best
        covered = new_pairs[best]
        new_pairs = {case: new for case, pairs in new_pairs.items() if (new := pairs - covered)}


@pytest.mark.parametrize("case", list(covering_cases()), ids="-".join)
def test_features_work_together(case):
    capacity = case.capacity_for(PF)
    ask = QUESTIONS[case.question]
    answer = ask(case, case.problem(capacity), capacity, target_cov=COV, seed=0)
    assert answer.status == "converged"
    assert answer.warnings == []
