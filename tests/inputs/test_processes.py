"""Processes against their covariances in closed form, and choices and seeds as inputs."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import torchrel as tr
from tests.inputs.test_from_data import one
from tests.support import tensor
from torchrel.inputs.inputs import Inputs

TIMES = np.arange(200) * 0.1
UNIT = tr.Normal(mean=0, std=1)


def covariance(process):
    modes = process.values(torch.eye(process.dim, dtype=torch.float64))
    return (modes.T @ modes).numpy()


def bell(w):
    return 4 * np.exp(-((w - 5) ** 2) / 0.5) / math.sqrt(0.5 * math.pi)


CLOSED_FORMS = {
    "narrow": (bell, lambda lag: 4 * np.exp(-(lag**2) / 8) * np.cos(5 * lag)),
    "a band": (lambda w: torch.where(w < 8, 0.5, 0), lambda lag: 4 * np.sinc(8 * lag / np.pi)),
    "rough": (lambda w: 8 / math.pi / (1 + float(w) ** 2), lambda lag: 4 * np.exp(-abs(lag))),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_the_covariance_at_every_lag(name):
    """Up to the whole duration, so it does not repeat."""
    spectrum, exact = CLOSED_FORMS[name]
    process = tr.Process(spectrum, TIMES, variance=1)
    assert covariance(process) == pytest.approx(exact(TIMES[:, None] - TIMES), abs=1e-3)


def test_uneven_times_and_an_envelope():
    times = np.cumsum(np.tile([0.05, 0.2, 0.11], 40))
    scale = times * np.exp(-times / 3)
    exact = np.outer(scale, scale) * CLOSED_FORMS["narrow"][1](times[:, None] - times)
    for envelope in (scale, lambda t: t * torch.exp(-t / 3)):
        assert covariance(tr.Process(bell, times, envelope)) == pytest.approx(exact, abs=1e-3)


def test_the_dimensions_follow_the_band_and_the_duration_and_not_the_step():
    coarse, fine = (
        tr.Process(lambda w: (w > 2) & (w < 6), np.arange(0, 40, s), variance=0.999)
        for s in (0.2, 0.05)
    )
    assert 4 * 40 / math.pi <= coarse.dim <= 4 * 40 / math.pi + 10
    assert abs(fine.dim - coarse.dim) <= 2
    assert covariance(fine).diagonal() == pytest.approx(4, rel=1e-3)
    variances = fine.values(torch.eye(fine.dim, dtype=torch.float64)).square().sum(1)
    assert (variances.diff() < 1e-3 * variances[0]).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((bell, np.arange(0, 20, 0.7)), "too coarse.*steps of 0.54"),
        ((lambda w: 1.0, TIMES), "does not die away"),
        ((lambda w: w**-2, TIMES), "near 0"),
        ((lambda w: 1 - w, TIMES), "not below 0"),
        ((lambda w: 0 * w, TIMES), "0 at every"),
        ((lambda w: 1 / 0, TIMES), "raised ZeroDivisionError"),
        ((bell, [0, 2, 1]), "rising"),
        ((bell, TIMES, [1, 2]), "each of the 200"),
        (([1, 2], TIMES), "function"),
    ],
)
def test_bad_processes(arguments, message):
    with pytest.raises(tr.InputError, match=message):
        tr.Process(*arguments)


def kanai_tajimi(w):
    return 0.01 * (15**4 + 4 * 0.36 * 225 * w**2) / ((225 - w**2) ** 2 + 4 * 0.36 * 225 * w**2)


@pytest.mark.parametrize(
    ("spectrum", "step", "variance"),
    [
        ("{name: white, intensity: 2}", 0.1, 2 * math.pi / 0.1),
        ("{name: white, intensity: 2, cutoff: 5}", 0.1, 10),
        (
            "{name: Kanai-Tajimi, intensity: 0.01, frequency: 15, damping: 60%}",
            0.02,
            integrate.quad(kanai_tajimi, 0, np.inf)[0],
        ),
        ("{name: JONSWAP, hs: 6, tp: 10}", 0.5, 1.5**2),
        ("{name: kaimal, std: 2, length: 340, speed: 20}", 0.25, 4),
    ],
)
def test_named_spectra(spectrum, step, variance):
    process = one(f"{{dist: process, spectrum: {spectrum}, duration: {50 * step}, step: {step}}}")
    assert process.size == 51
    assert covariance(process).diagonal() == pytest.approx(variance, rel=1e-3)


def test_a_sea_of_gamma_1_has_pierson_and_moskowitzs_mean_period():
    spectrum = "{name: jonswap, hs: 4, tp: 10, gamma: 1}"
    process = one(f"{{dist: process, spectrum: {spectrum}, times: [0, 0.1], variance_kept: 1}}")
    curvature = 2 * (1 - covariance(process)[0, 1]) / 0.1**2
    assert 2 * math.pi / curvature**0.5 == pytest.approx(10 / (1.25 * math.pi) ** 0.25, rel=0.01)


def test_a_spectrum_from_a_table_and_a_named_envelope(tmp_path):
    def from_table(text):
        (tmp_path / "s.csv").write_text(text)
        envelope = "{name: jennings, rise: 2, until: 3, decay: 0.5}"
        spec = f"spectrum: s.csv, envelope: {envelope}, duration: 5, step: 0.1, variance_kept: 1"
        return covariance(one(f"{{dist: process, {spec}}}", tmp_path))

    angular = from_table(f"omega,S\n0,2\n{2 * math.pi},2\n")
    assert angular[30, 33] == pytest.approx(
        2 * math.sin(0.6 * math.pi) / 0.3 * math.exp(-0.15), rel=1e-3
    )
    assert angular[10, 10] == pytest.approx(4 * math.pi / 16, rel=1e-3)
    in_hertz = from_table(f"f [Hz],PSD\n0,{4 * math.pi}\n1,{4 * math.pi}\n")
    assert in_hertz == pytest.approx(angular, abs=1e-6)
    with pytest.raises(tr.InputError, match="s.csv.*finite"):
        from_table("omega,S\n0,2\ninf,2\n")
    with pytest.raises(tr.InputError, match="rad/s or Hz"):
        from_table("frequency,S\n0,2\n1,2\n")


def test_the_coordinates_that_have_no_order(generator):
    record = tr.Choice(["north", "south", "west"], weights=[1, 2, 7])
    inputs = Inputs({"a": tr.Process(bell, TIMES), "record": record, "x": UNIT, "seed": tr.Seed()})
    (column,), u = inputs.choices, torch.randn(50, inputs.dim, generator=generator).double()
    assert (column, inputs.seeds) == (inputs.dim - 3, [inputs.dim - 1])
    assert inputs.choices[column] == pytest.approx(special.ndtri([0.1, 0.3]))
    given = inputs.arguments(x := inputs.to_physical(u))
    assert given["a"].shape == (50, 200)
    assert given["record"].tolist() == torch.bucketize(u.T[column].clone(), record.edges).tolist()
    again = inputs.to_physical(inputs.to_standard(inputs.from_arguments(given)))
    assert torch.allclose(again[:, column:], x[:, column:], rtol=0, atol=1e-8)
    # Only modes with an amplitude under 1e-5 of the process's spread, which is 2, are left unread.
    error = inputs.arguments(again)["a"] - given["a"]
    assert (error.norm(dim=1) <= 2e-5 * (again - x).norm(dim=1)).all()
    assert error.abs().max() < 2e-5 * 5


def test_near_coordinates_give_unrelated_seeds():
    seeds = tr.Seed().from_normal(torch.linspace(0, 1e-4, 4000, dtype=torch.float64)).numpy()
    assert len(set(seeds)) == 4000
    assert stats.kstest(seeds / 2**31, "uniform").pvalue > 1e-4
    assert abs(np.corrcoef(seeds[1:], seeds[:-1])[0, 1]) < 4 / 4000**0.5
    assert abs((seeds % 2).mean() - 0.5) < 4 * 0.5 / 4000**0.5
    far = tr.Seed().from_normal(tensor([-40, 40]))
    assert ((far > 0) & (far < 2**31)).all()


def test_a_choice_in_a_study():
    assert one("{dist: choice, items: [007, 1.10, no]}").items == ["007", "1.10", "no"]
    choice = one("{dist: choice, items: [2.50, 1e3], weights: [25%, 75%]}")
    assert (choice.items, choice.weights.tolist()) == ([2.5, 1000], [0.25, 0.75])
    assert isinstance(one("{dist: seed}"), tr.Seed)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: tr.Choice("abc"), "as a list"),
        (lambda: tr.Choice({"a", "b"}), "as a list"),
        (lambda: tr.Choice(["a", "a"]), "twice"),
        (lambda: tr.Choice(["a", "b"], [1]), "as many"),
        (lambda: tr.Choice(["a", "b"], [1, -1]), "greater than 0"),
        (lambda: tr.Vector(tr.Seed(), 3), "no order"),
        (lambda: tr.Maximum(tr.Choice([1, 2]), 3), "no order"),
        (lambda: tr.Choice([1, 2]).ppf(0.5), "no order"),
        (lambda: Inputs([tr.Seed()]), "needs a name"),
        (lambda: Inputs({"s": tr.Seed(), "x": UNIT}, {("s", "x"): 0.5}), "cannot be correlated"),
        (lambda: tr.Problem(lambda s: s, {"s": tr.Seed()}).varied({"s.mean": 1}), "no order"),
        (
            lambda: Inputs(
                {"s": tr.Seed(), "x": UNIT}, None, tr.Copula("frank", ["s", "x"], tau=0.3)
            ),
            "no order",
        ),
    ],
)
def test_what_has_no_order_is_no_number(build, message):
    with pytest.raises(tr.InputError, match=message):
        build()
