"""The wall time of the default method on a model that sleeps 50 ms, on one worker and on eight.

Eight are timed twice: with their start, and once they are running.
"""

import time

import torchrel as tr
from torchrel.study.executor import open_executor


def margin(R, S):
    time.sleep(0.05)
    return R - S


def timed(label, executor):
    inputs = {"R": tr.LogNormal(mean=300, cov=0.1), "S": tr.Gumbel(mean=100, cov=0.2)}
    start = time.perf_counter()
    result = tr.estimate(tr.Problem(margin, inputs, call="scalar"), seed=0, executor=executor)
    seconds = time.perf_counter() - start
    counts = f"{result.n_calls} calls in {result.n_rounds} rounds"
    print(f"{label}: {seconds:.1f} s, {counts}, pf {result.pf!r}")
    return seconds


if __name__ == "__main__":
    tr.estimate(tr.Problem(lambda u: 3 - u[:, 0], 2), seed=0)  # so that none pays for imports
    serial = timed("1 worker", None)
    with open_executor(workers=8) as pool:  # the processes start with the first task
        cold, warm = timed("8 workers, starting", pool), timed("8 workers, running", pool)
    print(f"speed-up: {serial / cold:.2f} with their start, {serial / warm:.2f} once running")
