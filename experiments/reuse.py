"""Measures what earlier calls save, and whether intervals still hold with them.

python experiments/reuse.py truss|bracket [SEEDS]
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

import torchrel as tr

TRUSS = tr.benchmarks.get("truss").problem
BRACKET = Path(__file__).parent / "bracket"


def sag(**inputs):
    return TRUSS.limit_state(**{name: torch.from_numpy(x) for name, x in inputs.items()}).numpy()


def truss(limit=1.0, load=1.0, cheap=False):
    """The limit and the mean load are factors on their own. It is quick in any case."""
    inputs = TRUSS.inputs.given | {"P": tr.Vector(tr.Gumbel(mean=5e4 * load, std=7.5e3), 6)}
    return tr.Problem(
        sag, inputs, threshold=0.14 * limit, failure="above", call="numpy", expensive=not cheap
    )


def statics(load, E, tie, strut):
    """What CalculiX computes for the bracket, to the digits that it prints."""
    flexibility = (5 / 3) ** 2 * 1000 / tie + (4 / 3) ** 2 * 800 / strut
    return {"uy": -load * flexibility / E, "sxx": 0.64 * load * 5 / 3 / tie}


def bracket(limit=1.0, load=1.0, cheap=False):
    outputs = {"uy": r"displacements.*\s+3 +\S+ +(\S+)", "sxx": r"stresses.*\s+2 +1 +(\S+)"}
    calculix = tr.Command(
        ["ccx", "bracket"],
        template="bracket.inp.tpl",
        outputs={name: {"file": "bracket.dat", "pattern": at} for name, at in outputs.items()},
        folder=BRACKET,
    )
    inputs = tr.read_inputs(BRACKET / "variables.csv")
    return tr.Problem(
        tr.series(yielding=lambda fy, sxx: limit * fy - sxx / 0.64, sag=lambda uy: 4 * limit + uy),
        inputs | {"load": tr.Gumbel(mean=12e3 * load, cov=0.12)},
        solver=statics if cheap else calculix,
    )


def earlier_runs(problem, seed, folder):
    """A table of 300, from a plain Monte Carlo study."""
    journal, table = folder / "earlier.db", folder / "earlier.csv"
    tr.estimate(problem, "mc", max_calls=300, seed=seed, journal=journal)
    export = [sys.executable, "-m", "torchrel", "export", journal, "--out", table]
    subprocess.run(export, check=True, capture_output=True)
    return table


CHANGES = {"a new limit": {"limit": 1.05}, "a new mean": {"load": 1.05}, "300 earlier runs": {}}

if __name__ == "__main__":
    model, count = {"truss": truss, "bracket": bracket}[sys.argv[1]], (sys.argv[2:] or [34])[0]
    close = {"seed": 0, "target_cov": 0.003, "batch_size": 50_000}
    truths = {k: tr.estimate(model(**v, cheap=True), "is", **close).pf for k, v in CHANGES.items()}
    rows = {change: [] for change in CHANGES}
    for seed in range(7000, 7000 + int(count)):
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            first = tr.estimate(model(), seed=seed, journal=folder / "first.db")
            for change, factors in CHANGES.items():
                if factors:
                    reused = {"journal": shutil.copy(folder / "first.db", folder / "second.db")}
                else:
                    reused = {"data": earlier_runs(model(), seed, folder)}
                second = tr.estimate(model(**factors), seed=seed, **reused)
                low, high = second.interval()
                rows[change].append([first.n_calls, second.n_calls, low <= truths[change] <= high])
    for change, own in rows.items():
        before, after, held = np.mean(own, 0)
        print(f"{change}: {after:.0f} calls, {after / before:.0%} of {before:.0f}; held {held:.0%}")
