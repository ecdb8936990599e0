"""The default method on cheap models, beside OpenTURNS's subset and cross-entropy samplers.

    pip install ".[peers]"
    python experiments/beside_openturns.py [SEEDS]

All three run in this process, on one thread. Work is NRMSE squared times CPU seconds, so it does
not depend on how many samples a method is given. OpenTURNS gets 10,000 points a level, and the same
model, with our transform from standard normal space.
"""

import sys
import time
from statistics import fmean, geometric_mean

import numpy as np
import openturns as ot
import torch
from threadpoolctl import threadpool_limits

import torchrel as tr

SMOOTH = "linear cubic cantilever oscillator borehole truss tie_rod"
MULTIMODAL = "piecewise_linear meatball black_swan gaussian_mixture two_dof vehicle"
FIRST_SEED = 90_000
LEVEL_SIZE = 10_000
# Their cross entropy may never end. A run that is stopped counts as an estimate of 0.
MOST_CALLS = 300_000


def their_event(problem):
    calls = 0

    def margins(u):
        nonlocal calls
        calls += len(u)
        if calls > MOST_CALLS:
            raise RuntimeError("too many calls")
        x = problem.to_physical(torch.tensor(np.asarray(u)))
        return problem.read(problem.invoke(x), x).g.numpy()[:, None]

    model = ot.PythonFunction(problem.dim, 1, func_sample=margins)
    output = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(problem.dim)))
    return ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0)


def theirs(sampler):
    def estimate(problem, seed):
        ot.RandomGenerator.SetSeed(seed)
        algorithm = sampler(their_event(problem))
        # Their subset sampler's chains take one step a block, so a block must not exceed its seeds.
        algorithm.setMaximumOuterSampling(10)
        algorithm.setBlockSize(LEVEL_SIZE // 10)
        try:
            algorithm.run()
        except (RuntimeError, TypeError, ValueError):
            return 0.0
        return algorithm.getResult().getProbabilityEstimate()

    return estimate


def subset(event):
    algorithm = ot.SubsetSampling(event)
    algorithm.setConditionalProbability(0.1)
    return algorithm


METHODS = {
    "torchrel": lambda problem, seed: tr.estimate(problem, seed=seed).pf,
    "subset": theirs(subset),
    "cross entropy": theirs(ot.StandardSpaceCrossEntropyImportanceSampling),
}


def work(method, benchmark, seeds):
    """The work, and a cell of the table."""
    start = time.process_time()
    estimates = [method(benchmark.problem, FIRST_SEED + seed) for seed in range(seeds)]
    seconds = (time.process_time() - start) / seeds
    squared_error = fmean((pf / benchmark.reference - 1) ** 2 for pf in estimates)
    return squared_error * seconds, f"{squared_error**0.5:.1%} in {seconds:.2f} s"


if __name__ == "__main__":
    threadpool_limits(1)
    torch.set_num_threads(1)
    ot.TBB.Disable()
    ot.Log.Show(ot.Log.NONE)
    seeds = int(sys.argv[1]) if len(sys.argv) > 1 else 30
    tr.estimate(tr.benchmarks.get("linear").problem, seed=0)  # pays for the imports
    print("problem", *METHODS, "our work over their least", sep=" | ")
    ratios = []
    for name in f"{SMOOTH} {MULTIMODAL}".split():
        benchmark = tr.benchmarks.get(name, expensive=False)
        works, cells = zip(*(work(m, benchmark, seeds) for m in METHODS.values()), strict=True)
        ratios.append(works[0] / min(works[1:]))
        print(name, *cells, f"{ratios[-1]:.2g}", sep=" | ", flush=True)
    print(f"geometric mean: {geometric_mean(ratios):.2g}")
