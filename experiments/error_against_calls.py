"""Draws the README's error against calls, on a truss. It needs `pip install ".[peers]"`.

python experiments/error_against_calls.py [SEEDS]
"""

import sys

import numpy as np
import openturns as ot
import torch
from matplotlib.figure import Figure

import torchrel as tr

SEEDS = range(5000, 5000 + int((sys.argv[1:] or [10])[0]))
TRUSS = tr.benchmarks.get("truss")
OWN = TRUSS.problem


def sag(**inputs):
    """On NumPy arrays, so that no method has gradients."""
    return OWN.limit_state(**{name: torch.from_numpy(x) for name, x in inputs.items()}).numpy()


PROBLEM = tr.Problem(sag, OWN.inputs.given, threshold=OWN.threshold, failure="above", call="numpy")


def ours(method, seed, **settings):
    result = tr.estimate(PROBLEM, method, seed=seed, **settings)
    return result.pf, result.n_calls


def form_and_sampling(samples, seed):
    calls = []

    def model(u):
        calls.append(len(u))
        x = OWN.to_physical(torch.tensor(np.array(u))).numpy()
        return sag(E1=x[:, 0], E2=x[:, 1], A1=x[:, 2], A2=x[:, 3], P=x[:, 4:])[:, None]

    ot.RandomGenerator.SetSeed(seed)
    function = ot.PythonFunction(OWN.dim, 1, func_sample=model)
    function.setGradient(ot.NonCenteredFiniteDifferenceGradient(1e-3, function.getEvaluation()))
    output = ot.CompositeRandomVector(function, ot.RandomVector(ot.Normal(OWN.dim)))
    solver = ot.AbdoRackwitz()
    solver.setStartingPoint([0.0] * OWN.dim)
    solver.setMaximumAbsoluteError(1e-2)
    solver.setMaximumRelativeError(1e-2)
    solver.setMaximumResidualError(1e-2)
    form = ot.FORM(solver, ot.ThresholdEvent(output, ot.Greater(), OWN.threshold))
    form.run()
    sampling = ot.PostAnalyticalImportanceSampling(form.getResult())
    sampling.setMaximumOuterSampling(samples // 10)
    sampling.setBlockSize(10)
    sampling.setMaximumCoefficientOfVariation(0)
    sampling.run()
    return sampling.getResult().getProbabilityEstimate(), sum(calls)


LINES = {
    "auto": (lambda n, seed: ours("auto", seed, max_calls=n), [50, 70, 110, None]),
    "eakmcs": (lambda n, seed: ours("eakmcs", seed, max_calls=n), [60, 110, 200]),
    "subset": (lambda n, seed: ours("subset", seed, level_size=n), [100, 500, 3000]),
    "OpenTURNS: FORM and importance sampling": (form_and_sampling, [50, 300, 2000, 10_000]),
}

figure = Figure(figsize=(6.4, 3.8), layout="constrained")
ax = figure.subplots()
for name, (run, efforts) in LINES.items():
    runs = np.array([[run(effort, seed) for seed in SEEDS] for effort in efforts])
    errors = np.sqrt(((runs[..., 0] / TRUSS.reference - 1) ** 2).mean(1))
    print(name, runs[..., 1].mean(1).round(), errors.round(3), flush=True)
    ax.loglog(runs[..., 1].mean(1), errors, "o-", label=name)
ax.set(xlabel="model calls", ylabel="relative error (NRMSE)")
ax.set_title(f"A truss with ten inputs, over {len(SEEDS)} seeds")
ax.legend(frameon=False, fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1.1), ncols=4)
figure.savefig("docs/error_against_calls.png", dpi=120)
