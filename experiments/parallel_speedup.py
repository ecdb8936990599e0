"""The wall time of the default method on a model that sleeps 50 ms, on one worker and on eight.

The time on eight includes starting them. Run it as ``python experiments/parallel_speedup.py``.
"""

import time

import torchrel as tr
from torchrel.study.executor import open_executor


def margin(R, S):
    time.sleep(0.05)
    return R - S


def timed(workers):
    inputs = {"R": tr.LogNormal(mean=300, cov=0.1), "S": tr.Gumbel(mean=100, cov=0.2)}
    problem = tr.Problem(margin, inputs, call="scalar")
    start = time.perf_counter()
    with open_executor(workers) as executor:
        result = tr.estimate(problem, seed=0, executor=executor)
    seconds = time.perf_counter() - start
    counts = f"{result.n_calls} calls in {result.n_rounds} rounds"
    print(f"{workers} worker(s): {seconds:.1f} s, {counts}, pf {result.pf!r}")
    return seconds


if __name__ == "__main__":
    tr.estimate(tr.Problem(lambda u: 3 - u[:, 0], 2), seed=0)  # so that neither pays for imports
    print(f"speed-up: {timed(1) / timed(8):.2f}")
