"""A user's densities and classifiers: in every method, wrong ones, from a study, and stored."""

import inspect
import math
import runpy
import shutil
from pathlib import Path

import pytest
import torch
import yaml
from scipy import stats
from torch import distributions, nn

import torchrel as tr
from tests.models import parts
from tests.support import Counted, assert_covers, tensor
from torchrel.models.densities.named import as_fitted, placed
from torchrel.models.user import own_randomness
from torchrel.registry import methods
from torchrel.study import config
from torchrel.study.study import Study

ROOT, CPU = Path(__file__).parents[2], torch.device("cpu")
PLANE = {"inputs": {name: {"dist": "normal", "mean": 0, "std": 1} for name in "ab"}}
OWN = {
    "density": ["Trained", "Single"],
    "proposal": ["Trained", "Single"],
    "classifier": ["Net", "Logistic"],
}
USES = [
    (name, argument, kind)
    for name, method in methods().items()
    for argument in OWN
    if argument in inspect.signature(method).parameters
    for kind in OWN[argument]
]


def plane(expensive=True):
    return tr.Problem(Counted(lambda u: 4 - u[:, 0]), 2, expensive=expensive)


def study(folder, method, limit_state="4 - a", expensive=True):
    shutil.copy(parts.__file__, folder)
    problem = PLANE | {"limit_state": limit_state, "expensive": expensive}
    whole = {"problem": problem, "method": method, "seed": 0}
    (folder / "study.yaml").write_text(yaml.safe_dump(whole))
    return Study.from_config(config.read(folder / "study.yaml"), folder)


@pytest.mark.parametrize(("method", "argument", "kind"), USES)
def test_each_part_in_each_method_from_python_and_from_a_study(method, argument, kind, tmp_path):
    name, arguments = kind, {"dim": 2}
    if method == "is":
        name, arguments = "fitted", {"kind": kind, "centre": [4.0, 0.0]}
    settings = {"level_size": 500} if method == "nsus" else {"target_cov": 0.1}
    # Two modes, or nsus would have no use for a classifier.
    formula, truth = ("4 - abs(a)", 2) if method == "nsus" else ("4 - a", 1)
    own = {"python": f"parts.py:{name}", **arguments}
    expensive = kind in ("Single", "Net")  # so that each argument is tried on both routes
    from_study = study(tmp_path, {"name": method, argument: own, **settings}, formula, expensive)
    with own_randomness(CPU):
        part = getattr(parts, name)(**arguments)
    before, state = [p.clone() for p in part.parameters()], torch.get_rng_state()

    result = tr.estimate(from_study.problem, method, seed=0, **{argument: part}, **settings)
    assert_covers(result, truth * stats.norm.sf(4), 5 if method == "nsus" else 2)
    assert result.status == "converged"
    assert from_study.run().pf == result.pf
    assert all(map(torch.equal, before, part.parameters()))
    assert torch.get_rng_state().equal(state)


@pytest.mark.parametrize("kind", OWN["density"])
def test_a_fitted_density_serves_a_bridge_and_is_its_model(kind):
    result = tr.estimate(plane(), tr.BridgeSampling(parts.fitted(kind, [4.0, 0.0])), seed=0)
    assert_covers(result, stats.norm.sf(4))
    assert type(result.model).__name__ == kind
    assert result.model().sample((3,)).shape == (3, 2)


def test_a_module_of_mixed_precision_still_gets_float64():
    class Mixed(parts.Trained):
        def __init__(self):
            super().__init__(2)
            self._parameters = {"unused": nn.Parameter(torch.zeros(1))} | self._parameters

        def log_prob(self, x):
            return super().log_prob(x @ torch.eye(2, dtype=torch.float64))

    assert_covers(tr.estimate(plane(), "nis", density=Mixed(), seed=0), stats.norm.sf(4))


class Faulty(tr.Density):
    """A normal density, with the fault that it is named for."""

    def __init__(self, fault=None):
        super().__init__()
        self.fault = fault

    def fit(self, x, weights=None, generator=None):
        self.mean = weights @ x
        self.std = (weights @ (x - self.mean).square()).sqrt()
        return self

    def sample(self, n, generator=None):
        noise = torch.randn(n, len(self.mean), dtype=torch.float64)
        return {
            "variance": self.mean + self.std.square() * noise,
            "centre": self.std * noise,
            "diverged": noise * math.nan,
            "transposed": (self.mean + self.std * noise).T,
            "array": noise.numpy(),
        }.get(self.fault, self.mean + self.std * noise)

    def log_prob(self, x):
        terms = distributions.Normal(self.mean, self.std).log_prob(x)
        return {
            "constant": (terms + math.log(2 * math.pi) / 2).sum(1),
            "jacobian": (terms + self.std.log()).sum(1),
            "a tenth": terms.sum(1) + 0.1,
            "support": terms.sum(1).where(x[:, 0] > self.mean[0], -math.inf),
            "unsummed": terms,
        }.get(self.fault, terms.sum(1))


