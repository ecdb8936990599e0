"""Measures the default method on dynamics and guides. It resumes, and prints what it has so far.

python experiments/dynamics.py RUNS [CASE...]
"""

import copy
import json
import sys
import time
from functools import partial
from pathlib import Path

import torch
from scipy import stats

import torchrel as tr
from torchrel.benchmarks import dynamics, rough
from torchrel.runtime.results.summary import figures

# These took no part in development.
FIRST_SEED = 96_000


def named(name):
    benchmark = tr.benchmarks.get(name)
    return benchmark.problem, benchmark.reference


def passage(level, guided):
    margins = partial(dynamics.passage_margins, level=level)
    problem = tr.Problem(tr.any_of(margins), 1501, guide=margins if guided else None)
    return problem, {2.0: 1.216e-4, 2.4: 6.04e-7}[level]


def guided_damper():
    return tr.Problem(dynamics.damper, 1000, guide=dynamics.linear_damper), named("damper")[1]


def records():
    problem, truth = named("records")
    return tr.Problem(rough.records, {**problem.inputs.given, "k": tr.Choice(range(20))}), truth


def two_modes(guide):
    """In 20 inputs. The first mode has three quarters of the probability, and is steep."""

    def main(u):
        return 5 * (3.7 - u[:, :10].sum(1) / 10**0.5)

    def minor(u):
        return 4 - u[:, 10:].sum(1) / 10**0.5

    guides = {"none": None, "useless": lambda u: 3 + torch.sin(5 * u).sum(1) / 4, "partial": minor}
    problem = tr.Problem(lambda u: main(u).minimum(minor(u)), 20, guide=guides[guide])
    return problem, 1 - stats.norm.cdf(3.7) * stats.norm.cdf(4)


CASES = {
    "passage_2.0": partial(passage, 2.0, False),
    "passage_2.4": partial(passage, 2.4, False),
    "passage_2.0_guided": partial(passage, 2.0, True),
    "passage_2.4_guided": partial(passage, 2.4, True),
    "damper_guided": guided_damper,
    "random_beam": partial(named, "random_beam"),
    "records": records,
    "narrow_band": partial(named, "narrow_band"),
    **{f"guide_{kind}": partial(two_modes, kind) for kind in ("none", "useless", "partial")},
}


class BlackBox(tr.Callback):
    """These are written in torch, and a real solver gives no gradients."""

    def on_start(self, run):
        run.gradient = run.linearise = lambda *arguments: None


def measure(case, seed):
    (problem, truth), start = CASES[case](), time.process_time()
    problem = copy.copy(problem)
    problem.expensive = True
    result = tr.estimate(problem, seed=seed, callbacks=[BlackBox()], progress=False)
    own = {"case": case, "truth": truth, "guide_calls": result.details.get("guide_calls", 0)}
    return figures(result) | own | {"seconds": time.process_time() - start}


def summary(case, rows):
    scores = tr.benchmarks.score(rows, rows[0]["truth"])
    seconds, guide = (
        sum(row[key] for row in rows) / len(rows) for key in ("seconds", "guide_calls")
    )
    return (
        f"{case:19} runs {scores.runs} NRMSE {scores.nrmse:.3f} coverage {scores.coverage:.0%} "
        f"warned {scores.warned:.0%} calls {scores.mean_calls:.0f} (most {scores.most_calls}) "
        f"rounds {scores.mean_rounds:.1f} guide's calls {guide:.0f} CPU {seconds:.1f} s"
    )


if __name__ == "__main__":
    cases, file = sys.argv[2:] or [*CASES], Path("runs") / "dynamics.jsonl"
    file.parent.mkdir(exist_ok=True)
    with file.open("a+") as stream:
        stream.seek(0)
        rows = [json.loads(line) for line in stream]
        for seed in range(FIRST_SEED, FIRST_SEED + int(sys.argv[1])):
            for case in cases:
                if not any((row["case"], row["seed"]) == (case, seed) for row in rows):
                    rows.append(measure(case, seed))
                    print(json.dumps(rows[-1]), file=stream, flush=True)
    for case in cases:
        if own := [row for row in rows if row["case"] == case]:
            print(summary(case, own))
