import numpy as np
import pytest
import torch

import torchrel as tr
from tests.support import assert_covers, assert_mean
from torchrel.benchmarks.rough_structures import ROUGH_STRUCTURES
from torchrel.benchmarks.shapes import SHAPES
from torchrel.numerics import draws


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", SHAPES, ids=lambda make: make.__name__)
def test_each_shape_has_its_stated_probability(generator, make, seed):
    shape = make(np.random.default_rng(seed), 0.01, 12)
    failed = shape.margin(draws.normal(generator, 400_000, shape.dim)) <= 0
    assert_mean(failed.double(), shape.probability)


def test_whole_problems_have_their_stated_probability():
    benchmarks = (tr.benchmarks.get("generated", seed=seed) for seed in range(120))
    common = [b for b in benchmarks if b.reference > 1e-3 and b.problem.dim <= 20]
    assert len(common) >= 5
    for benchmark in common:
        assert_covers(tr.estimate(benchmark.problem, "mc", seed=0), benchmark.reference)


def test_a_seed_gives_one_problem():
    first, second = (tr.benchmarks.get("generated", seed=7).problem for _ in range(2))
    x = first.to_physical(torch.ones(3, first.dim, dtype=torch.float64))
    assert first.limit_state(x).equal(second.limit_state(x))
    with pytest.raises(tr.InputError, match="needs a seed"):
        tr.benchmarks.get("generated")


@pytest.mark.parametrize("make", ROUGH_STRUCTURES, ids=lambda make: make.__name__)
def test_each_rough_structure_has_its_stated_probability(generator, make):
    structure = make(np.random.default_rng(0), 0.01, ROUGH_STRUCTURES[make][1])
    problem = tr.Problem(structure.demand, structure.marginals)
    demands = structure.demand(problem.to_physical(draws.normal(generator, 200_000, problem.dim)))
    assert_mean((~(demands < 1)).double(), structure.probability)
