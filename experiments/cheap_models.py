"""Measures the default method on cheap models. It resumes, and prints what it has so far.

    python experiments/cheap_models.py KIND RUNS [CASE...]

KIND is catalogue, traps or generated. A case is a name, name:dim or generated:seed. A case whose
runs take over 5 CPU seconds gets only ten of them. The variable DEVICE may name a CUDA device.
"""

import json
import math
import os
import sys
import time
from pathlib import Path
from statistics import fmean, median

import torchrel as tr

# Neither took any part in development.
FIRST_SEED = 81_000
FIRST_GENERATED = 31_000_000
SLOW_SECONDS = 5
SLOW_RUNS = 10
DEVICE = os.environ.get("DEVICE", "cpu")
CASES = {
    "catalogue": tr.benchmarks.names(),
    "traps": ["hidden_corner", "switch", "tube", "generated:7000147", "generated:7000180"],
    "generated": ["generated"],
}


def measure(case, seed):
    name, _, number = case.partition(":")
    if name == "generated":
        settings = {"seed": int(number or FIRST_GENERATED + seed - FIRST_SEED)}
    else:
        settings = {"dim": int(number)} if number else {}
    benchmark = tr.benchmarks.get(name, expensive=False, **settings)
    start = time.process_time()
    result = tr.estimate(benchmark.problem, seed=seed, device=DEVICE)
    low, high = result.interval()
    return {
        "case": case,
        "seed": seed,
        "ratio": result.pf / benchmark.reference,
        "low": low / benchmark.reference,
        "high": high / benchmark.reference,
        "warned": bool(result.warnings),
        "calls": result.n_calls,
        "seconds": time.process_time() - start,
    }


def is_done(case, seed, rows):
    own = [row for row in rows if row["case"] == case]
    slow = case != "generated" and own and fmean(row["seconds"] for row in own) > SLOW_SECONDS
    return any(row["seed"] == seed for row in own) or (slow and len(own) >= SLOW_RUNS)


def nrmse(rows):
    return math.sqrt(fmean((row["ratio"] - 1) ** 2 for row in rows))


def summary(name, rows):
    held = [row["low"] <= 1 <= row["high"] for row in rows]
    far = [not 0.5 <= row["ratio"] <= 2 and not row["warned"] for row in rows]
    cells = (
        name,
        len(rows),
        f"{fmean(row['ratio'] for row in rows):.3f}",
        f"{nrmse(rows):.3f}",
        sum(held),
        sum(row["warned"] for row in rows),
        sum(is_far and not is_held for is_far, is_held in zip(far, held, strict=True)),
        round(fmean(row["calls"] for row in rows)),
        f"{fmean(row['seconds'] for row in rows):.2f}",
    )
    return ",".join(map(str, cells))


if __name__ == "__main__":
    kind = sys.argv[1]
    cases = sys.argv[3:] or CASES[kind]
    file = Path("runs") / f"cheap_models_{kind}_{DEVICE}.jsonl"
    file.parent.mkdir(exist_ok=True)
    tr.estimate(tr.benchmarks.get("linear").problem, seed=0)  # pays for the imports
    with file.open("a+") as stream:
        stream.seek(0)
        rows = [json.loads(line) for line in stream]
        for seed in range(FIRST_SEED, FIRST_SEED + int(sys.argv[2])):
            for case in cases:
                if not is_done(case, seed, rows):
                    rows.append(measure(case, seed))
                    print(json.dumps(rows[-1]), file=stream, flush=True)
    by_case = {case: [row for row in rows if row["case"] == case] for case in cases}
    print("problem,runs,mean ratio,NRMSE,intervals held,warned,silent misses,calls,CPU seconds")
    for case, own in by_case.items():
        print(summary(case, own))
    print(summary("all", [row for own in by_case.values() for row in own]))
    print(f"The median NRMSE is {median(map(nrmse, by_case.values())):.3f}.", file=sys.stderr)
