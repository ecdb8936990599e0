"""Censored results, tables of exceedance and inputs as codes give them, against SciPy."""

import math
import re

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import torchrel as tr
from tests.support import tensor
from torchrel.study.document import parse
from torchrel.study.inputs import InputKeys, input_arguments

LIVES = [212, 305, 388, 431, 502, 577, 640, 718]
CENSORED = stats.CensoredData(LIVES, left=[150], right=[750] * 4, interval=[[250, 350]])
LEVELS = np.array([1e-5, 0.05, 0.5, 0.95, 1 - 1e-5])
SCIPY = {
    "normal": lambda m, s: stats.norm(m, s),
    "lognormal": lambda m, s: stats.lognorm(s, scale=np.exp(m)),
    "gumbel": lambda m, s: stats.gumbel_r(m, s),
    "weibull": lambda m, s: stats.weibull_min(1 / s, scale=np.exp(m)),
    "gamma": lambda m, s: stats.gamma(s**-2, scale=np.exp(m) * s**2),
}


def in_study(text, folder=None):
    return input_arguments(InputKeys(**parse(text, "study")), folder)


def one(text, folder=None):
    return in_study(f"inputs: {{x: {text}}}", folder)["inputs"]["x"]


def log_likelihood(member):
    total = sum(member.logpdf(x) for x in LIVES) + member.logcdf(150) + 4 * member.logsf(750)
    return total + np.log(member.cdf(350) - member.cdf(250))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("family", SCIPY)
def test_a_censored_fit_against_a_grid_over_both_parameters(family):
    centre, size = (550, 250) if family in ("normal", "gumbel") else (6.3, 0.55)
    spreads = size * np.exp(np.linspace(-1.5, 3, 120))[:, None]
    widths = spreads * (1 + spreads) if family == "gamma" else spreads
    members = SCIPY[family](centre + widths * np.linspace(-3, 3, 160), spreads)
    logs = log_likelihood(members) + np.log(widths)
    if family == "gamma":
        logs += np.log(special.polygamma(1, spreads**-2) - spreads**2) / 2 - 2 * np.log(spreads)
    weights = special.softmax(np.nan_to_num(logs, nan=-np.inf))
    values = tr.fit(CENSORED, family).ppf(LEVELS)
    below = np.array([(weights * members.cdf(x)).sum() for x in values])
    assert special.ndtri(below) == pytest.approx(special.ndtri(LEVELS), abs=2e-3)


def test_a_bound_that_says_nothing_changes_nothing():
    """So the grid must give the closed form, even for three results and far out."""
    t = stats.t(2, np.mean(LIVES[:3]), np.std(LIVES[:3], ddof=1) * math.sqrt(4 / 3))
    data = stats.CensoredData(LIVES[:3], right=[-1e7])
    assert tr.fit(data, "normal").ppf(LEVELS[1:4]) == pytest.approx(t.ppf(LEVELS[1:4]), rel=1e-3)


def test_bounds_in_a_list_a_table_and_a_study(tmp_path):
    cells = [*LIVES, "<150", "> 750", "≥750"]
    (tmp_path / "n.csv").write_text("N\n" + "\n".join(map(str, cells)), encoding="utf-8")
    expected = tr.fit(stats.CensoredData(LIVES, left=[150], right=[750, 750]), "weibull")
    assert "11 values, 3 of them censored" in str(expected)
    for spec in (f"data: {cells}", "data: n.csv, column: N, decimal: '.'"):
        found = one(f"{{dist: weibull, {spec}}}", tmp_path)
        assert found.ppf(LEVELS) == pytest.approx(expected.ppf(LEVELS))


def test_the_families_are_compared_by_their_censored_likelihoods():
    with pytest.raises(tr.InputError) as error:
        tr.fit(CENSORED)
    misfits = {k: float(v) for k, v in re.findall(r"\n  (\w+) +([\d.]+)", str(error.value))}
    normal = stats.norm(*stats.norm.fit(CENSORED))
    weibull = stats.weibull_min(*stats.weibull_min.fit(CENSORED, floc=0))
    gap = log_likelihood(weibull) - log_likelihood(normal)
    assert misfits["normal"] - misfits["weibull"] == pytest.approx(gap, abs=0.011)