@pytest.mark.parametrize("dim", [2, 100])
@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("constant", "not normalised"),
        ("jacobian", "not normalised"),
        ("a tenth", r"integrates to about 1\.[01]"),
        ("variance", "does not draw from"),
        ("centre", "does not draw from"),
        ("support", "not finite at"),
        ("diverged", "NaN or infinite"),
        ("transposed", "a row for each point"),
        ("array", "must return a tensor"),
        ("unsummed", "one number a point"),
    ],
)
def test_a_wrong_density_is_named_before_any_call(fault, cause, dim):
    model = Counted(lambda u: 4 - u[:, 0])
    with pytest.raises(tr.InputError, match=cause):
        tr.estimate(tr.Problem(model, dim), "ice", density=Faulty(fault), seed=0)
    assert model.points == 0


@pytest.mark.parametrize("method", ["is", "nis", "nbs", "ce", "niching", "nms"])
def test_every_method_verifies(method):
    density = Faulty("constant").fit(tensor([[3, -1], [5, 1]]), tensor([0.5, 0.5]))
    argument = "proposal" if method == "niching" else "density"
    problem = plane(expensive=None)
    with pytest.raises(tr.InputError, match=r"integrates to about 6\.[123]"):
        tr.estimate(problem, method, **{argument: density})
    assert problem.limit_state.points == 0


def test_a_fault_that_shows_only_on_real_points_is_caught_at_that_fit():
    class Clamped(Faulty):
        def sample(self, n, generator=None):
            return super().sample(n) - self.mean + self.mean.clamp(max=3)

    with pytest.raises(tr.InputError, match="does not draw from"):
        tr.estimate(plane(), "nis", density=Clamped(), seed=0)


@pytest.mark.parametrize("dim", [1, 3, 310])
def test_sound_densities_of_any_shape_pass(dim):
    one = torch.ones(dim)
    far = distributions.Normal(torch.stack([9 * one, -9 * one]), tensor([[0.01], [3]]).float())
    for distribution in [
        distributions.Normal(3 * one, 1e-3),
        distributions.Cauchy(one, 1),
        distributions.Uniform(one, 2 * one),
        distributions.Gamma(one / 2, 1),
        distributions.MixtureSameFamily(
            distributions.Categorical(torch.tensor([0.99, 0.01])), distributions.Independent(far, 1)
        ),
    ]:
        assert placed(as_fitted(distribution), dim, CPU).dim == dim


class OwnFlow(tr.Flow):
    pass


@pytest.mark.parametrize(
    ("method", "argument", "part", "classes"),
    [
        ("is", "density", OwnFlow(2, 1, 1).fit(tensor([[3, -1], [5, 1]])), [OwnFlow]),
        ("nis", "density", parts.Trained(2), [parts.Trained]),
        ("ice", "density", parts.Single(2), [parts.Single]),
        ("nms", "density", parts.Trained(2), [parts.Trained]),
        ("is", "density", parts.fitted("Trained", [4.0, 0.0]), parts.Trained),
        ("is", "density", distributions.Normal(torch.tensor([4.0, 0.0]), 1), []),
        ("nbs", "classifier", parts.Net(2), [parts.Net]),
        ("nbs", "classifier", parts.Net(2).layers, []),
        ("nbs", "classifier", parts.Logistic(2), [parts.Logistic(2)]),
    ],
)
def test_a_stored_model_works_given_its_classes(method, argument, part, classes, tmp_path):
    result = tr.estimate(plane(), method, seed=0, target_cov=0.2, **{argument: part})
    result.save(tmp_path / "first")
    # One that could not be rebuilt loses nothing by being saved again.
    tr.Result.load(tmp_path / "first").save(tmp_path / "second")
    model, u = tr.Result.load(tmp_path / "second", classes).model, result.samples.u
    assert model.log_prob(u).equal(result.model.log_prob(u))
    assert_covers(tr.estimate(plane(), "is", density=model, seed=1), stats.norm.sf(4))


@pytest.mark.parametrize(
    ("method", "argument", "part", "key"),
    [
        ("nis", "density", parts.Trained, "parts.0.parts.0.mu"),
        ("nbs", "classifier", parts.Logistic, "parts.0.parts.0.classifier.linear.bias"),
        ("nbs", "classifier", parts.Net, "parts.0.parts.0.classifier.module.layers.0.bias"),
    ],
)
def test_the_boundary_leaves_the_released_keys_of_a_state_dict(method, argument, part, key):
    model = tr.estimate(plane(), method, seed=0, target_cov=0.2, **{argument: part(2)}).model
    state = model.state_dict()
    model.load_state_dict(state | {key: (moved := state[key] + 1)})
    assert model.state_dict()[key].equal(moved)


