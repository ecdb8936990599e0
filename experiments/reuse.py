"""Measures what earlier calls save on the truss, and whether intervals still hold with them.

python experiments/reuse.py [RUNS]
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

import torchrel as tr

OWN = tr.benchmarks.get("truss").problem
SEEDS = range(5000, 5000 + int((sys.argv[1:] or [100])[0]))


def sag(**inputs):
    return OWN.limit_state(**{name: torch.from_numpy(x) for name, x in inputs.items()}).numpy()


def truss(limit=0.14, **changed):
    inputs = OWN.inputs.given | changed
    return tr.Problem(sag, inputs, threshold=limit, failure="above", call="numpy")


def earlier_runs(seed):
    """300 of them, drawn as a plain Monte Carlo study would."""
    u = torch.from_numpy(np.random.default_rng(seed).normal(size=(300, OWN.dim)))
    x = OWN.to_physical(u).numpy()
    inputs = dict(zip(["E1", "E2", "A1", "A2", "P"], [*x.T[:4], x[:, 4:]], strict=True))
    return inputs | {"g": sag(**inputs)}


CHANGES = {
    "a new limit": truss(0.147),
    "a new mean": truss(P=tr.Vector(tr.Gumbel(mean=5.25e4, std=7.5e3), 6)),
    "300 earlier runs": truss(),
}
truths = {
    k: tr.estimate(p, "is", seed=0, target_cov=0.005, batch_size=20_000).pf
    for k, p in CHANGES.items()
}
rows = {change: [] for change in CHANGES}
for seed in SEEDS:
    change = list(CHANGES)[seed % len(CHANGES)]
    with tempfile.TemporaryDirectory() as folder:
        journal = Path(folder) / "truss.db"
        first = tr.estimate(truss(), seed=seed, journal=journal)
        reused = {"data": earlier_runs(seed)} if "earlier" in change else {"journal": journal}
        second = tr.estimate(CHANGES[change], seed=seed, **reused)
    low, high = second.interval()
    rows[change].append([first.n_calls, second.n_calls, low <= truths[change] <= high])
for change, own in rows.items():
    before, after, held = np.sum(own, 0)
    print(f"{change}: {after / before:.0%} of the calls; {held} of {len(own)} intervals held")