def test_bounds_alone_are_refused():
    with pytest.raises(tr.InputError, match="besides any bounds"):
        tr.fit([300, ">750", ">750", "<100"], "normal")


@pytest.mark.parametrize("slips", [[312], [3.12, 2.84], [312, ">36"]])
def test_a_value_far_out_of_line(slips):
    with pytest.warns(UserWarning, match=rf"{slips[0]} \(result 8\).*far out of line"):
        tr.fit([28.4, 35.1, 30, 33.3, 27.9, 29.5, 32.8, *slips], "lognormal")


SEA = {"values": [2.0, 3.0, 3.5, 4.5], "exceedance": [0.5, 1e-2, 1e-3, 1e-4]}


def test_a_table_is_straight_in_its_logarithm_and_goes_on():
    sea, x = tr.Tabulated(**SEA), np.array([2.0, 2.5, 3.25, 4.5, 6.5, 16.5])
    exceedance = np.array([0.5, 0.005**0.5, 1e-5**0.5, 1e-4, 1e-6, 1e-16])
    scores = tensor(-special.ndtri(exceedance))
    assert sea.from_normal(scores).numpy() == pytest.approx(x)
    assert sea.to_normal(tensor(x)) == pytest.approx(scores)


def test_tables_of_known_distributions():
    x, q = np.linspace(1, 5, 5), np.array([1e-9, 0.01, 0.5, 0.999999])
    exponential = stats.expon(0.5, 2)
    table = tr.Tabulated(x[::-1], exponential.sf(x[::-1]))
    assert table.ppf(q) == pytest.approx(exponential.ppf(q))
    assert (table.mean, table.std) == pytest.approx((2.5, 2), rel=1e-4)
    uniform = tr.Tabulated([0, 1, 3, 4], cdf=[0, 0, 1, 1])
    assert uniform.ppf(q) == pytest.approx(1 + 2 * q)
    assert uniform.cdf([0, 1.5, 9]) == pytest.approx([0, 0.25, 1])


def test_below_its_first_value():
    assert tr.Tabulated([0.1, 0.5], [1e-2, 1e-3]).ppf([0, 0.9]) == pytest.approx([0, 0.05])
    strength = tr.Tabulated([20, 25, 30], cdf=[1e-3, 1e-2, 0.5])
    assert strength.cdf(10) == pytest.approx(1e-5)
    assert strength.ppf(1e-5) == pytest.approx(10)


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("", "values: [2, 3, 3.5, 4.5], exceedance: [50%, 1e-2, 1e-3, 1e-4]"),
        ("", "values: [2, 3, 3.5, 4.5], cdf: [0.5, 0.99, 0.999, 0.9999]"),
        ("Level [m];AEP (%)\n2;50\n3;1\n3,5;0,1\n4,5;0,01\n", "data: t.csv"),
        (
            "T,h,p\n2,2,.5\n100,3,1D-2\n1000,3.5,10⁻³\n1e4,4.5,1e-4\n",
            "data: t.csv, column: h, exceedance: p",
        ),
    ],
)
def test_a_table_in_a_study(text, keys, tmp_path):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8")
    found = one(f"{{dist: tabulated, {keys}}}", tmp_path)
    assert found.ppf(LEVELS[2:]) == pytest.approx(tr.Tabulated(**SEA).ppf(LEVELS[2:]))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "one of exceedance and cdf"),
        ({"exceedance": [0.1, 0.01]}, "as many"),
        ({"exceedance": [10, 1, 0.1]}, "no probability"),
        ({"exceedance": [0.1, 0.2, 0.3]}, "must fall"),
        ({"cdf": [0.9, 0.99, 0.99]}, "last two"),
    ],
)
def test_bad_tables(keywords, message):
    with pytest.raises(tr.InputError, match=message):
        tr.Tabulated([1, 2, 3], **keywords)


