"""A reliability problem: a model, its uncertain inputs, and what counts as failure."""

import copy
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from torchrel import options
from torchrel.errors import InputError, located
from torchrel.inputs import learnable
from torchrel.inputs.inputs import Inputs
from torchrel.inputs.unordered import Choice, Unordered
from torchrel.numerics.tensors import zeros_on
from torchrel.problem.cheap import Cheap
from torchrel.problem.evidence import Evidence, Observing, as_evidence
from torchrel.problem.formula import Formula
from torchrel.problem.model import (
    Function,
    Model,
    by_name,
    check_model,
    invoke,
    named_by,
    only,
    read_by,
)
from torchrel.problem.outputs import Solved, read_limit_state, read_solver
from torchrel.problem.response import SAFE_STATES, Response, margins_of
from torchrel.problem.solvers.command import Command
from torchrel.problem.systems import Interval, Part, in_place_of, leaves_of

OnError = Literal["report", "raise", "fail", "safe", "skip"]


class Problem:
    """A model, its uncertain inputs, and what counts as failure.

    Args:
        limit_state: The model. It returns a number for each point, or else a label: ``True`` for
            failure, or the name of a state. It may be a ``Command``, or a system.
        inputs: A dict of marginals and constants, each passed by keyword with shape ``(n,)``. Or a
            list of marginals, or a number of standard normals, passed as one ``(n, d)`` array. Or
            a ``Hierarchical`` model. A ``Vector`` in the dict has shape ``(n, size)``.
        correlation: The Pearson correlation of the physical variables, as a matrix or as
            ``{("a", "b"): rho}``. Wrap either in ``Spearman`` for a rank correlation.
        threshold: Failure is ``g <= threshold``.
        failure: ``"above"`` makes it ``g >= threshold``.
        call: Whether the model takes batched tensors, batched arrays, or one point at a time.
        on_error: What a point with no result means. ``"report"`` counts it as a failure, and
            warns if over 1% of the probability rests on such points. ``"skip"`` takes it for a
            lost job, which says nothing of the structure. A ``Collapse`` is always a failure.
        safe_states: The names of states that are not failures, in any letter case.
        solver: The expensive part: a function or a ``Command`` that gets the inputs that it names,
            as ``call`` says, and gives a dict of outputs. The limit state is then cheap. It gets
            tensors of the inputs and outputs that it names.
        copulas: Dependence that is not Gaussian, as ``Copula`` objects.
        given: Evidence, from ``survived`` and ``measured``. ``pf`` is conditional on it.
        retries: How many more times a point with no result is tried, before ``on_error`` applies.
        guide: A cheap model, called as the solver is (or the limit state, if there is none), with
            the same outputs. It shows the default method where to look, and cannot bias it.
        expensive: Whether calls must be saved. The default method samples a cheap model directly,
            up to a million times, and learns a surrogate of an expensive one. If None, it decides
            from the kind of model, the run's settings and, failing those, a few timed batches.
    """

    def __init__(
        self,
        limit_state: Function,
        inputs: Any,
        *,
        correlation: Any = None,
        threshold: float = 0.0,
        failure: Literal["below", "above"] = "below",
        call: Literal["torch", "numpy", "scalar"] = "torch",
        on_error: OnError = "report",
        safe_states: Collection[str] = SAFE_STATES,
        solver: Function | None = None,
        copulas: Sequence[Any] = (),
        given: Sequence[Evidence] = (),
        retries: int = 0,
        guide: Function | None = None,
        expensive: bool | None = None,
    ) -> None:
        self.limit_state = limit_state
        self.solver = solver
        self.given = as_evidence(given)
        self.inputs = learnable.as_inputs(inputs, correlation, copulas)
        self.threshold = options.number("threshold", threshold)
        self.failure = options.one_of("failure", failure, ("below", "above"))
        self.call = options.one_of("call", call, ("torch", "numpy", "scalar"))
        self.on_error = options.one_of("on_error", on_error, get_args(OnError))
        self.retries = options.count("retries", retries, 0)
        self.expensive = None if expensive is None else options.flag("expensive", expensive)
        self._last_step: int | None = None
        self.safe_states = _safe_states(safe_states)
        if isinstance(limit_state, Interval) and (threshold != 0 or failure != "below"):
            raise InputError("between sets its own bounds. Leave threshold and failure out.")
        if not callable(limit_state):
            raise InputError(f"limit_state must be a function, not {limit_state!r}.")
        observed = [evidence.function for evidence in self.given]
        whole = Observing([limit_state, *observed]) if observed else limit_state
        #: What a call is paid for, and the inputs that it is given if not all.
        self.paid_model = whole if solver is None else solver
        self._wanted = self._taken()
        if isinstance(self.paid_model, Model) and self.paid_model.scalar:
            self.call = "scalar"
        offered = self.inputs.offered
        own = offered if isinstance(offered, int) else only(self._wanted, offered)
        check_model(self.paid_model, offered if isinstance(self.paid_model, Model) else own)
        for model in (*leaves_of(whole), *leaves_of(solver)):
            _check_values(model, self.inputs)
        self._cheap = None if solver is None else Cheap(whole, solver, offered)
        self.guide = guide
        self._guiding = None if guide is None else _Guiding.of(self, guide, call)

    @property
    def dim(self) -> int:
        """The dimension of standard normal space."""
        return self.inputs.dim

    @property
    def origin(self) -> Tensor:
        """The inputs' medians, as one point of standard normal space on the CPU."""
        return zeros_on("cpu", 1, self.dim)

    def to_physical(self, u: Tensor) -> Tensor:
        """Points ``(n, dim)`` of standard normal space, in physical units."""
        return self.inputs.to_physical(u)

    def to_standard(self, x: Tensor) -> Tensor:
        """Points ``(n, dim)`` in physical units, in standard normal space."""
        return self.inputs.to_standard(x)

    def varied(self, values: Mapping[str, Any]) -> "Problem":
        """The problem with other values of ``"threshold"``, of constants, or of inputs' moments."""
        values = dict(values)
        threshold = self.threshold
        if "threshold" not in self.inputs.constants:
            threshold = values.pop("threshold", threshold)
        inputs = learnable.varied(self.inputs, values) if values else self.inputs
        return self._with(inputs=inputs, threshold=threshold)

    def frozen(self) -> "Problem":
        """The problem with its inputs at the present values of their tensors, and with no graph."""
        inputs = self.inputs.frozen()
        return self if inputs is self.inputs else self._with(inputs=inputs)

    def until(self, step: int) -> "Problem":
        """The problem in which ``any_of`` fails only in its columns ``0..step``."""
        return self._with(_last_step=step)

    def guiding(self) -> "Problem":
        """The problem in which the guide takes the place of the expensive part."""
        assert self._guiding is not None
        return self._guiding._with(inputs=self.inputs, threshold=self.threshold)

    @property
    def expects_losses(self) -> bool:
        """Whether a point with no result may have one when it is tried again."""
        return self.retries > 0 or self.on_error == "skip"

    @property
    def outputs(self) -> list[str] | None:
        """The solver's outputs that the limit state needs, if that is known."""
        return None if self._cheap is None else self._cheap.outputs

    @property
    def unordered(self) -> dict[str, Unordered]:
        """The Choices and Seeds that the expensive part is given."""
        return only(self._wanted, self.inputs.unordered)

    def expensive_inputs(self, x: Tensor) -> Tensor | dict[str, Tensor]:
        """Physical points as the expensive part takes them: a dict of keywords, or one array."""
        arguments = self.inputs.arguments(x)
        return only(self._wanted, arguments) if isinstance(arguments, dict) else arguments

    def describe(self, u: Tensor) -> str:
        """One point of standard normal space in physical units, for a message."""
        x = self.to_physical(u[None])[0]
        point = zip(self.inputs.names, x[:8].tolist(), strict=False)
        own = self.inputs.unordered
        return ", ".join(f"{n} = {own[n].label(v) if n in own else f'{v:.6g}'}" for n, v in point)

    def arguments(self, inputs: Tensor | dict[str, Tensor]) -> Any:
        """``expensive_inputs``, as ``call`` says."""
        if isinstance(inputs, dict):
            return {name: self._converted(values, name) for name, values in inputs.items()}
        return self._converted(inputs)

    def invoke(self, x: Tensor) -> Any:
        """Call the expensive part on physical points: a batch, or one row for a scalar model."""
        return invoke(self.paid_model, self.arguments(self.expensive_inputs(x)))

    def parse(self, output: Any, n: int, device: torch.device) -> Solved:
        """What the expensive part returned for ``n`` points, as numbers."""
        if self._cheap is None:
            return read_limit_state(output, n, device, self.safe_states)
        return read_solver(output, n, device, self._cheap.only_output)

    def judge(self, x: Callable[[], Tensor], solved: Solved) -> Response:
        """What those numbers mean. ``x`` gives the physical points, which only a solver's need."""
        if self._cheap is None:
            return self.response(solved)
        own = solved
        if solved.logic.parts:
            output = self._cheap(self._all_inputs(x()), solved.named())
            own = read_limit_state(output, len(own.values), own.values.device, self.safe_states)
        if not solved.complete:
            missing = solved.values.isnan().any(1, keepdim=True)
            own = replace(own, values=own.values.masked_fill(missing, math.nan))
            own = self.with_evidence(x, own)
        return replace(self.response(own), outputs=solved.values)

    def response(self, solved: Solved) -> Response:
        """What a limit state's numbers mean. A point has no margins if any of them is missing."""
        values = solved.values
        logic = solved.logic
        if values.shape[1] > 1 and not solved.complete:
            values = values.clone()
            values[values.isnan().any(1), : logic.width] = math.nan
        columns = [
            margins_of(leaf, values[:, leaf.columns], self.threshold, above=self.failure == "above")
            for leaf in logic.leaves()
        ]
        margins = columns[0] if len(columns) == 1 else torch.cat(columns, 1)
        if self._last_step is not None:
            later = logic.step_of_columns(margins) > self._last_step
            margins = margins.masked_fill(later & ~margins.isnan(), math.inf)
        return Response(margins, logic, values[:, logic.width :], values, solved.tags)

    def with_evidence(self, x: Callable[[], Tensor], solved: Solved) -> Solved:
        """A limit state's numbers, with the evidence that inputs alone give where there are none.

        A collapse says nothing of what was seen of the structure, so it must not be taken to agree.
        """
        if not self.given or solved.complete:
            return solved
        values = solved.values
        width = solved.logic.width
        missing = values.isnan().any(1)
        filled = values.new_full((len(values), width + len(self.given)), math.nan)
        filled[:, : values.shape[1]] = values
        alone = self.solver is None and self.call == "scalar"
        batches = x()[missing].split(1 if alone else len(values))
        for column, evidence in enumerate(self.given, width):
            part = Part(evidence.function)
            if not part.scalar:  # A Command would be one more paid call.
                filled[missing, column] = torch.cat([self._observed(part, x) for x in batches])
        return replace(solved, values=filled)

    def read(self, output: Any, x: Tensor) -> Response:
        """What ``invoke(x)`` returned, as a margin that is at most 0 on failure."""
        return self.judge(lambda: x, self.parse(output, len(x), x.device).only(self.outputs))

    def to_response(self, g: Tensor) -> Tensor:
        """Margins in the units of the model's own output."""
        return self.threshold + (g if self.failure == "below" else -g)

    def _with(self, **changes: Any) -> "Problem":
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def _taken(self) -> Collection[str] | None:
        if self.solver is None:
            # A hierarchy has sites, such as a population's mean, that the model has no use for.
            return named_by(self.paid_model) if self.inputs.hierarchy else None
        if not callable(self.solver):
            raise InputError(f"solver must be a function or a Command, not {self.solver!r}.")
        return read_by(self.solver) or None

    def _all_inputs(self, x: Tensor) -> dict[str, Tensor]:
        """As a limit state that follows a solver gets them, with a list of inputs as ``x``."""
        given = self.inputs.arguments(x)
        if isinstance(given, Tensor):
            return {"x": self.inputs.passed(given)}
        return {name: self.inputs.passed(values, name) for name, values in given.items()}

    def _observed(self, part: Part, x: Tensor) -> Tensor:
        """Its values from the inputs alone, or NaN if it needs an output or has no result."""
        given = self._all_inputs(x) if self.solver else self.arguments(self.expensive_inputs(x))
        try:
            output = part((), given) if isinstance(given, dict) else part((given,), {})
            return read_limit_state(output, len(x), x.device, self.safe_states).values[:, 0]
        except Exception:
            return torch.full_like(x[:, 0], math.nan)

    def _converted(self, values: Tensor, name: str | None = None) -> Any:
        if name in self.inputs.unordered:
            own = self.inputs.unordered[name]
            if self.call == "scalar":
                return own.item(float(values[0].detach()))
            if self.call == "numpy":
                return own.array(values)
        values = self.inputs.passed(values, name)
        if self.call == "torch":
            return values
        array: np.ndarray[Any, Any] = values.numpy(force=True)
        if self.call == "numpy" or self.inputs.is_constant_array(name):
            return array
        return array[0] if array.ndim > 1 else float(array[0])

    def __repr__(self) -> str:
        relation = "<=" if self.failure == "below" else ">="
        return f"Problem({self.dim} random inputs, failure where g {relation} {self.threshold:g})"


