"""Asks each kind of question of problems with known answers, and prints its error and its cost.

python experiments/questions.py [SEEDS [FIRST_SEED [NAME...]]]

`generated_questions.py` judges the same questions on random problems.
"""

import math
import sys

import numpy as np
import torch
from scipy import integrate, stats

import torchrel as tr

TRUSS = tr.benchmarks.get("truss").problem
LIMITS = {0.10: 4.308e-2, 0.12: 1.516e-3, 0.14: 3.357e-5, 0.16: 6.08e-7, 0.18: 1.086e-8}
BETA_3 = stats.norm.sf(3)


def black_box(function, inputs, **settings):
    """The function takes NumPy arrays, so no gradient is to be had."""
    return tr.Problem(function, inputs, call="numpy", expensive=True, **settings)


def truss():
    def sag(**x):
        return TRUSS.limit_state(**{name: torch.from_numpy(v) for name, v in x.items()})

    return black_box(sag, TRUSS.inputs.given, threshold=0.14, failure="above")


def quantile(seed):
    answer = tr.quantile(truss(), pf=LIMITS[0.18], seed=seed)
    low, high = answer.interval()
    return answer, [answer.value / 0.18], low <= 0.18 <= high


def along(problem, truths, seed):
    answer, pf = tr.curve(problem, "threshold", truths, seed=seed), np.array([*truths.values()])
    return answer, answer.pf / pf, bool(((answer.low <= pf) & (pf <= answer.high)).all())


def curve(seed):
    return along(truss(), LIMITS, seed)


def meatball_curve(seed):
    """The slope at the origin points away from the main mode."""

    def margin(u):
        return tr.benchmarks.get("meatball").problem.limit_state(torch.from_numpy(u)).numpy()

    u = np.stack(np.meshgrid(*[np.linspace(-8, 8, 2001)] * 2), -1).reshape(-1, 2)
    g, weights = margin(u), stats.norm.pdf(u).prod(1) * 0.008**2
    truths = {limit: weights[g <= limit].sum() for limit in (-2.0, -1.0, 0.0, 1.0, 2.0)}
    return along(black_box(margin, 2), truths, seed)


def column(seed):
    """The ratio is that of the design's true pf to its target."""
    moments = {"k": (0.6, 0.06), "E": (1e4, 500), "L": (3000, 30)}
    inputs = {name: tr.LogNormal(mean=mean, std=std) for name, (mean, std) in moments.items()}

    def margin(k, E, L, b):
        return k * math.pi**2 * E * b**4 / (12 * L**2) - 1.4622e6

    answer = tr.design(black_box(margin, inputs | {"b": 200}), {"b": (150, 350)}, beta=3, seed=seed)
    k, E, L = inputs.values()
    medians = (math.exp(one.log_mean) for one in (k, E, L))
    centre = math.log1p(margin(*medians, answer.values["b"]) / 1.4622e6)
    true_pf = stats.norm.sf(centre / math.hypot(k.log_std, E.log_std, 2 * L.log_std))
    return answer, [true_pf / BETA_3], holds(answer.result, true_pf)


CONSTRAINTS = {
    "first": lambda X1, X2: X1**2 * X2 / 20 - 1,
    "second": lambda X1, X2: (X1 + X2 - 5) ** 2 / 30 + (X1 - X2 - 12) ** 2 / 120 - 1,
    "third": lambda X1, X2: 80 / (X1**2 + 8 * X2 + 5) - 1,
}


def two_variables(seed):
    """The ratios are the cost to the optimum, and the two binding true pf to their target."""
    inputs = {name: tr.Normal(mean=5, std=0.3) for name in ("X1", "X2")}
    bounds, targets = dict.fromkeys(["X1.mean", "X2.mean"], (0, 10)), dict.fromkeys(CONSTRAINTS, 3)
    problem = black_box(tr.series(CONSTRAINTS), inputs)
    answer = tr.design(problem, bounds, beta=targets, cost=lambda a, b: a + b, seed=seed)
    u = np.linspace(-6, 6, 1201)
    x1, x2 = np.meshgrid(*(mean + 0.3 * u for mean in answer.values.values()))
    weights = np.outer(*[stats.norm.pdf(u) * 0.01] * 2)
    failed = [margin(x1, x2) <= 0 for margin in CONSTRAINTS.values()]
    ratios = [answer.cost / (3.4539 + 3.2750), *(weights[f].sum() / BETA_3 for f in failed[:2])]
    return answer, ratios, holds(answer.result, weights[np.any(failed, 0)].sum())


def holds(result, truth):
    low, high = result.interval()
    return low <= truth <= high


def updated(problem, truth, seed):
    result = tr.estimate(problem, seed=seed)
    return result, [result.pf / truth], holds(result, truth)


def measurement(seed):
    seen = [tr.measured(lambda R: R, value=6, std=1)]
    problem = black_box(lambda R: R - 2, {"R": tr.Weibull(shape=3, scale=10)}, given=seen)
    return updated(problem, 3.538e-6, seed)


