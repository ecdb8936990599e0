"""What the form of an account says about where it fails, which walkers would be slow to learn."""

from collections.abc import Callable

import torch
from torch import Generator, Tensor

from torchrel.methods.auto.accounts import Account, Values
from torchrel.methods.auto.frame import Slopes
from torchrel.models.densities.base import Density
from torchrel.models.densities.local import Ellipsoids
from torchrel.models.densities.subspace import Subspace
from torchrel.models.densities.tabulated import Tabulated
from torchrel.numerics import draws

# From a band that walkers would follow by themselves, to one that holds next to nothing.
_SLAB_WIDTHS = (0.3, 0.1, 0.03, 0.01, 0.003)


def design_points(account: Account, subspace: Subspace, generator: Generator) -> Tensor:
    """Each component's, in a subspace's coordinates. Labels have none."""
    if not isinstance(account, Values):
        return subspace.basis.new_empty(0, subspace.rank)
    return _nearest_roots(account.margins, subspace, generator)


def guide(
    account: Account, subspace: Subspace, failures: Tensor, generator: Generator
) -> Density | None:
    """A density for a pole or for on/off inputs, given some failures in the subspace."""
    if isinstance(account, Values) and account.outputs.pole is not None:
        return _slabs(_nearest_roots(account.from_the_pole, subspace, generator))
    if account.frame.stepped.any() and not isinstance(account.frame, Slopes):
        return _by_states(account, failures)
    return None


def _slabs(foot: Tensor) -> Ellipsoids:
    """Several widths of the plane whose nearest point this is."""
    widths = foot.new_tensor(_SLAB_WIDTHS)
    axes = torch.linalg.qr(foot.T, mode="complete").Q.expand(len(widths), -1, -1)
    stds = torch.nn.functional.pad(widths[:, None], (0, foot.shape[1] - 1), value=1.1)
    return Ellipsoids.at(foot.expand(len(widths), -1), axes, stds, torch.ones_like(widths))


def _by_states(account: Account, failures: Tensor) -> Tabulated:
    """Each state as often as among the failures, and as the inputs are within it.

    That covers at once the many ways in which a few rare events can come together.
    """
    grid = Tabulated.grid(failures)
    masses = (-grid.square() / 2).softmax(0)
    table = (-(grid - failures.mean(0)[:, None]).square() / 2).softmax(1)
    values = account.event.physical(grid[:, None].expand(-1, failures.shape[1]))
    for column in account.frame.stepped.nonzero()[:, 0]:
        states = values[:, column].unique(return_inverse=True)[1]
        seen = states[Tabulated.cells(failures[:, column])].bincount(
            minlength=int(states.max()) + 1
        )
        shares = seen / len(failures) + 0.1 / len(seen)
        table[column] = masses * (shares / states.bincount(masses))[states]
    return Tabulated(table)


def _nearest_roots(
    margins_of: Callable[[Tensor], Tensor], subspace: Subspace, generator: Generator
) -> Tensor:
    """Each column's design point, by a few steps of Hasofer and Lind's iteration."""
    axes = torch.eye(subspace.rank, dtype=torch.float64, device=subspace.basis.device)
    noise = draws.normal(generator, 1, len(subspace.basis))
    width = margins_of(noise).shape[1]
    columns = torch.linspace(0, width - 1, min(width, 64), device=axes.device).long()
    z, steps = axes.new_zeros(len(columns), 1, len(axes)), torch.cat([axes[:1] * 0, axes / 10])
    for _ in range(4):
        margins = margins_of(subspace.lift((z + steps).flatten(0, 1), noise))
        margins = margins.view(len(z), len(steps), -1)[range(len(z)), :, columns]
        slopes = 10 * (margins[:, 1:] - margins[:, :1])
        distances = (slopes * z[:, 0]).sum(1) - margins[:, 0]
        z = (distances / slopes.square().sum(1))[:, None, None] * slopes[:, None]
        z = z.nan_to_num(0.0, 0.0, 0.0).renorm(2, 0, 10)
    return z[:, 0]
