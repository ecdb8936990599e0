"""The densities that a method can be given: a family to fit, or one that is fitted."""

import copy
from typing import Annotated, Any

import torch
from torch.distributions import Distribution

from torchrel import options
from torchrel.errors import InputError
from torchrel.models.densities.base import Density
from torchrel.models.densities.flow import Flow
from torchrel.models.densities.gaussian import GaussianMixture
from torchrel.models.densities.torch_density import TorchDensity
from torchrel.models.densities.user import UserDensity
from torchrel.models.densities.verification import verify
from torchrel.models.densities.vmfn import VMFNMixture
from torchrel.models.user import is_users

#: A ``Density`` to fit, its name, or its name with options.
DensitySpec = Annotated[Any, lambda _, spec: as_density(spec)]
#: A ``Density`` that has been fitted, or a torch distribution.
FittedSpec = Annotated[Any, lambda _, spec: as_fitted(spec)]


def as_density(spec: DensitySpec) -> Density:
    named = {"vmfn": VMFNMixture, "gaussian": GaussianMixture, "flow": Flow}
    density = options.part("density", spec, named)
    if not isinstance(density, Density):
        raise InputError(
            f"density must be a name or a subclass of torchrel.Density, made as Mine(), "
            f"not {spec!r}."
        )
    if type(density).fit is Density.fit:
        raise InputError(
            f"A {type(density).__name__} has no fit, so it is no family to fit. Give it to is or "
            "bridge, which take a fitted density, or give its classifier as classifier."
        )
    return _behind_the_boundary(density)


def as_fitted(density: object) -> Density:
    if isinstance(density, Distribution):
        return TorchDensity(density)
    if not isinstance(density, Density):
        raise InputError(
            "density must be a fitted torchrel Density, such as the model of a result of nis or "
            f"ice, or a torch distribution, not {density!r}."
        )
    if any(isinstance(t, torch.Tensor) and t.numel() == 0 for t in density.state_dict().values()):
        raise InputError(
            f"This {type(density).__name__} has not been fitted. Call its fit, or let nis or ice "
            "fit it: both take it as density."
        )
    return _behind_the_boundary(density)


def placed(density: Density, dim: int, device: torch.device) -> Density:
    """A fitted density, ready for a run in ``dim`` dimensions on a device."""
    if not isinstance(density, TorchDensity):
        density = copy.deepcopy(density).to(device).eval()
    if density.dim != dim:
        raise InputError(
            f"The density has {density.dim} dimensions, and the problem has {dim} random inputs. "
            "Give a density over the problem's standard normal space."
        )
    if isinstance(density, UserDensity):
        verify(density, type(density.module).__name__, device)
    elif isinstance(density, TorchDensity):
        verify(density, type(density.distribution).__name__, device)
    return density


def _behind_the_boundary(density: Density) -> Density:
    return UserDensity(density) if is_users(type(density)) else density