def three_measurements(seed):
    weights, sums = np.array([2, 3, 6, 4, -1, -2, -4, -4.0]), (np.eye(3, 8) + np.eye(3, 8, 1))
    seen = [tr.measured(lambda x, row=row: x @ row, value=20, std=1) for row in sums]
    problem = black_box(lambda x: x @ weights, [tr.Normal(mean=10, std=2)] * 8, given=seen)
    shared = 4 * sums @ weights
    variance = 4 * weights @ weights - shared @ np.linalg.solve(
        4 * sums @ sums.T + np.eye(3), shared
    )
    return updated(problem, stats.norm.sf(10 * weights.sum() / math.sqrt(variance)), seed)


def proof_load(seed):
    inputs = {"R": tr.LogNormal(log_mean=5, log_std=0.2), "S": tr.Gumbel(loc=50, scale=8)}
    problem = black_box(lambda R, S: R - S, inputs, given=[tr.survived(lambda R: R - 130)])
    strength, load = stats.lognorm(0.2, scale=math.exp(5)), stats.gumbel_r(50, 8)
    both = integrate.quad(lambda r: strength.pdf(r) * load.sf(r), 130, 500, epsabs=0)[0]
    return updated(problem, both / strength.sf(130), seed)


def crack_depth(a0, S, c, years):
    left = a0**-0.75 - 0.75e6 * years * np.exp(c) * (S.clip(0) * math.pi**0.5) ** 3.5
    return left.clip(20.1**-0.75) ** (-4 / 3)


def crack(years, evidence):
    inputs = {"a0": tr.Exponential(mean=1), "S": tr.Normal(mean=70, std=10)}
    inputs["c"] = tr.Normal(mean=-35.2, std=0.5)
    return black_box(lambda a0, S, c: 20 - crack_depth(a0, S, c, years), inputs, given=[evidence])


def crack_survived(seed):
    seen = tr.survived(lambda a0, S, c: 20 - crack_depth(a0, S, c, 10))
    return updated(crack(11, seen), 1.362e-3, seed)


def crack_measured(seed):
    seen = tr.measured(lambda a0, S, c: crack_depth(a0, S, c, 10), value=3, std=0.3)
    return updated(crack(15, seen), 5.70e-4, seed)


def box(seed):
    """The greatest pf lies inside the box. The ratios are those of the two ends."""
    inputs = {"R": tr.LogNormal(log_mean=1, log_std=0.12), "angle": 0.0}
    inputs["S"] = tr.LogNormal(mean=1, cov=0.16)
    problem = black_box(lambda R, S, angle: R - S * np.cos(angle - 0.2), inputs)
    answer = tr.bounds(problem, {"S.mean": (1.0, 1.4), "angle": (-0.5, 0.6)}, seed=seed)

    def exact(mean, angle):
        load = inputs["S"].varied("mean", mean)
        centre = 1 - load.log_mean - math.log(math.cos(angle - 0.2))
        return stats.norm.sf(centre / math.hypot(0.12, load.log_std))

    ends = exact(1.0, -0.5), exact(1.4, 0.2)
    held = all(low <= pf <= high for pf, (low, high) in zip(ends, answer.intervals(), strict=True))
    return answer, [answer.low / ends[0], answer.high / ends[1]], held


def width(answer):
    """Half of the interval, over the value."""
    if isinstance(answer, tr.Curve):
        return np.median(np.subtract(answer.high, answer.low) / 2 / answer.pf)
    answer = answer.result if isinstance(answer, tr.Design | tr.Bounds) else answer
    value = answer.value if isinstance(answer, tr.Quantile) else answer.pf
    return np.ptp(answer.interval()) / 2 / value


QUESTIONS = [quantile, curve, meatball_curve, column, two_variables, box]
QUESTIONS += [measurement, three_measurements, proof_load, crack_survived, crack_measured]

if __name__ == "__main__":
    count, first = (int(word) for word in [*sys.argv[1:3], *["20", "9000"][len(sys.argv) - 1 :]])
    for ask in (q for q in QUESTIONS if q.__name__ in sys.argv[3:] or not sys.argv[3:]):
        answers, ratios, held = zip(*map(ask, range(first, first + count)), strict=True)
        errors = np.array(ratios) - 1
        print(
            f"{ask.__name__:19} NRMSE {np.sqrt((errors**2).mean(0)).round(4)}",
            f"worst {np.abs(errors).max(0).round(4)} coverage {np.mean(held):.0%}",
            f"width {np.median([width(a) for a in answers]):.3f}",
            f"calls {np.mean([a.n_calls for a in answers]):.0f}",
            f"rounds {np.mean([a.n_rounds for a in answers]):.0f}",
            f"warned {np.mean([bool(a.warnings) for a in answers]):.0%}",
            flush=True,
        )