def test_a_load_says_what_it_lacks(tmp_path):
    result = tr.estimate(plane(), "nbs", classifier=parts.Logistic(2), seed=0, target_cov=0.2)
    result.save(tmp_path)
    bare = tr.Result.load(tmp_path).model
    torch.testing.assert_close(dict(bare.state_dict()), dict(result.model.state_dict()))
    with pytest.raises(AttributeError, match=r"classes=\[Logistic\]"):
        bare.log_prob  # noqa: B018

    class Logistic(parts.Logistic):
        def forward(self, x):
            return -self.linear(x)[:, 0]

    for classes, cause in [
        ([parts.Net], "holds a Logistic"),
        ([parts.Logistic], "squeeze.* an instance"),
        ([Logistic], "another log_prob"),
        (["Logistic"], "must list"),
    ]:
        with pytest.raises(tr.InputError, match=cause):
            tr.Result.load(tmp_path, classes)


class OnePoint(nn.Module):
    """A search that knows the design point."""

    def forward(self, run):
        yield tr.Found(tensor([[4.1, 0]]), design_points=tensor([[4, 0]]))


def watched(kind, used):
    class Watched(kind):
        def forward(self, *arguments):
            used.append(kind)
            return super().forward(*arguments)

    return Watched()


@pytest.mark.parametrize(
    ("argument", "kind"),
    [
        ("search", OnePoint),
        ("search", tr.WideSearch),
        ("fit", tr.MixtureFit),
        ("audit", tr.ChainAudit),
    ],
)
def test_each_part_of_the_sampler_can_be_replaced(argument, kind):
    part = watched(kind, used := [])
    result = tr.estimate(plane(expensive=False), "nms", seed=0, **{argument: part})
    assert_covers(result, stats.norm.sf(4))
    assert (result.status, result.warnings) == ("converged", [])
    assert used


@pytest.mark.parametrize("framework", ["niching", "ice"])
def test_the_samplers_failure_model_serves_each_framework(framework):
    result = tr.estimate(plane(), framework, failure_model=tr.AuditedModel(), seed=0)
    assert_covers(result, stats.norm.sf(4))
    assert result.details["audit"]["passed"]


def test_a_study_names_any_part(tmp_path):
    method = study(
        tmp_path,
        {
            "name": "niching",
            "classifier": {"Python": "parts.py:Net", "dim": 2, "Width": 7, "bias": "no"},
            "search": {"hill_valley": {"python": "parts.py:same_side", "axis": 0}},
        },
    ).estimator
    first = method.failure_model.classifier.layers[0]
    assert (first.out_features, first.bias) == (7, None)
    assert method.search.hill_valley.keywords == {"axis": 0}
    svc = {"name": "nbs", "classifier": {"python": "sklearn.svm:SVC", "C": 30}}
    assert study(tmp_path, svc).estimator.failure_model.classifier.estimator.C == 30
    ready = {"name": "nsus", "classifier": {"python": "parts.py:ready"}}
    assert isinstance(study(tmp_path, ready).estimator.classifier.layers, nn.Sequential)
    whole = study(tmp_path, {"python": "torchrel:SubsetSimulation", "level_size": 77}).estimator
    assert whole.level_size == 77


@pytest.mark.parametrize(
    ("classifier", "cause"),
    [
        ("parts.py:Net", "python: .parts.py:Net"),
        ({"python": "Net"}, "parts.py:Class"),
        ({"python": "lost.py:Net"}, "no file"),
        ({"python": "parts.py:Nett"}, "Did you mean 'Net'"),
        ({"python": "parts.py:Net"}, "needs dim"),
        ({"python": "parts.py:Net", "dim": 2, "width": 3}, "Did you mean 'Width'"),
        ({"python": "parts.py:Net", "dim": "two"}, "raised TypeError"),
        ({"python": "parts.py:ready", "dim": 2}, "made already"),
    ],
)
def test_a_badly_named_part(classifier, cause, tmp_path):
    with pytest.raises(tr.InputError, match=cause):
        study(tmp_path, {"name": "nbs", "classifier": classifier})


def test_the_script_that_trains_a_density(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    done = runpy.run_path(str(ROOT / "experiments" / "own_density.py"), run_name="__main__")
    assert_covers(done["result"], done["benchmark"].reference)
    assert any(isinstance(part, done["Student"]) for part in done["model"].modules())
    assert list(Path("runs").glob("*/*/events.out.tfevents.*"))
