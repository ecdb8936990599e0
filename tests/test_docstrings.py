"""The examples in the docstrings of the methods, the models and the analyses run."""

import inspect
import re
import textwrap

import pytest
import torch

import torchrel as tr

PACKAGES = ("analysis", "estimators", "methods", "models", "sampling", "runtime.callbacks")
PACKAGES += ("niching", "questions", "training")
EXAMPLE = re.compile(r"^Example::\n\n((?:(?:    .*)?\n)+)", re.M)
EXAMPLES = {
    name: textwrap.dedent(found[1])
    for name in tr.__all__
    if getattr(getattr(tr, name), "__module__", "").removeprefix("torchrel.").startswith(PACKAGES)
    and (found := EXAMPLE.search(inspect.cleandoc(getattr(tr, name).__doc__ or "") + "\n"))
}
ROD = tr.Problem(
    lambda strength, load: strength - load,
    {"strength": tr.LogNormal(mean=300, std=30), "load": tr.Normal(mean=200, std=25)},
)


@pytest.fixture(scope="module")
def result():
    return tr.estimate(ROD, "subset", seed=0)


def test_the_examples_are_found():
    assert {"FORM", "Kriging", "Surrogate", "report"} <= EXAMPLES.keys()


@pytest.mark.parametrize("name", EXAMPLES)
def test_an_example_runs(name, result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        exec(EXAMPLES[name], {"tr": tr, "torch": torch, "problem": ROD, "result": result})  # noqa: S102