def test_a_hazard_curve_and_a_fragility_give_a_yearly_risk():
    pga, exceedance = [0.05, 0.2, 0.5, 1.5], [5e-2, 5e-3, 4e-4, 2e-6]
    inputs = {"a": tr.Tabulated(pga, exceedance), "c": tr.LogNormal(median=0.5, log_std=0.3)}
    result = tr.estimate(tr.Problem(lambda a, c: c - a, inputs), "ice", seed=0)
    c = np.linspace(0.05, 1.5, 3000)
    hazard = np.exp(np.interp(c, pga, np.log(exceedance)))
    risk = integrate.trapezoid(hazard * stats.lognorm.pdf(c, 0.3, scale=0.5), c)
    assert result.pf == pytest.approx(risk, rel=4 * result.cov)


@pytest.mark.parametrize(("crest", "warned"), [(3.2, False), (4.2, False), (5.0, True)])
def test_failures_beyond_the_table(crest, warned):
    problem = tr.Problem(lambda h: crest - h, {"h": tr.Tabulated(**SEA)})
    result = tr.estimate(problem, "ice", seed=0)
    assert any("above 4.5, beyond its table" in doubt for doubt in result.warnings) == warned


@pytest.mark.parametrize(("crest", "sides"), [(3.5, []), (6.0, ["above"])])
def test_a_vectors_harmless_entries_may_lie_beyond_the_table(crest, sides):
    years = tr.Vector(tr.Tabulated([2, 3, 5], exceedance=[0.1, 1e-2, 1e-4]), 4)
    problem = tr.Problem(lambda h: crest - h.amax(1), {"h": years})
    doubts = " ".join(tr.estimate(problem, "subset", seed=0).warnings)
    assert re.findall(r"failures lie (\w+)", doubts) == sides


@pytest.mark.parametrize("spread", [{"cov": 0.15}, {"std": 4.0}])
@pytest.mark.parametrize(
    "family", [tr.Normal, tr.LogNormal, tr.Gumbel, tr.Weibull, tr.Gamma, tr.Uniform, tr.Frechet]
)
def test_a_median_or_a_characteristic_value_in_place_of_a_mean(family, spread):
    ((key, size),) = spread.items()
    for level, anchor in ((0.5, {"median": 30}), (0.98, {"characteristic": 30, "fractile": 0.98})):
        marginal = family(**anchor, **spread)
        assert marginal.from_normal(tensor([special.ndtri(level)])).item() == pytest.approx(30)
        assert marginal.moment(key) == pytest.approx(size)
    assert marginal.described("MPa").characteristic == 30


def test_anchors_against_closed_forms(tmp_path):
    concrete = one("{dist: normal, characteristic: 30, fractile: 5%, cov: 15%}")
    assert concrete.mean == pytest.approx(30 / (1 + 0.15 * special.ndtri(0.05)))
    assert one("{dist: lognormal, median: 2, cov: 0.5}").mean == pytest.approx(2 * 1.25**0.5)
    assert one("{dist: normal, mean: 9, std: 1, characteristic: 7, fractile: 0.05}").mean == 9
    assert tr.Exponential(median=3).mean == pytest.approx(3 / math.log(2))
    beta = tr.Beta(characteristic=0.99, fractile=0.95, std=0.2)
    assert beta.distribution.cdf(0.99) == pytest.approx(0.95)
    (path := tmp_path / "t.csv").write_text(
        "name,dist,median,characteristic,fractile,cov\nc,normal,,30,5%,0.15\nm,normal,4,,,0.1"
    )
    assert [m.mean for m in tr.read_inputs(path).values()] == pytest.approx([concrete.mean, 4])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"characteristic": 30, "cov": 0.1}, "its fractile"),
        ({"median": 30, "mean": 30, "cov": 0.1}, "one of mean, median"),
        ({"median": 30}, "std and cov"),
        ({"characteristic": 30, "fractile": 0.05, "cov": 0.7}, "Lower the spread"),
    ],
)
def test_bad_anchors(keywords, message):
    with pytest.raises(tr.InputError, match=message):
        tr.Normal(**keywords)


