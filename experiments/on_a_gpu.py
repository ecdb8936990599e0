"""Times the default method on cheap models, on one CPU thread and on a CUDA device.

    python experiments/on_a_gpu.py

A time is the median wall time of three seeds, after a run that pays for loading.
"""

import time
from statistics import median

import torch

import torchrel as tr

CASES = (("linear", 2), ("meatball", 100), ("network", 196), ("pendulum", 100))


def timed(benchmark, device):
    seconds, ratios = [], []
    for seed in range(3):
        start = time.perf_counter()
        result = tr.estimate(benchmark.problem, seed=seed, device=device)
        seconds.append(time.perf_counter() - start)
        ratios.append(f"{result.pf / benchmark.reference:.2f}")
    return f"{median(seconds):.2f} s | {', '.join(ratios)}"


if __name__ == "__main__":
    torch.set_num_threads(1)
    print(torch.cuda.get_device_name(), "with torch", torch.__version__)
    for device in ("cpu", "cuda"):
        timed(tr.benchmarks.get("truss", expensive=False), device)
    print("problem | inputs | CPU | pf over the reference | GPU | pf over the reference")
    for name, dim in CASES:
        benchmark = tr.benchmarks.get(name, dim, expensive=False)
        print(name, dim, timed(benchmark, "cpu"), timed(benchmark, "cuda"), sep=" | ", flush=True)
