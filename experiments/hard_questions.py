"""Small questions that a surrogate gets wrong if it is trusted too far, each on many seeds.

python experiments/hard_questions.py [SEEDS [FIRST_SEED [NAME...]]]
"""

import sys
import warnings
from functools import partial

import numpy as np
from scipy import stats

import torchrel as tr

sf, UNIT = stats.norm.sf, tr.Normal(mean=0, std=1)
TARGET = sf(3.8)

costly = partial(tr.Problem, expensive=True)


def on_p(margin):
    return costly(margin, {"x": UNIT, "y": UNIT, "p": 1.0}, call="numpy")


def passing_mode(seed):
    problem = on_p(lambda x, y, p: np.minimum(4 - x, 7 - 5 * np.exp(-4 * (p - 5) ** 2) - y))
    answer = tr.curve(problem, "p", range(13), seed=seed)
    return answer, answer.pf[5], abs(answer.pf[5] / 2.278e-2 - 1) < 0.2


def beside(other, exact, seed):
    problem = on_p(lambda x, y, p: np.minimum(p - x, other - y))
    answer = tr.design(problem, {"p": (1, 30)}, beta=3.8, seed=seed)
    return answer, (p := answer.values["p"]), exact <= p < 1.06 * exact


def fixed_mode(seed):
    return beside(3.9, 4.063, seed)


def nearly_binding_mode(seed):
    return beside(3.82, 4.39, seed)


def window(seed):
    problem = on_p(lambda x, y, p: 4 - 8 * (p - 2.5) ** 2 / (1 + 4 * (p - 2.5) ** 2) - x)
    answer = tr.design(problem, {"p": (0, 6)}, beta=3.8, seed=seed)
    return answer, (p := answer.values["p"]), 2.3333 <= p <= 2.6667


def safe_side(seed):
    R, S = tr.LogNormal(mean=300, std=30), tr.LogNormal(mean=100, std=30)
    problem = costly(lambda A, R, S: A * R - S, {"A": 1.0, "R": R, "S": S}, call="numpy")
    answer = tr.design(problem, {"A": (0.5, 3)}, beta=3.8, seed=seed)
    beta = (np.log(answer.values["A"]) + R.log_mean - S.log_mean) / np.hypot(R.log_std, S.log_std)
    return answer, sf(beta) / TARGET, 0.7 < sf(beta) / TARGET <= 1


def fragility(seed):
    problem = costly(lambda C, im: C - im, {"C": tr.Normal(mean=1, std=0.2), "im": 1.0})
    answer = tr.curve(problem, "im", np.linspace(0.1, 2, 12), seed=seed)
    with warnings.catch_warnings(action="ignore"):  # no lognormal follows its far tail
        median = answer.fragility().median
    return answer, median, abs(median - 1) < 0.05


def alphas(load, seed, given=()):
    inputs = {"R": tr.Normal(mean=10, std=1), "S": tr.Normal(mean=load, std=1)}
    problem = costly(lambda R, S: R - S, inputs, given=given)
    way = tr.design_values(result := tr.estimate(problem, seed=seed), problem)["mode 1"]
    return result, way.alphas["R"], np.allclose([*way.values.values()], 10.5, atol=0.15)


def likely_failure(seed):
    result, alpha, placed = alphas(11, seed)
    return result, alpha, placed and abs(alpha + 0.707) < 0.03


def measured(seed):
    result, alpha, placed = alphas(5, seed, [tr.measured(lambda R: R, 12, 0.5)])
    return result, alpha, placed and abs(alpha + 0.408) < 0.06


def rare_component(seed):
    system = tr.series(common=lambda x: 3 - x, rare=lambda y, z: 4.4 - 0.6 * y - 0.8 * z)
    problem = costly(system, dict.fromkeys("xyz", UNIT))
    way = tr.design_values(result := tr.estimate(problem, seed=seed), problem)["rare"]
    return result, way.values["z"], np.allclose([*way.values.values()], [0, 2.64, 3.52], atol=0.05)


CASES = [passing_mode, fixed_mode, nearly_binding_mode, window, safe_side, fragility]
CASES += [likely_failure, measured, rare_component]

if __name__ == "__main__":
    count, first = (int(word) for word in [*sys.argv[1:3], *["20", "0"][len(sys.argv) - 1 :]])
    for ask in (case for case in CASES if case.__name__ in sys.argv[3:] or not sys.argv[3:]):
        answers, values, right = zip(*map(ask, range(first, first + count)), strict=True)
        warned = [bool(answer.warnings) for answer in answers]
        print(
            f"{ask.__name__:20} {min(values):.4g} to {max(values):.4g}; right {sum(right)},",
            f"warned {sum(warned)}, wrong in silence {count - sum(np.logical_or(right, warned))};",
            f"calls {np.mean([answer.n_calls for answer in answers]):.0f}",
            flush=True,
        )
