"""The library's own time and memory, beside OpenTURNS where it has the same method.

    pip install ".[peers]"
    python experiments/speed.py

Both run in this process on one thread, with the same NumPy model and sample sizes. Times are
medians of CPU time. Name parts, such as ``subset``, to run only those. Memory is read on Linux.
"""

import math
import os
import resource
import statistics
import subprocess
import sys
import time

import numpy as np
import openturns as ot
import torch
from threadpoolctl import threadpool_limits

import torchrel as tr

BETA = 4.7534243  # a failure probability of 1e-6

SIZED = {
    "mc": lambda n: {"max_calls": 50 * n, "target_cov": 1e-6},
    "subset": lambda n: {"level_size": n},
    "sis": lambda n: {"level_size": n},
    "ice": lambda n: {"level_size": n, "max_levels": 4},
    "nis": lambda n: {"batch_size": n, "max_calls": 25 * n, "target_cov": 1e-3},
}


def plane(u):
    return BETA - u.sum(1) / math.sqrt(u.shape[1])


def solve(method, dim, seed=0, **options):
    return tr.estimate(tr.Problem(plane, dim, call="numpy"), method, seed=seed, **options)


def seconds(task, repeats=7):
    """The median over seeds, after a first run that pays for imports."""
    times = []
    for seed in range(repeats + 1):
        start = time.process_time()
        task(seed)
        times.append(time.process_time() - start)
    return statistics.median(times[1:])


def in_new_process(*arguments):
    """The CPU seconds of a Python process, and what it printed."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, done.stdout


def megabytes(method, dim, options):
    """How far a run raises a new process's peak memory above that of the import."""
    script = f"""
import math, re, torchrel as tr
def peak(): return int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]) / 1024
problem = tr.Problem(lambda u: {BETA} - u.sum(1) / math.sqrt({dim}), {dim}, call="numpy")
estimate = tr.estimate
before = peak()
estimate(problem, {method!r}, seed=0, **{options!r})
print(peak() - before)
"""
    return float(in_new_process("-c", script)[1])


def openturns_subset(dim, seed):
    ot.RandomGenerator.SetSeed(seed)
    model = ot.PythonFunction(dim, 1, func_sample=lambda u: plane(np.asarray(u))[:, None])
    output = ot.CompositeRandomVector(model, ot.RandomVector(ot.Normal(dim)))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0))
    algorithm.setConditionalProbability(0.1)
    algorithm.setMaximumOuterSampling(10)
    algorithm.setBlockSize(200)
    algorithm.run()


def subset():
    for dim, repeats in ((2, 51), (100, 9), (1000, 1)):  # OpenTURNS is slow on the last
        ours = seconds(lambda s, d=dim: solve("subset", d, s, level_size=2000), max(repeats, 9))
        theirs = seconds(lambda seed, d=dim: openturns_subset(d, seed), repeats)
        print(f"subset, d = {dim}: {ours:.4f} s, OpenTURNS {theirs:.4f} s, {theirs / ours:.1f}x")


def monte_carlo():
    def bare(_):
        for _ in range(250):
            plane(torch.randn(40_000, 10, dtype=torch.float64).numpy())

    options = {"max_calls": 10**7, "target_cov": 1e-6}
    ours, floor = seconds(lambda seed: solve("mc", 10, seed, **options), 3), seconds(bare, 3)
    print(
        f"mc, 1e7 points, d = 10: {ours:.2f} s, {ours / floor:.2f} times torch.randn and the "
        f"model; {megabytes('mc', 10, options):.0f} MB"
    )


def niching():
    for dim in (2, 100):
        problem = tr.benchmarks.get("meatball", dim).problem
        took = seconds(lambda seed, p=problem: tr.estimate(p, "nis", seed=seed))
        print(f"nis, meatball, d = {dim}: {took:.2f} s")


def cross_entropy():
    levels = []
    took = seconds(lambda seed: levels.append(solve("ice", 100, seed, level_size=2000).n_rounds), 5)
    print(f"ice, d = 100: {1000 * took / statistics.median(levels[1:]):.0f} ms a level")


def scaling():
    for method, sized in SIZED.items():
        sizes = [(2000, 20), (20_000, 20), (2000, 200)]
        times = [
            seconds(lambda s, n=n, d=d, m=method, f=sized: solve(m, d, s, **f(n)), 3)
            for n, d in sizes
        ]
        memory = [megabytes(method, d, sized(n)) for n, d in sizes]
        print(
            f"{method}, ten times the samples: {times[1] / times[0]:.1f}x time, "
            f"{memory[1] / memory[0]:.1f}x memory; the dimensions: "
            f"{times[2] / times[0]:.1f}x time, {memory[2] / memory[0]:.1f}x memory"
        )


def start_up():
    def median(*arguments):
        return statistics.median(in_new_process(*arguments)[0] for _ in range(5))

    bare = median("-c", "import torch")
    ready = median("-c", "import torchrel as tr; tr.Problem, tr.estimate")
    print(f"import torchrel: {median('-c', 'import torchrel'):.2f} s in all")
    print(f"with Problem and estimate loaded: {ready - bare:.2f} s above importing torch")
    print(f"torchrel --help: {median('-m', 'torchrel', '--help'):.2f} s")


if __name__ == "__main__":
    os.environ["OMP_NUM_THREADS"] = "1"  # for the processes that this one starts
    threadpool_limits(1)
    torch.set_num_threads(1)
    ot.TBB.Disable()
    ot.Log.Show(ot.Log.NONE)
    parts = (subset, monte_carlo, niching, cross_entropy, scaling, start_up)
    for part in parts:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
