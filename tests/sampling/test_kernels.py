"""A user's kernel is refused before any model call unless it is reversible."""

import inspect
import math

import pytest
import torch
from scipy import stats

import torchrel as tr
from tests.support import Counted, assert_covers, half_space
from torchrel.registry import methods
from torchrel.sampling.reversibility import check_reversible


def noise(u, generator):
    return torch.randn(u.shape, generator=generator, dtype=u.dtype)


def pcn(u, scale, generator):
    return (1 - scale**2) ** 0.5 * u + scale * noise(u, generator)


def random_walk(u, scale, generator):
    return u + scale * noise(u, generator)


def metropolis(u, scale, generator):
    v = random_walk(u, scale / math.sqrt(u.shape[1]), generator)
    chance = ((u.square() - v.square()).sum(1, keepdim=True) / 2).exp()
    return v.where(torch.rand(len(u), 1, generator=generator) < chance, u)


def one_direction_for_all(u, scale, generator):
    direction = torch.nn.functional.normalize(noise(u[:1], generator))
    along = u @ direction.T
    return u + (pcn(along, scale, generator) - along) * direction


def turned(u, angle):
    return torch.cat(
        [u[:, :2] @ torch.tensor([[0.0, angle], [-angle, 0.0]]).double().matrix_exp(), u[:, 2:]], 1
    )


def turned_either_way(u, scale, generator):
    return pcn(turned(u, float(noise(u[0, 0], generator))), scale, generator)


RIGHT = {
    "pcn": pcn,
    "metropolis": metropolis,
    "one direction for all": one_direction_for_all,
    "turned either way": turned_either_way,
    "independent": lambda u, scale, generator: noise(u, generator),
    "mirrored": lambda u, scale, generator: -pcn(u, scale, generator),
    "single precision": lambda u, scale, generator: pcn(u.float(), scale, generator),
    "tuned on its batch": lambda u, s, generator: pcn(u, (s * u.std(0)).clamp(max=1), generator),
}
WRONG = {
    "random walk": random_walk,
    "short random walk": lambda u, scale, generator: random_walk(u, scale / 5, generator),
    "no root": lambda u, scale, generator: (1 - scale**2) * u + scale * noise(u, generator),
    "a little wide": lambda u, scale, generator: 1.03 * pcn(u, scale, generator),
    "shifted": lambda u, scale, generator: pcn(u, scale, generator) + 0.05,
    "clipped tails": lambda u, scale, generator: pcn(u, scale, generator).clamp(-4, 4),
    "turned one way": lambda u, scale, generator: pcn(turned(u, 0.5), scale, generator),
    "wrong in one input": lambda u, s, g: torch.cat([pcn(u[:, 1:], s, g), u[:, :1] * 1.2], 1),
    "right at first only": lambda u, scale, generator: 0.8 * u + scale * noise(u, generator),
}


def kernel(function):
    class Own(tr.Kernel):
        def propose(self, u, scale, generator):
            return function(u, scale, generator)

    return Own()


@pytest.mark.parametrize("name", RIGHT)
@pytest.mark.parametrize("dim", [2, 50])
def test_a_right_kernel_passes(name, dim):
    for seed, scale in enumerate([0.05, 0.6, 1.0]):
        check_reversible(RIGHT[name], name, dim, scale, torch.Generator().manual_seed(seed))


@pytest.mark.parametrize("name", WRONG)
@pytest.mark.parametrize("dim", [2, 50])
def test_a_wrong_kernel_is_refused(name, dim):
    with pytest.raises(tr.InputError, match="Own.propose is not reversible"):
        kernel(WRONG[name]).check_for(dim, torch.device("cpu"))


@pytest.mark.parametrize("function", [lambda u, *_: u[0], lambda u, *_: u * math.nan])
def test_candidates_that_are_no_points_are_refused(function):
    with pytest.raises(tr.InputError, match="finite tensor"):
        kernel(function).check_for(2, torch.device("cpu"))


def with_a_kernel():
    for name, method in methods().items():
        takes = inspect.signature(method).parameters
        if "kernel" in takes:
            yield name, {"kernel": kernel(random_walk)}
        elif name in ("niching", "nis", "nbs", "nls"):
            yield name, {"search": {"kernel": kernel(random_walk)}}


@pytest.mark.parametrize(("method", "options"), list(with_a_kernel()))
def test_every_method_refuses_it_before_any_call(method, options):
    model = Counted(half_space().limit_state)
    with pytest.raises(tr.InputError, match="not reversible"):
        tr.estimate(tr.Problem(model, 2), method, **options)
    assert model.points == 0


def test_a_question_refuses_it_too():
    with pytest.raises(tr.InputError, match="not reversible"):
        tr.verify(half_space(), pf=1e-4, method=tr.SubsetSimulation(kernel=kernel(random_walk)))


def test_a_right_kernel_gives_the_right_answer():
    result = tr.estimate(half_space(), "subset", kernel=kernel(metropolis), seed=0)
    assert_covers(result, stats.norm.sf(3.5), factor=4)
