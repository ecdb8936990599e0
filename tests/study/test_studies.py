"""Study files and formulas as people write them, and the worked examples."""

import math
from pathlib import Path

import pytest
import torch

import torchrel as tr
from tests.support import assert_covers, tensor
from torchrel.problem.formula import Formula
from torchrel.study import config
from torchrel.study.check import check
from torchrel.study.study import Study

EXPERIMENTS = Path(__file__).parents[2] / "experiments"
CLEAN = """\
problem:
  inputs:
    R: {dist: lognormal, mean: 300, cov: 0.1}
    F: {dist: normal, mean: 75000, std: 5000}
  correlation: [[R, F, -0.3]]
  limit_state: R - F / (100 * pi)
method: {name: mc, target_cov: 0.2}
seed: 10
"""
UNTIDY = """\
Name: Träger
Problem:
  Inputs:
    - {name: R, Distribution: Log-Normal, Mean: "300", CoV: 10%, unit: MPa}
    - name: F
      type: Gaussian
      mu:\t7.5e4
      sigma: 5 000
  Correlation: {Pearson: [[R, F, "−0,3"]]}
  Limit state: “g(R, F) = R − F ÷ (10² × π)”
  failure: Below
  threshold:
method: {Name: MC, target-cov: 20%}
seed: 010
"""


def load(path, *overrides):
    return Study.from_config(config.read(path, overrides), path.parent)


@pytest.fixture
def study(tmp_path):
    def write(text, *overrides, encoding="utf-8"):
        (tmp_path / "study.yaml").write_text(text, encoding)
        return load(tmp_path / "study.yaml", *overrides)

    return write


def margin_at(study, *u):
    run = tr.Run(study.problem, "test", seed=0, device=torch.device("cpu"))
    return run.evaluate(tensor([u])).item()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (UNTIDY, "utf-8-sig"),
        (UNTIDY.replace("\n", "\r\n"), "utf-16"),
        ("# Träger\n" + CLEAN.replace("  ", "\t"), "utf-8"),
        ("---\n" + CLEAN.replace(" ", "\u00a0") + "---\n", "utf-8"),
    ],
)
def test_an_untidy_study_gives_the_clean_ones_result(study, text, encoding):
    assert str(study(text, encoding=encoding).run()) == str(study(CLEAN).run())


def test_tables_and_overrides(study, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/x.csv").write_text(
        "name;dist;mean;std\nR;lognormal;300;30\nF;normal;75e3;5e3"
    )
    (tmp_path / "data/rho.csv").write_text("R,F,-0.3")
    tables = r"problem.inputs=data\x.csv", "problem.correlation={table: data/rho.csv}"
    assert str(study(UNTIDY, *tables).run()) == str(study(CLEAN).run())


def test_names_that_yaml_or_python_would_take_for_their_own(study):
    text = """
    problem:
      inputs:
        no: &unit {dist: normal, mean: 0, std: 1}
        on: {<<: *unit, std: 2}
        lambda: 3
        f'c: 5
        dead load: 7
        e: 11
        µ: 13
      correlation: {spearman: [[no, on, 0.5]]}
      limit_state: no + on + lambda * f'c - dead load * 1e1 + e * μ
    """
    assert margin_at(study(text), 1, 0) == pytest.approx(1 + 4 * math.sin(math.pi / 12) + 88)


def test_yes_and_no_are_switches_only_where_one_is_wanted(study):
    text = "{problem: {benchmark: meatball, labels: yes}, method: {name: form, search: off}}"
    assert study(text).estimator.search is False
    assert margin_at(study(text), 0, 0) == 1
    text = "problem: {inputs: [{name: no, dist: N, mean: 2, std: 1}], limit_state: no}"
    assert margin_at(study(text), 1) == 3


def test_a_system_of_a_formula_a_command_and_a_function(study, tmp_path):
    (tmp_path / "model.py").write_text("def peak(q):\n    return q.max()")
    (tmp_path / "deck.tpl").write_text("answer = {{x}}")
    text = r"""
    problem:
      inputs:
        x: {dist: normal, mean: 0, std: 1}
        q: {dist: normal, mean: 0, std: 1, size: 2}
      limit_state:
        k: 2
        k_out_of_n:
          yield: sum(q) + x
          solver: {command: cat deck, template: deck.tpl, pattern: '= (\S+)'}
          band: {between: {python: "model.py:peak"}, high: -1}
    """
    assert [margin_at(study(text), x, 2, 3) for x in (-0.5, -3, 10)] == [4, 2, 10]