class _Guiding(Problem):
    @staticmethod
    def of(problem: Problem, guide: Any, call: Any) -> Problem:
        limit_state = problem.limit_state
        solver = problem.solver
        if not callable(guide):
            raise InputError(f"guide must be a function or a Command, not {guide!r}.")
        if problem.given and solver is None:
            raise InputError("With evidence, a guide must stand in for a solver. Give a solver.")
        with located("The guide cannot serve. "):
            return _Guiding(
                limit_state if solver is not None else in_place_of(limit_state, guide),
                problem.inputs,
                threshold=problem.threshold,
                failure=problem.failure,
                call=call,
                on_error="safe" if problem.on_error == "safe" else "fail",
                safe_states=problem.safe_states,
                solver=None if solver is None else guide,
                given=problem.given,
            )

    def _taken(self) -> Collection[str] | None:
        """A guide may leave inputs out."""
        return read_by(self.paid_model) or None


def _check_values(model: Any, inputs: Inputs) -> None:
    """Refuse a formula or a placeholder that cannot take the kind of value that it would get."""
    if isinstance(model, Command):
        model.check_formats(_examples(inputs))
    for name in model.names or () if isinstance(model, Formula) else ():
        if isinstance(own := inputs.unordered.get(name), Choice) and not own.numeric:
            raise InputError(
                f"{name} is a choice among names, which a formula cannot compute with. Give it to "
                "a solver, or make its items numbers."
            )


def _examples(inputs: Inputs) -> dict[str, Sequence[Any]]:
    sizes = by_name(inputs.offered)
    numbers = {name: [0.0 if size is None else [0.0] * size] for name, size in sizes.items()}
    unordered = inputs.unordered.items()
    return numbers | {n: own.items if isinstance(own, Choice) else [1] for n, own in unordered}


def _safe_states(names: Any) -> frozenset[str]:
    listed = [names] if isinstance(names, str) else names
    if not (isinstance(listed, Collection) and listed and all(isinstance(n, str) for n in listed)):
        raise InputError(f"safe_states must list the names of states, not {names!r}.")
    return frozenset(name.strip().lower() for name in listed)


def check_problem(given: object, taker: str) -> None:
    """Refuse what is not a ``Problem``, in the name of whatever was given it."""
    if not isinstance(given, Problem):
        hint = " Pass its .problem." if hasattr(given, "problem") else ""
        raise InputError(f"{taker} takes a Problem, not a {type(given).__name__}.{hint}")
