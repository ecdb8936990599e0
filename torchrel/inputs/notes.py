"""What a user says of an input that changes no probability, and that a report shows."""

from dataclasses import dataclass, field

from torchrel import options
from torchrel.errors import InputError


@dataclass(frozen=True)
class Notes:
    """A characteristic value is given as it is, or as the ``fractile`` that lies below it.

    ``remarks`` are further texts by heading, such as ``{"Source": "JCSS"}``.
    """

    unit: str = ""
    description: str = ""
    characteristic: float | None = None
    fractile: float | None = None
    remarks: dict[str, str] = field(default_factory=dict, hash=False)

    def __post_init__(self) -> None:
        if self.characteristic is not None:
            options.number("characteristic", self.characteristic)
        if self.fractile is not None:
            options.fraction("fractile", self.fractile)
        if not isinstance(self.unit, str) or not isinstance(self.description, str):
            raise InputError("A unit and a description must be text.")
        if not isinstance(self.remarks, dict):
            raise InputError(
                f"remarks must be a mapping, such as {{Source: JCSS}}, not {self.remarks!r}."
            )


class Constant(float):
    """A constant that has notes."""

    notes = Notes()
