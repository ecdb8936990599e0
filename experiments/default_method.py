"""Measures the expensive route on black boxes. It resumes, and prints what it has so far.

python experiments/default_method.py KIND RUNS [CASE...]

KIND is slow, awkward, budget or generated. Every model is taken as expensive.
"""

import copy
import json
import sys
import time
from pathlib import Path

import numpy as np

import torchrel as tr
from torchrel.benchmarks import rough

# Neither took any part in development.
FIRST_SEED = 96_000
FIRST_GENERATED = 23_000_000
SMOOTH = "cubic oscillator borehole truss primary_secondary"
# Models of the kinds that are slow in real life.
SLOW = f"""{SMOOTH} frame noisy_truss tie_rod stack pipe_network records collapse pushover
    field_mean diffusion ageing:any_of chain:any_of meatball:labels vehicle:labels
    piecewise_linear black_swan hidden_corner switch"""
KINDS = {"slow": SLOW, "awkward": "backlog chain ageing near_miss", "budget": SMOOTH}
MEMBERS = {
    "lifetime": lambda resistance, load: resistance[:, None] - load,
    "ageing": rough.yearly_margins,
    "chain": rough.link_margins,
}


class BlackBox(tr.Callback):
    """The catalogue is written in torch, and a real solver gives no gradients."""

    def on_start(self, run):
        run.gradient = run.linearise = lambda *arguments: None


def problem_of(name, variant, seed):
    if name == "generated":
        settings = {"seed": int(variant or FIRST_GENERATED + seed - FIRST_SEED)}
    else:
        settings = {"dim": int(variant)} if variant.isdigit() else {"labels": variant == "labels"}
    problem = (benchmark := tr.benchmarks.get(name, **settings)).problem
    if variant == "any_of":
        problem = tr.Problem(tr.any_of(MEMBERS[name]), problem.inputs.given)
    problem = copy.copy(problem)
    problem.expensive = True
    return problem, benchmark.reference


def measure(case, seed, tight):
    name, _, variant = case.partition(":")
    problem, truth = problem_of(name, variant, seed)
    budget = 40 + 3 * problem.dim if tight else None
    start = time.process_time()
    result = tr.estimate(
        problem, seed=seed, max_calls=budget, callbacks=[BlackBox()], progress=False
    )
    low, high = result.interval()
    found = [result.pf / truth, low <= truth <= high, bool(result.warnings)]
    cost = [result.n_calls, result.n_rounds, time.process_time() - start]
    return [case, seed, *found, *cost, (high - low) / 2 / (result.pf or 1e-300)]


def summary(case, rows):
    ratio, held, warned, calls, rounds, seconds, width = np.array([r[2:] for r in rows], float).T
    silent = ((ratio < 0.5) | (ratio > 2)) & (held + warned == 0)
    return (
        f"{case:21} runs {len(rows)} mean ratio {ratio.mean():.3f} "
        f"(standard error {ratio.std() / max(len(rows) - 1, 1) ** 0.5:.3f}) "
        f"NRMSE {np.sqrt(np.mean((ratio - 1) ** 2)):.3f} "
        f"median error {np.median(abs(ratio - 1)):.3f} coverage {held.mean():.0%} "
        f"width {np.median(width):.2f} warned {warned.mean():.0%} silent misses {silent.sum()} "
        f"calls {calls.mean():.0f} (median {np.median(calls):.0f}, "
        f"worst tenth {np.quantile(calls, 0.9):.0f}, most {calls.max():.0f}) "
        f"rounds {rounds.mean():.0f} (most {rounds.max():.0f}) CPU {seconds.mean():.1f} s"
    )


if __name__ == "__main__":
    kind, runs = sys.argv[1], int(sys.argv[2])
    cases = sys.argv[3:] or KINDS.get(kind, kind).split()
    file = Path("runs") / f"default_method_{kind}.jsonl"
    file.parent.mkdir(exist_ok=True)
    with file.open("a+") as stream:
        stream.seek(0)
        rows = [json.loads(line) for line in stream]
        for seed in range(FIRST_SEED, FIRST_SEED + runs):
            for case in (c for c in cases if [c, seed] not in (row[:2] for row in rows)):
                rows.append(measure(case, seed, kind == "budget"))
                print(json.dumps(rows[-1]), file=stream, flush=True)
    for case in cases:
        print(summary(case, [row for row in rows if row[0] == case]))