def test_inputs_from_pyro(study, tmp_path):
    (tmp_path / "prior.py").write_text(
        "import pyro\nfrom pyro.distributions import Normal\ndef model():\n"
        "    pyro.sample('b', Normal(pyro.sample('a', Normal(1.0, 2.0)), 3.0))"
    )
    assert margin_at(study("problem: {inputs: {pyro: prior.py:model}, limit_state: b}"), 1, 1) == 6


BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{i + 1}: &a{i + 1} [*a{i}, *a{i}]\n" for i in range(40))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed: 10", "seed: 1\nseed: 2", "Line 9 repeats the key 'seed'"),
        ("seed: 10", "seed: 1\nSeed: 2", "seed is given twice"),
        ("seed: 10", "seed: yes", "seed.*integer"),
        ("75000", "75,000", "Input F: A comma splits a number"),
        ("75000", '"75,000"', "Input F: mean: 75,000 may be 75000 or 75"),
        ("75000", "1:30", "Input F: mean must be a number"),
        ("mean: 300, cov", "mu: 300, sigma", "Input R.*ambiguous"),
        ("std: 5000", "std: 5%", "Input F.*use cov"),
        ("    F", "\tF", "Line 4 is indented with a tab"),
        ("[[R, F, -0.3]]", "{[R, F]: 0.3}", "Line 5 has a key that is not a name"),
        ("[[R, F, -0.3]]", "absent.csv", "Cannot read"),
        ("R - F / (100 * pi)", "{comand: solve}", "Did you mean 'command'"),
        ("R - F / (100 * pi)", "", "limit_state must be a formula"),
        ("seed: 10", "workers: 2\nscheduler: x", "not both"),
        ("seed: 10", "seed: !!python/name:os.getpid", "not valid YAML"),
        ("seed: 10", "seed: &a [*a]", "alias of itself"),
        pytest.param("seed: 10", BOMB, "number of values is over", id="aliases"),
        pytest.param("10\n", "[" * 5000, "nesting is over", id="nesting"),
        pytest.param("seed: 10", "#" * 3_000_000, "in bytes is over", id="size"),
        pytest.param("R - F", "R" + "+1" * 20_000, "length is over", id="formula"),
        pytest.param("R - F", "-" * 15_000 + "R", "too large", id="deep formula"),
        ("std: 5000", "std: 1, size: 1e9", "random inputs is over"),
        ("seed: 10", "workers: 1e6", "workers is over"),
    ],
)
def test_bad_studies_name_the_place(study, old, new, message):
    with pytest.raises(tr.InputError, match=message):
        study(CLEAN.replace(old, new))


def evaluate(text):
    return Formula(text, {"a": None, "q": 3})(a=tensor([4]), q=tensor([[1, -2, 2]])).item()


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("q[0] + q[-1] * a", 9),
        ("max(abs(q)) + min(q) + max(a, q[1])", 4),
        ("sum(a * q[1:]) + mean(q[::2]) + norm(q) + prod(q)", 0.5),
        ("min(cumsum(q)) * max(diff(q))", -4),
        ("any(q > a) + 2 * all(q < a)", 2),
        ("=SQRT(a) * PI() + IF(a <> 4, 1, 0)", 2 * math.pi),
        ("–a² · 10⁻¹ + √a", 0.4),
        ("10% - a % 3", -0.9),
        ("a ≥ 4 & q[0] > 2 | a < 5", 1),
        ("np.arctan(a / 4)", math.pi / 4),
    ],
)
def test_formulas(text, value):
    assert evaluate(text) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a - q", "3 values for each point"),
        ("q[3]", r"not within q\[0\] to q\[2\]"),
        ("sum(q[1:4])", "not within"),
        ("q[a]", "whole number"),
        ("a[0]", "not a vector"),
        ("sum(q * q[1:])", "do not fit"),
        ("max(a)", "2 or more"),
        ("2a", "write each"),
        ("min(a - 1,5, 3)", "1,5 in the formula is ambiguous"),
        ("LOG(a)", "ln or log10"),
        ("a # less - q[0]", "comment"),
    ],
)
def test_bad_formulas(text, message):
    with pytest.raises(tr.InputError, match=message):
        evaluate(text)


