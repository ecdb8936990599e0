"""Measures the default method on black boxes. It resumes, and prints what it has so far.

python experiments/default_method.py KIND RUNS [CASE...]

KIND is catalogue, rough, traps, budget, labels, rugged or generated.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np

import torchrel as tr
from torchrel.benchmarks import rough, structures

# Neither took any part in development.
FIRST_SEED, FIRST_GENERATED = 70_000, 16_000_000
SMOOTH = "linear cubic cantilever oscillator borehole truss tie_rod diffusion log_sum:100"
THESIS = "piecewise_linear meatball black_swan gaussian_mixture two_dof vehicle"
LIFTED = " ".join(f"{name}:{99 if name == 'vehicle' else 100}" for name in THESIS.split())
HARD = "frame primary_secondary portfolio_loss:32 portfolio_loss:102 daniels lifetime"
CATALOGUE = f"{SMOOTH} {THESIS} {LIFTED} {HARD} lifetime:any_of quadratic:traced"
ROUGH = "noisy_truss records field_mean collapse stack losses ageing chain"
ROUGH += " ageing:any_of chain:any_of pushover pipe_network truss:batch"
TRAPS = "hidden_corner switch tube generated:7000147 generated:7000180"
KINDS = {"catalogue": CATALOGUE, "rough": ROUGH, "traps": TRAPS, "budget": SMOOTH}
KINDS["labels"] = " ".join(f"{name}:labels" for name in THESIS.split())
KINDS["rugged"] = "rugged:auto rugged:subset rugged:ice"
MEMBERS = {
    "lifetime": lambda resistance, load: resistance[:, None] - load,
    "ageing": rough.yearly_margins,
    "chain": rough.link_margins,
}


class BlackBox(tr.Callback):
    """The catalogue is written in torch, and a real solver gives no gradients."""

    def on_start(self, run):
        run.gradient = lambda u, column=None: None


def rugged(dim=20, pf=1e-5):
    """A sum whose every term has ripples that are as large as its slope. No surrogate follows."""
    terms = np.tile(structures.GRID + np.sin(5 * structures.GRID), (dim, 1))
    values, tail = structures.tail_of_sum(terms, pf)
    limit = np.interp(-np.log(pf), -tail, values)
    return tr.Problem(lambda u: limit - (u + (5 * u).sin()).sum(1), dim), pf


def problem_of(name, variant, seed):
    if name == "rugged":
        return rugged()
    if name == "generated":
        settings = {"seed": int(variant or FIRST_GENERATED + seed - FIRST_SEED)}
    else:
        settings = {"dim": int(variant)} if variant.isdigit() else {"labels": variant == "labels"}
    problem = (benchmark := tr.benchmarks.get(name, **settings)).problem
    if variant == "any_of":
        problem = tr.Problem(tr.any_of(MEMBERS[name]), problem.inputs.given)
    return problem, benchmark.reference


def measure(case, seed, tight):
    name, _, variant = case.partition(":")
    (problem, truth), method = (
        problem_of(name, variant, seed),
        variant if name == "rugged" else "auto",
    )
    callbacks, start = [] if variant == "traced" else [BlackBox()], time.process_time()
    budget = 40 + 3 * problem.dim if tight else None
    batch = 128 if variant == "batch" else None
    result = tr.estimate(
        problem, method, seed=seed, max_calls=budget, callbacks=callbacks, batch=batch
    )
    low, high = result.interval(0.99 if case in TRAPS.split() else 0.95)
    found = [result.pf / truth, low <= truth <= high, bool(result.warnings)]
    cost = [result.n_calls, result.n_rounds, time.process_time() - start]
    return [case, seed, *found, *cost, (high - low) / 2 / (result.pf or 1e-300)]


def summary(case, rows):
    ratio, held, warned, calls, rounds, seconds, width = np.array([r[2:] for r in rows], float).T
    silent = ((ratio < 0.5) | (ratio > 2)) & (held + warned == 0)
    return (
        f"{case:21} runs {len(rows)} NRMSE {np.sqrt(np.mean((ratio - 1) ** 2)):.3f} "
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
