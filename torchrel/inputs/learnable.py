"""Inputs that hold tensors to learn: they follow an optimiser's steps, and keep the graph."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torchrel import options
from torchrel.errors import InputError
from torchrel.inputs.expansion import Expansion
from torchrel.inputs.followed import Followed, Latest, is_learnable, leaves
from torchrel.inputs.given import frozen, marginal_of, named, with_marginal
from torchrel.inputs.inputs import Inputs
from torchrel.inputs.marginals.closed_form import Normal
from torchrel.inputs.marginals.learnable import Learnable, broadcast, followed_in
from torchrel.inputs.multivariate import MultivariateNormal
from torchrel.numerics.special import cpu_tensor

# The attributes that depend on the tensors' values.
_CHANGING = ("marginals", "constants", "copulas", "_batch", "_described", "_fields")


def as_inputs(inputs: Any, correlation: Any = None, copulas: Any = ()) -> Inputs:
    """``LearnableInputs`` if they hold tensors to learn, or a Pyro model that may."""
    if isinstance(inputs, Inputs):
        return inputs
    given = named(inputs)
    plain = Inputs(inputs, correlation, copulas, _frozen(given))
    return _following(plain, given)


def varied(inputs: Inputs, values: Mapping[str, Any]) -> Inputs:
    """The same inputs, with other values of some parameters. These may be tensors to learn."""
    given = dict(inputs.given)
    changes = dict(inputs.changes)
    for name, value in values.items():
        if name in inputs.constants:
            inputs.parameter(name)  # which refuses an array
            given[name] = Followed(value) if is_learnable(value) else options.number(name, value)
        else:
            own, moment = inputs.moment_named(name)
            marginal = broadcast(
                lambda one, *change: one.varied(*change), [marginal_of(given[own]), moment, value]
            )
            given[own] = with_marginal(given[own], marginal)
        changes[name] = value.item() if isinstance(value, Tensor) else value
    plain = inputs.frozen().with_given(_frozen(given))
    plain.changes = tuple(sorted(changes.items()))
    return _following(plain, given)


def _frozen(given: dict[str, Any]) -> dict[str, Any]:
    return {name: frozen(own) for name, own in given.items()}


def _following(plain: Inputs, given: dict[str, Any]) -> Inputs:
    followed = [one for own in given.values() for one in followed_in(marginal_of(own))]
    return LearnableInputs(plain, given, followed) if followed or plain.hierarchy else plain


class LearnableInputs(Inputs):
    """Its transform has a graph to the tensors. All else is as in ``frozen()`` at the moment."""

    def __init__(self, plain: Inputs, given: dict[str, Any], followed: list[Followed]) -> None:
        self._plain = plain
        self.given = given
        self._followed = followed
        self._latest = Latest(self._snapshot, followed)
        marginals = {name: marginal_of(own) for name, own in given.items()}
        self._learnt = {name: own for name, own in marginals.items() if isinstance(own, Learnable)}

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.frozen() if name in _CHANGING else self._plain, name)

    def frozen(self) -> Inputs:
        return self._latest()

    def parameters(self) -> list[Tensor]:
        with torch.enable_grad():
            if self.hierarchy:
                return leaves([self.to_physical(cpu_tensor([[0] * self.dim]))])
            return leaves([followed.tensor() for followed in self._followed])

    def check_differentiable(self) -> None:
        for name in self.hierarchy.untraced if self.hierarchy else ():
            raise InputError(f"Autograd cannot follow the parameters of the site {name!r}.")
        for name, own in self._learnt.items():
            if own.discrete:
                raise InputError(
                    f"{name} is discrete, so its values have no gradient by its parameters. "
                    "Detach them."
                )
            entries = [self.marginals[column] for column in self._columns[name]]
            reshapes = any(not isinstance(entry, Normal) for entry in entries)
            if own.batch_shape and reshapes and self._has_pearson_correlation(name):
                raise InputError(
                    f"The parameters of {name} would change the copula behind its Pearson "
                    "correlations, which has no gradient for an array. Wrap them in Spearman."
                )

    def to_physical(self, u: Tensor) -> Tensor:
        if self.hierarchy:
            return self.hierarchy.to_physical(u)
        now = self.frozen()
        if not torch.is_grad_enabled():
            return now.to_physical(u)
        z = now.correlated(u) + self._change_of_copulas(u.detach())
        found = {
            name: own.finite_from_normal(z[:, self._columns[name]])
            for name, own in self._learnt.items()
            if not isinstance(self.given[name], Expansion)  # which ``arguments`` transforms
        }
        for name, own in self.given.items():
            if isinstance(own, MultivariateNormal):
                found[name] = own.values(u[:, self._columns[name]])
        x = now._batch.finite_from_normal(z)
        if not found:
            return x
        columns = u.new_tensor([column for name in found for column in self._columns[name]])
        return x.index_copy(1, columns.long(), torch.cat([*found.values()], 1))

    def constant(self, name: str) -> Tensor:
        own = self.given[name]
        return own.tensor() if isinstance(own, Followed) else self._plain.constant(name)

    def _snapshot(self) -> Inputs:
        return self._plain.with_given(_frozen(self.given))

    def _has_pearson_correlation(self, name: str) -> bool:
        first = self._columns[name][0]
        return any(first in own.columns and not own.of_ranks for own in self._plain.copulas)

    def _change_of_copulas(self, u: Tensor) -> Tensor | float:
        """Zeros with a graph. The copula behind a Pearson correlation rests on the marginals."""
        total: Tensor | float = 0.0
        for name, own in self._learnt.items():
            if own.batch_shape or own.discrete or not self._has_pearson_correlation(name):
                continue
            now = self.frozen()
            for followed, step, nudged in own.nudges():
                other = now.with_given(now.given | {name: with_marginal(now.given[name], nudged)})
                slopes = (other.correlated(u) - now.correlated(u)) / step
                total = total + own.change(followed).to(u) * slopes
        return total
