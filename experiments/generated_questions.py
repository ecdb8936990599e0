"""Judges curves, quantiles, designs and bounds on random families of problems with exact answers.

python experiments/generated_questions.py FILE [COUNT [FIRST_SEED [cheap]]]

Each answer is a line of FILE, and a run that is started again goes on from there. A silent miss has
no warning, lies outside its interval, and is off in pf by a factor of 1.5 or more.
"""

import json
import math
import sys
import time
from pathlib import Path

import numpy as np
from question_families import RANGE, parametric
from scipy import optimize, stats

import torchrel as tr

GRID = np.linspace(*RANGE, 61)


def judged(pf, interval, truth):
    """Whether the interval holds the truth, and the factor by which pf is off."""
    return bool(interval[0] <= truth <= interval[1]), max(pf / truth, truth / max(pf, 1e-300))


def together(verdicts):
    held, factors = zip(*verdicts, strict=True)
    return {"held": all(held), "factor": max(factors)}


def curve(family, seed):
    answer = tr.curve(family.problem, "a", np.linspace(*RANGE, 7), seed=seed)
    rows = zip(answer.values, answer.pf, answer.low, answer.high, strict=True)
    return answer, together(judged(pf, band, family.pf(a)) for a, pf, *band in rows)


def quantile(family, seed):
    pf = 10.0 ** -(3 + seed % 3)
    answer = tr.quantile(family.problem, pf=pf, seed=seed)
    truth = optimize.bisect(lambda t: family.pf(threshold=t) - pf, -5, 5, xtol=1e-9)
    # Where pf jumps, any value on the step below the jump is the same answer.
    found = family.pf(threshold=answer.value)
    sides = [family.pf(threshold=truth + way * 1e-6) for way in (-1, 1)]
    low, high = answer.interval()
    factor = min(max(found / side, side / found) for side in sides)
    return answer, {"held": low <= truth <= high, "factor": factor}


def design(family, seed):
    """Of every five, one is from a list, and one is the cheapest in both parameters."""
    beta, form = 3 + seed % 7 / 10, seed // 20 % 5
    asked = {"bounds": {"a": RANGE}}
    if form == 3:
        asked = {"choices": {"a": GRID[::6].tolist()}}
    if form == 4:
        asked = {"bounds": {"a": RANGE, "b": RANGE}, "cost": lambda a, b: a + 0.2 * b}
    answer = tr.design(family.problem, **asked, beta=beta, seed=seed)
    truth, target = family.pf(**answer.values), stats.norm.sf(beta)
    row = together([judged(answer.result.pf, answer.result.interval(), truth)])
    sizes = GRID[::6] if form == 3 else np.linspace(*RANGE, 301)
    others, weight = (GRID[::3], 0.2) if form == 4 else ([2.5], 0)
    costs = [a + weight * b for a in sizes for b in others if family.pf(a, b) <= target]
    cost = (answer.cost or answer.values["a"]) / min(costs, default=math.nan)
    return answer, row | {"ratio": truth / target, "listed": form == 3, "cost": cost}


def bounds(family, seed):
    ranges = {"a": (1.5, 3.5), "b": RANGE}
    answer = tr.bounds(family.problem, ranges, seed=seed)
    pf = [family.pf(a, b) for a in np.linspace(*ranges["a"], 81) for b in GRID[::2]]
    ends = zip((answer.low, answer.high), answer.intervals(), (min(pf), max(pf)), strict=True)
    return answer, together(judged(*end) for end in ends)


QUESTIONS = [curve, quantile, design, bounds]


def ask(seed):
    family, question, start = parametric(seed), QUESTIONS[seed % 4], time.process_time()
    family.problem.expensive = "cheap" not in sys.argv
    answer, row = question(family, seed)
    row |= {"seed": seed, "question": question.__name__, "kind": family.kind}
    row |= {"calls": answer.n_calls, "rounds": answer.n_rounds, "warnings": answer.warnings}
    return row | {"seconds": round(time.process_time() - start, 1)}


def summary(name, rows):
    silent = [r["seed"] for r in rows if r["factor"] >= 1.5 and not (r["held"] or r["warnings"])]
    return (
        f"{name:9} {len(rows)} asked, {sum(r['held'] for r in rows)} held, "
        f"{sum(bool(r['warnings']) for r in rows)} warned, silent misses {silent}, median calls "
        f"{np.median([r['calls'] for r in rows]):.0f}, rounds "
        f"{np.median([r['rounds'] for r in rows]):.0f}"
    )


if __name__ == "__main__":
    file = Path(sys.argv[1])
    count, first = (int(word) for word in [*sys.argv[2:4], *["100", "5000"][len(sys.argv) - 2 :]])
    rows = [json.loads(line) for line in file.read_text().splitlines()] if file.exists() else []
    for seed in sorted({*range(first, first + count)} - {row["seed"] for row in rows}):
        rows.append(ask(seed))
        with file.open("a") as lines:
            print(json.dumps(rows[-1], default=float), file=lines)
    for name in sorted({row["question"] for row in rows}):
        print(summary(name, [row for row in rows if row["question"] == name]))
    print(summary("all", rows))
    if designs := [row for row in rows if "ratio" in row]:
        print(
            f"designs that meet their target: {sum(r['ratio'] <= 1 for r in designs)};",
            f"least pf over target {min(r['ratio'] for r in designs if not r['listed']):.2f};",
            f"greatest cost over the least {np.nanmax([r['cost'] for r in designs]):.3f}",
        )
