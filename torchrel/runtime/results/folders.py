"""Writes outputs so that nothing is lost.

What an output replaces moves to ``replaced/1``, ``replaced/2`` and so on, in the same folder. A
file that is no earlier output of the same kind may be an input, so a command refuses it.
"""

import filecmp
import re
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from torchrel.errors import InputError
from torchrel.problem.platforms import system

#: The files of a run and of a sweep, each with a pattern for how it begins.
RUN_FILES = {
    "arrays.npz": rb"PK.*samples\.u",
    "study.json": rb'\W*format\W*torchrel study"',
    "result.json": rb'\W*format\W*torchrel result"',
}
SWEEP_FILES = {
    "table.csv": rb"\W*problem\W+method\W",
    "pooled.csv": rb"\W*method\W.*cases",
    "sweep.json": rb'\W*format\W*torchrel sweep"',
}
REPORT = rb"<!doctype html>.*default-src 'none'; img-src data:"

_OWN_FILES = RUN_FILES | SWEEP_FILES | {"report.html": REPORT}
_BYTES_LOOKED_AT = 1000


def check_folder(folder: Path, names: Collection[str]) -> None:
    """Make the folder, and refuse it if any of these outputs would replace a file of the user's."""
    folder.mkdir(parents=True, exist_ok=True)
    for name in names:
        _check(folder / name, _OWN_FILES[name])


@contextmanager
def replacing(folder: Path) -> Iterator[Path]:
    """Gives a place for the files of a run or a sweep, which then replace all of the last one's.

    It refuses nothing, since the result that is being saved may have taken days.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".new-", dir=folder) as scratch:
        new = Path(scratch)
        yield new
        names = [name for name in _OWN_FILES if (new / name).exists()]
        same, _, _ = filecmp.cmpfiles(new, folder, names, shallow=False)
        if same == names:
            return
        # A folder's JSON leaves first and comes last, so none is ever seen beside another's files.
        old = [
            name
            for name, start in reversed(_OWN_FILES.items())
            if _begins(folder / name, b"" if name in names else start)
        ]
        set_aside(folder, old)
        for name in names:
            system.replace(new / name, folder / name)


def write_file(path: Path, text: str, start: bytes) -> None:
    """Write one file, of a kind whose beginning matches the pattern ``start``."""
    _check(path, start)
    data = text.encode()
    if path.is_file() and not data.startswith(path.read_bytes()):
        set_aside(path.parent, [path.name])
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data)


def set_aside(folder: Path, names: list[str]) -> None:
    """Move these files of a folder into a new subfolder of ``replaced``."""
    if not names:
        return
    (folder / "replaced").mkdir(exist_ok=True)
    for number in count(1):
        kept = folder / "replaced" / str(number)
        with suppress(FileExistsError):
            kept.mkdir()
            break
    for name in names:
        system.replace(folder / name, kept / name)


def _check(path: Path, start: bytes) -> None:
    if path.is_file() and path.stat().st_size and not _begins(path, start):
        raise InputError(
            f"{path} is no earlier output of this kind, so it was not written over. Choose another "
            "place for the output, or move that file."
        )


def _begins(path: Path, start: bytes) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return bool(re.match(start, file.read(len(start) + _BYTES_LOOKED_AT), re.DOTALL))
