"""The densities that a method can be given by name."""

from typing import Any

from torchrel import options
from torchrel.errors import InputError
from torchrel.models.base import Density
from torchrel.models.flow import Flow
from torchrel.models.gaussian import GaussianMixture
from torchrel.models.vmfn import VMFNMixture

DensitySpec = Density | str | dict[str, Any]


def as_density(spec: DensitySpec) -> Density:
    named = {"vmfn": VMFNMixture, "gaussian": GaussianMixture, "flow": Flow}
    density = options.part("density", spec, named)
    if not isinstance(density, Density):
        raise InputError(f"density must be a name or a subclass of torchrel.Density, not {spec!r}.")
    return density
