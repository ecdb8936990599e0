"""Draws docs/modes.png, the README's picture. Run it from the repository's root."""

from pathlib import Path

from matplotlib.figure import Figure

import torchrel as tr
from torchrel.analysis import plots

benchmark = tr.benchmarks.get("four_branch")
result = tr.estimate(benchmark.problem, target_cov=0.02, seed=0)

figure = Figure(figsize=(9.6, 3.6), layout="constrained")
left, right = figure.subplots(1, 2, width_ratios=[1, 1.15])
plots.modes(result, problem=benchmark.problem, ax=left)
plots.convergence(result, reference=benchmark.reference, ax=right)

Path("docs").mkdir(exist_ok=True)
figure.savefig("docs/modes.png", dpi=110, bbox_inches="tight")
