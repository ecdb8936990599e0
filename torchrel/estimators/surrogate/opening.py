"""The first calls of a run, and the candidate surrogates that suit what they show."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from torchrel.estimators.surrogate.calls import Event, Places, axes_of
from torchrel.estimators.surrogate.features import Features
from torchrel.estimators.surrogate.fit import Candidate
from torchrel.estimators.surrogate.guided import Guidance, GuidedMargin, GuidedOutputs
from torchrel.estimators.surrogate.margins import BetweenLabels, LeastOfPlanes, WithGaps
from torchrel.estimators.surrogate.members import Members, distinct
from torchrel.estimators.surrogate.outputs import OfOutputs, Process
from torchrel.estimators.surrogate.settings import SETTINGS
from torchrel.estimators.surrogate.user import Own
from torchrel.models.surrogates.process import Sites
from torchrel.models.user import UserModule
from torchrel.numerics import draws
from torchrel.numerics.tensors import evenly_spaced, finite_or_zero, norms, rows_where

# No scattered point has a coordinate beyond so many times its spread.
_CLIP = 2.2
# A state beyond this distance is rarer than 1e-10, and can add nothing that matters.
_FAR_END = 6.4
_MOST_ITEMS = 100
# So many calls are repeated with other values of the minor coefficients.
_TWINS = 4
# A guide with this correlation leads at first. With more than so many inputs it saves the Jacobian.
_GOOD_GUIDE = 0.8
_DEAR_JACOBIAN = 100
# This step shows a slope through four printed digits, and seldom crosses a kink.
_STEP = 0.05
_MOST_AXES = 12


class Opening:
    """Makes the first calls at once: scattered points, and with many inputs or outputs a Jacobian.

    Attributes:
        of_outputs: The candidates that all events share.
    """

    def __init__(self, event: Event, own: nn.Module | None, guidance: Guidance | None) -> None:
        calls = event.calls
        self._calls = calls
        self._only_own = own is not None
        u, outputs = event.run.earlier()
        if len(u):
            calls.add(
                event, pad(u, (0, event.dim - event.run.dim)), outputs, outputs.isnan().any(1)
            )
        self._features = _scatter(event)
        self._guidance = guidance
        self._guide_leads = False
        if guidance is not None:
            guidance.guide.check_against(calls.outputs)
            self._guide_leads = guidance.compare(event) > _GOOD_GUIDE or event.run.labelled
        self.of_outputs: list[OfOutputs] = []
        if own is not None:
            self.of_outputs = [Own("your own", UserModule(own))]
        elif not event.run.labelled or event.problem.solver is not None:
            self.of_outputs = self._learners(event)

    def candidates(self) -> list[Candidate]:
        """New candidates for one event, the likeliest to serve first."""
        features = self._features
        of_values: list[Candidate] = [*self.of_outputs]
        if self._guidance is not None:
            guided: list[Candidate] = [
                GuidedMargin("the guide, with its error learnt", self._guidance, features)
            ]
            if self._calls.outputs.shape[1] > 1 and not self._calls.run.labelled:
                guided.insert(0, GuidedOutputs("the guide, output by output", self._guidance))
            of_values = guided + of_values if self._guide_leads else of_values + guided
        # The labels of a random solver are mostly luck.
        if self._only_own or (self._calls.seeded and of_values):
            return [WithGaps(candidate, features) for candidate in of_values]
        of_values.append(LeastOfPlanes("the least of several planes", features))
        return [
            *(WithGaps(candidate, features) for candidate in of_values),
            BetweenLabels("a boundary between labels"),
            LeastOfPlanes("planes between labels", features, labels=True),
        ]

    def _learners(self, event: Event) -> list[OfOutputs]:
        calls = event.calls
        many_inputs = calls.rank > SETTINGS.many_inputs
        many_outputs = calls.outputs.shape[1] > SETTINGS.many_outputs and calls.rank > 0
        saved = self._guide_leads and calls.rank > _DEAR_JACOBIAN
        planes = []
        if (many_inputs or many_outputs) and not saved:
            planes = _tangent_planes(event, self._features, at_origin=not many_outputs)
        learners: list[OfOutputs] = []
        if many_outputs and planes:
            self._guide_leads = False  # the outputs' own slopes say more than any guide
            learners.append(Members("a regression for each output", self._features, planes))
        if not many_inputs:
            learners.append(Process("a Gaussian process", lambda: self._features.every))
        elif not (many_outputs or saved):
            calls.gradients = distinct(planes[0].T) if planes else calls.gradients
            name = "a Gaussian process in a few directions"
            learners.append(Process(name, partial(self._along, planes)))
        return learners

    def _along(self, planes: list[Tensor]) -> Callable[[Places], Sites]:
        """The features along an orthonormal basis of the gradients that are known by now."""
        axes = torch.linalg.qr(self._calls.gradients[:_MOST_AXES].T).Q.T
        return partial(self._features.along, axes=axes, planes=planes)


def _scatter(event: Event) -> Features:
    """Call the medians, and enough points at about the distance of a failure to fit a bent plane.

    The minor coefficients of fields become noise, unless these calls show that they matter.
    """
    calls = event.calls
    run = event.run
    whole = calls.roles
    shares = pad(run.problem.inputs.variance_shares.to(calls.u), (0, event.dim - run.dim), value=1)
    minor = whole.learnt & (shares < SETTINGS.minor_variance)
    calls.roles = whole._replace(learnt=whole.learnt & ~minor, noise=whole.noise | minor)
    features = Features(event)

    few = calls.rank <= SETTINGS.many_inputs
    size = 8 + 2 * calls.rank - len(calls) if few else SETTINGS.least_correction
    twins = _TWINS if minor.any() else 0
    size = int(max(min(size, run.remaining / 2), twins, 1))
    states = _rare_states(event, features)
    size += int(
        min(run.vacancies(1 + size + twins + len(states)), max(run.remaining / 2 - size, 0))
    )
    spreads = evenly_spaced(run.origin, 1, _CLIP, size)[:, None]
    if few:
        spreads = torch.full_like(spreads, min(max(5 / max(calls.rank, 1) ** 0.5, 1), 2.5))
    normal = draws.Sobol(run.generator, event.dim).normal(size)
    scattered = (spreads * normal.clamp(-_CLIP, _CLIP)).where(calls.roles.movable, normal)
    others = draws.normal(run.generator, twins, event.dim).where(minor, scattered[:twins])
    u = torch.cat([torch.zeros_like(normal[:1]), scattered, others, states])
    (points,) = calls.solve([(event, u[: run.affordable(len(u))])])

    g = finite_or_zero(points.g[1:])
    if twins and len(g) >= size + twins:
        effect = (g[:twins] - g[size : size + twins]).square().mean().sqrt()
        if run.labelled or effect > SETTINGS.minor_effect * g[:size].std() / spreads.mean():
            calls.roles = whole
            return Features(event)
    return features


def _rare_states(event: Event, features: Features) -> Tensor:
    """Points at both ends of each discrete input, and at each item of each choice.

    A rare state shows in no scattered point.
    """
    ends = _FAR_END * axes_of(features.discrete)[: SETTINGS.many_inputs]
    parts = [ends, -ends]
    for column, edges in event.problem.inputs.choices.items():
        if event.run.expensive[column] and len(edges):
            padded = torch.cat([edges[:1] - 0.5, edges, edges[-1:] + 0.5])
            places = padded[1:].lerp(padded[:-1], 0.5)
            u = event.calls.u.new_zeros(len(places), event.dim)
            u[:, column] = places.to(u).clamp(-_FAR_END - 1, _FAR_END + 1)
            parts.append(u[:_MOST_ITEMS])
    u = torch.cat(parts)
    return u[(event.placed(u).x != event.placed(0 * u).x).any(1)] if len(u) else u


def _tangent_planes(event: Event, features: Features, *, at_origin: bool) -> list[Tensor]:
    """The outputs' slopes at one call, or none if the budget has no room for them.

    Many outputs may be magnitudes, which have kinks at the origin, so theirs are taken elsewhere.
    """
    calls = event.calls
    run = event.run
    usable = rows_where(calls.outputs.isfinite().all(1))
    if len(usable) < 2 or run.remaining < SETTINGS.least_correction:
        return []
    row = usable[norms(calls.u[usable]).argsort(stable=True)[0 if at_origin else 1]]
    u = calls.u[row][None]
    gradient = _traced_gradient(event, u)
    if gradient is not None:
        calls.traced = True
        return features.tangent_planes(u, gradient.T, _STEP)
    if run.remaining < calls.rank + SETTINGS.least_correction / 2:
        return []
    # Each of many inputs moves a smooth output little, so the step can be longer there.
    step = min(0.5, _STEP * calls.rank**0.5 / 2) if at_origin else _STEP
    axes = axes_of(calls.roles.learnt)
    (response,) = run.respond_to([(event.problem, (u + step * axes)[:, : run.dim])])
    rises = finite_or_zero(response.outputs - calls.outputs[row])
    return features.tangent_planes(u, axes.T @ rises / step, step)


def _traced_gradient(event: Event, u: Tensor) -> Tensor | None:
    """The gradient by autograd, if two differences bear it out. It misses what was detached."""
    run = event.run
    plain = event.whole and event.problem is run.problem and run.problem.solver is None
    gradient = run.gradient(u) if plain and event.calls.outputs.shape[1] == 1 else None
    if gradient is None or not gradient.isfinite().all():
        return None
    moves = _STEP**2 * draws.directions(run.generator, 2, event.dim)
    ahead, behind = run.evaluate(u + torch.cat([moves, -moves])).chunk(2)
    errors = ((ahead - behind) / 2 - moves @ gradient[0]) / _STEP**2
    return gradient if errors.abs().max() < 0.02 * gradient.norm() / event.dim**0.5 else None
