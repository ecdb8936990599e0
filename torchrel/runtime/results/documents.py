"""JSON files that say what they hold and in which version, and are never seen half written."""

import json
import os
from pathlib import Path
from typing import Any

from torchrel.errors import InputError
from torchrel.problem.platforms import system

#: A JSON object, as ``json`` reads and writes it.
Json = dict[str, Any]


def write_document(path: Path, kind: str, version: int, content: Json) -> None:
    document = {"format": f"torchrel {kind}", "version": version, **content}
    path.parent.mkdir(parents=True, exist_ok=True)
    new = path.with_suffix(f".{os.getpid()}.new")
    new.write_text(json.dumps(document, indent=1, allow_nan=False), encoding="utf-8")
    system.replace(new, path)


def read_document(path: Path, kind: str, version: int) -> Json:
    """The content. Raises InputError for a later version, and ValueError for a damaged file."""
    document = json.loads(path.read_bytes())
    if not isinstance(document, dict) or document.pop("format", None) != f"torchrel {kind}":
        raise ValueError(f"{path.name} is not a torchrel {kind}")
    if not isinstance(found := document.pop("version", None), int):
        raise ValueError(f"{path.name} has no version")
    if found > version:
        raise InputError(
            f"{path} holds version {found} of a {kind}, and this torchrel reads up to version "
            f"{version}. Upgrade torchrel."
        )
    return document