def test_the_truss_that_gives_only_states_agrees_with_its_limit_load():
    result = load(EXPERIMENTS / "snap_through/study.yaml").run()
    closed_form = load(EXPERIMENTS / "snap_through/limit_load.yaml")
    x = closed_form.problem.to_physical(result.evaluations.u)
    assert (closed_form.problem.invoke(x) <= 0).equal(result.evaluations.g <= 0)
    assert_covers(result, closed_form.run().pf)
    assert result.states["snapped"] == pytest.approx(result.pf)


def test_the_finite_element_strip_agrees_with_the_handbook():
    solved, handbook = (load(EXPERIMENTS / f"plate/{name}.yaml") for name in ("study", "handbook"))
    u = 0.5, -1, 1, 3, -1
    assert 1 - margin_at(solved, *u) == pytest.approx(1 - margin_at(handbook, *u), rel=0.02)


def test_a_commands_arguments_stay_as_typed(study):
    text = """
    problem:
      inputs: {x: {dist: normal, mean: 0, std: 1}}
      limit_state: {command: [echo, --version, 1.10, --case, 007, 2024_01, true]}
    """
    assert "echo --version 1.10 --case 007 2024_01 true" in repr(study(text).problem.limit_state)


@pytest.mark.parametrize("formula", ["=ATAN2(a, b)", "=a^b^2", "=a*b%-1"])
def test_what_a_spreadsheet_reads_otherwise_is_refused(study, formula):
    inputs = "{a: {dist: normal, mean: 0, std: 1}, b: 2}"
    with pytest.raises(tr.InputError, match="spreadsheet"):
        study(f"problem: {{inputs: {inputs}, limit_state: '{formula}'}}")


def test_a_tables_inputs_can_be_changed_and_joined(study, tmp_path):
    (tmp_path / "v.csv").write_text("name,dist,mean,cov,unit\nW,normal,400,10%,kN\n")
    inputs = "{table: v.csv, W: {mean: 500}, extra: {dist: bernoulli, p: 0.1}}"
    problem = study(f"problem: {{inputs: {inputs}, limit_state: W + extra}}").problem
    assert problem.to_physical(tensor([[1, 2]])).tolist() == [[550, 1]]
    assert problem.inputs.given["W"].notes.unit == "kN"


@pytest.mark.parametrize(
    "text",
    ["seed: !!int [1]", "method: {name: subset, level_size: 4e8}"],
)
def test_what_cannot_be_done_is_refused_at_once(study, text):
    with pytest.raises(tr.InputError):
        study("problem: {benchmark: linear}\n" + text).run()


PIPES = """\
problem:
  inputs: {load: {dist: normal, mean: 1, std: 0.1, size: 3}}
  solver: {python: "pipes.py:solve", outputs: [flow, total]}
  limit_state: %s
method: {name: mc, target_cov: 0.05}
seed: 0
"""


@pytest.mark.parametrize(
    ("limit_state", "pf"),
    [
        ("{any_of: 1.2 - flow}", 1 - (1 - 0.02275) ** 3),
        ("1.2 - max(flow)", 1 - (1 - 0.02275) ** 3),
        ("1.2 - flow[-1]", 0.02275),
        ("1.2 - total + sum(flow[1:])", 0.02275),
        ("1.2 - flow", "gives 3 values"),
        ("1.2 - flow[3]", "not within"),
    ],
)
def test_a_python_solvers_first_call_shows_its_vectors(study, tmp_path, limit_state, pf):
    (tmp_path / "pipes.py").write_text(
        "def solve(load):\n    return {'flow': load, 'total': load.sum(1)}"
    )
    pipes = study(PIPES % limit_state)
    if isinstance(pf, float):
        assert_covers(pipes.run(), pf)
        return
    for use in (pipes.run, lambda: list(check(pipes.problem))):
        with pytest.raises(tr.InputError, match=pf):
            use()


def test_a_study_takes_max_seconds(study):
    result = study(CLEAN, "max_seconds=1e-9").run()
    assert (result.status, result.n_calls) == ("budget_exhausted", 0)
    with pytest.raises(tr.InputError, match="max_seconds"):
        study(CLEAN, "max_seconds=0")
