"""Keeps a command's arguments and a solver's output off a page that is passed to other people."""

import re
from dataclasses import replace
from typing import Any

from torchrel.analysis.sweep_table import Row, SweepTable
from torchrel.files.text import fold

_COMMAND = re.compile(r"\bcommand(:|\.|$)", re.IGNORECASE)
# The studies that earlier releases stored quote the model's code.
_CODE = re.compile(r"def \w+\(|\blambda\b.*:|Command\(")
# A warning quotes a model's error after a colon, as "Kind: message, at x = 1".
_QUOTED_ERROR = re.compile(r"(\b(?:first|loss|latest|are): )(\w+: .*)(?=, at )", re.DOTALL)
_OWN_ERRORS = ("SolverError", "ModelError", "CannotCall", "InputError")
_START_OF_A_QUOTE = re.compile(r""": |=| ['"(]""")
_KEPT_FOLDER = re.compile(r" \(see (?:(?! \(see ).)*-\*\)")


def without_commands(config: Any) -> Any:
    if isinstance(config, list):
        return [without_commands(item) for item in config]
    if not isinstance(config, dict):
        return config
    return {
        key: "(not shown)" if "command" in map(fold, key.split(".")) else without_commands(value)
        for key, value in config.items()
    }


def without_code(limit_state: str) -> str:
    return "(code, which is not shown)" if _CODE.search(limit_state) else limit_state


def without_output(warning: str) -> str:
    return _QUOTED_ERROR.sub(lambda match: match[1] + unquoted(match[2]), warning)


def unquoted(error: str) -> str:
    """Cut ``"Kind: message"`` down to its kind, since a message may quote a token.

    One of torchrel's own errors also keeps its first clause, and the folder that holds the rest.
    """
    kind, _, message = error.partition(": ")
    if kind not in _OWN_ERRORS:
        return kind
    folder = "".join(_KEPT_FOLDER.findall(message)[-1:])
    return f"{kind}: {_START_OF_A_QUOTE.split(message)[0]}{folder}"


def discreet(table: SweepTable) -> SweepTable:
    """The sweep with a number in place of each command that heads a row."""
    cells = ((key, row[key]) for row in table.rows for key in table.labels)
    commands = [c for key, c in cells if isinstance(c, str) and _COMMAND.search(f"{c} {key}")]
    numbered = {text: f"command {i}" for i, text in enumerate(dict.fromkeys(commands), 1)}

    def rows(given: list[Row]) -> list[Row]:
        return [{key: numbered.get(cell, cell) for key, cell in row.items()} for row in given]

    def note(text: str) -> str:
        for command in sorted(numbered, key=len, reverse=True):
            text = text.replace(command, numbered[command])
        return without_output(text)

    problem = table.problem
    errors = [note(error).partition(" runs): ") for error in table.errors]
    return replace(
        table,
        problem=problem and problem | {"limit_state": without_code(problem["limit_state"])},
        config=without_commands(table.config),
        rows=rows(table.rows),
        pooled=rows(table.pooled),
        errors=[case + count + unquoted(error) for case, count, error in errors],
        warnings=[note(warning) for warning in table.warnings],
    )
