"""Proposals that leave the standard normal distribution unchanged, in any dimension."""

from typing import Annotated, Any

import torch
from torch import Generator, Tensor

from torchrel import options
from torchrel.errors import InputError
from torchrel.models.configured import Configured, Positive
from torchrel.models.user import is_users
from torchrel.numerics import draws
from torchrel.sampling.reversibility import check_reversible


class Kernel(Configured):
    """A proposal that is reversible for the standard normal density. Subclasses write ``propose``.

    Example::

        class Autoregressive(tr.Kernel):
            def propose(self, u, scale, generator):
                z = torch.randn(u.shape, generator=generator, dtype=u.dtype, device=u.device)
                return (1 - scale**2) ** 0.5 * u + scale * z


        tr.estimate(problem, "subset", kernel=Autoregressive())

    Args:
        scale: The step size, or if ``adaptive``, where it starts.
    """

    largest_scale = 1.0
    #: The best rate for conditional sampling, by Papaioannou et al. (2015).
    target_acceptance = 0.44
    #: Whether a candidate can equal the current state, which then needs no model call.
    may_stay = False

    scale: Positive = 0.6
    adaptive: Annotated[bool, options.flag] = True

    def __post_init__(self) -> None:
        if self.scale > self.largest_scale:
            raise InputError(f"scale must be at most {self.largest_scale:g}, not {self.scale!r}.")

    def propose(self, u: Tensor, scale: float | Tensor, generator: Generator) -> Tensor:
        """Candidates for states ``(chains, dim)``. A tensor of scales has shape ``(chains, 1)``."""
        raise NotImplementedError

    def adapt(self, scale: Any, acceptance: Any, step: int) -> Any:
        """The next scale, by a Robbins-Monro step. It takes numbers or tensors."""
        if not self.adaptive:
            return scale
        scale = scale * torch.e ** ((acceptance - self.target_acceptance) / (step + 1) ** 0.5)
        limit = self.largest_scale
        return scale.clamp(max=limit) if isinstance(scale, Tensor) else min(scale, limit)

    def check_for(self, dim: int, device: torch.device) -> None:
        """Refuse a user's kernel that is not reversible. A run calls this before any model call."""
        if not is_users(type(self)):
            return
        scales = [self.scale]
        if self.adaptive:
            scales += [share * min(self.largest_scale, 1) for share in (0.1, 0.9)]
        generator = Generator(device).manual_seed(0)
        for scale in scales:
            check_reversible(self.propose, type(self).__name__, dim, scale, generator)


class PCN(Kernel):
    """Preconditioned Crank-Nicolson: ``sqrt(1 - scale**2) u + scale z`` (Kinnear, Eq. 2.100).

    Example::

        tr.estimate(problem, "subset", kernel=tr.PCN(scale=0.5, adaptive=False))
    """

    def propose(self, u: Tensor, scale: float | Tensor, generator: Generator) -> Tensor:
        step = draws.normal(generator, *u.shape).mul_(scale)
        keep = (1 - scale**2) ** 0.5
        return step.addcmul_(u, keep) if isinstance(keep, Tensor) else step.add_(u, alpha=keep)


class ModifiedMetropolis(Kernel):
    """A Metropolis step in each coordinate on its own (Kinnear, Eq. 2.96 to 2.98).

    Example::

        tr.estimate(problem, "subset", kernel=tr.ModifiedMetropolis())
    """

    largest_scale = 3.0
    may_stay = True

    scale = 1.0
    adaptive = False

    def propose(self, u: Tensor, scale: float | Tensor, generator: Generator) -> Tensor:
        moved = u + scale * draws.normal(generator, *u.shape)
        log_ratio = (u.square() - moved.square()) / 2
        return moved.where(draws.uniform(generator, *u.shape).log() < log_ratio, u)


def as_kernel(spec: Any) -> Kernel:
    kernel = options.part("kernel", spec, {"pcn": PCN, "metropolis": ModifiedMetropolis})
    if not isinstance(kernel, Kernel):
        raise InputError(f'kernel must be "pcn", "metropolis" or a kernel object, not {spec!r}.')
    return kernel


#: A kernel, its name, or its name with options.
KernelSpec = Annotated[Any, lambda _, spec: as_kernel(spec)]