@pytest.mark.parametrize(
    ("marginal", "truth"),
    [
        (tr.LogNormal(log_mean=0, log_std=0.5, shift=1), stats.lognorm(0.5, 1)),
        (tr.Weibull(shape=2, scale=3), stats.weibull_min(2, scale=3)),
        (tr.Uniform(low=1, high=3), stats.uniform(1, 2)),
        (tr.Gamma(shape=2, rate=1), stats.gamma(2)),
        (tr.Truncated(tr.Normal(mean=0, std=1), 1, 3), stats.truncnorm(1, 3)),
        (tr.Maximum(stats.bernoulli(0.1), 2), stats.bernoulli(0.19)),
    ],
)
def test_cdf_and_ppf(marginal, truth):
    x = np.array([[-2.0, 0.0, 0.5], [1.0, 2.5, 40.0]])
    assert marginal.cdf(x) == pytest.approx(truth.cdf(x), rel=1e-8, abs=1e-14)
    assert marginal.ppf(LEVELS) == pytest.approx(truth.ppf(LEVELS))
    assert isinstance(marginal.cdf(2), float)
    assert isinstance(marginal.ppf(tensor([0.5])), torch.Tensor)


@pytest.mark.parametrize(
    ("spec", "truth"),
    [
        ("lognorm, s: 0.3, scale: 20", stats.lognorm(0.3, scale=20)),
        ("expon, loc: 1, scale: 2", stats.expon(1, 2)),
        ("weibull_min, c: 2, loc: 1, scale: 3", stats.weibull_min(2, 1, 3)),
        ("weibull_min, shape: 2, scale: 3", stats.weibull_min(2, 0, 3)),
        ("truncnorm, a: -1, b: 2, loc: 5, scale: 2", stats.truncnorm(-1, 2, 5, 2)),
        ("truncnorm, low: 3, high: 9, loc: 5, scale: 2", stats.truncnorm(-1, 2, 5, 2)),
        ("uniform, loc: 1, scale: 2", stats.uniform(1, 2)),
        ("uniform, a: 1, b: 2", stats.uniform(1, 1)),
        ("gamma, a: 2, scale: 3", stats.gamma(2, scale=3)),
        ("genextreme, c: 0.2", stats.genextreme(0.2)),
        ("gev, shape: 0.2, loc: 0, scale: 1", stats.genextreme(-0.2)),
    ],
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_scipys_own_keywords(spec, truth):
    assert one(f"{{dist: {spec}}}").ppf(LEVELS) == pytest.approx(truth.ppf(LEVELS))


def test_genextreme_says_that_its_shape_has_the_other_sign():
    with pytest.warns(UserWarning, match="opposite to gev"):
        marginal = one("{dist: genextreme, shape: 0.2}")
    assert marginal.ppf(0.999) == pytest.approx(stats.genextreme.ppf(0.999, 0.2))


SOIL = """
inputs:
  c: {dist: lognormal, mean: 20, cov: 0.5, points: &points [0, 1, 2, 3, 5, 8, 9], length: 6}
  load: {dist: normal, mean: 1, std: 1}
  phi: {dist: normal, mean: 30, std: 3, points: *points, length: %s}
correlation: [[c, phi, -0.5]]
"""


@pytest.mark.parametrize("length", [6, 3])
def test_two_fields_are_correlated_at_each_point(length, generator):
    problem = tr.Problem(lambda c, load, phi: load, **in_study(SOIL % length))
    u = torch.randn(100_000, problem.dim, dtype=torch.float64, generator=generator)
    given = problem.inputs.arguments(x := problem.to_physical(u))
    found = np.corrcoef(given["c"].T, given["phi"].T)
    assert found.diagonal(7) == pytest.approx(-0.5, abs=0.012)
    assert found[7, 8] == pytest.approx(math.exp(-1 / length), abs=0.01)
    assert given["phi"].std(0) == pytest.approx(3, rel=0.012)
    assert problem.to_standard(x[:5]) == pytest.approx(u[:5])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("*points", "[0, 1]", "same points"),
        ("c, phi", "c, load", "only with another"),
        ("-0.5", "-0.9", "too unlike"),
    ],
)
def test_fields_that_cannot_be_correlated(old, new, message):
    with pytest.raises(tr.InputError, match=message):
        tr.Problem(lambda c, load, phi: load, **in_study((SOIL % 0.5).replace(old, new)))
