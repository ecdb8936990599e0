"""A process of an output that is held at a cap, against the formula that made the values."""

import pytest
import torch

from torchrel.models.surrogates.capped import CappedProcess, Scale, at_cap
from torchrel.models.surrogates.process import Sites


def sites(u):
    return Sites(u, (u,))


def points(n, seed):
    return torch.randn(n, 2, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def fitted(u, values):
    process = CappedProcess(sites(u), values, 0 * u[:, 0])
    return lambda at: process(sites(at), (0,))[0]


@pytest.mark.parametrize("sign", [1, -1])
def test_it_places_the_cap_of_an_output_that_runs_away(sign):
    def amplified(u):
        return sign / (1 - 0.6 * u[:, :1] - 0.4 * u[:, 1:].sin()).clamp(min=1 / 20)

    guess, u = fitted(u := points(80, 0), amplified(u)), points(4000, 1)
    guessed, true = sign * guess(u), sign * amplified(u)
    assert guessed.max() == 20
    assert ((guessed > 19) != (true > 19)).sum() < 0.03 * (true > 19).sum()


def test_an_output_with_no_cap_is_not_held():
    guess = fitted(u := points(20, 0), u.sum(1, keepdim=True))
    assert guess(u.new_full((1, 2), 5)).item() == pytest.approx(10, rel=0.01)


def test_steps_and_repeated_points_are_no_cap():
    values = (u := points(100, 0))[:, :1]
    assert at_cap(u, values.clamp(max=1)).tolist() == (values[:, 0] >= 1).tolist()
    assert not at_cap(u, values.round().clamp(-1, 1)).any()
    rows = [*range(100), int(values.argmax())]
    assert not at_cap(u[rows], values[rows]).any()


@pytest.mark.parametrize("far", [3.0, 1e17])
@pytest.mark.parametrize("bend", [0, 30])
def test_a_scale_keeps_the_digits_near_its_cap(far, bend):
    values = torch.linspace(0.1, 5, 40, dtype=torch.float64, requires_grad=True)
    bent, slopes = (scale := Scale(far, 0.1, bend))(values)
    assert scale.inverse(bent).tolist() == pytest.approx(values.tolist(), rel=1e-12)
    (traced,) = torch.autograd.grad(bent.sum(), values)
    assert (slopes.exp() / (far - 0.1)).tolist() == pytest.approx(traced.tolist(), abs=0, rel=1e-9)
