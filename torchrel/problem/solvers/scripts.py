"""The user's own scripts among a command's words, and the files that lie beside them."""

import hashlib
import os
from collections.abc import Iterable
from pathlib import Path

from torchrel.problem.platforms import system

_SUFFIXES = (".py", ".sh", ".bash", ".jl", ".r", ".m", ".tcl", ".js", ".pl", ".jar")
_WINDOWS_SUFFIXES = (".bat", ".cmd", ".ps1")
_MOST_FILES = 1000
_MOST_BYTES_READ = 1_000_000


def is_script(name: str) -> bool:
    return name.lower().endswith(_SUFFIXES + _WINDOWS_SUFFIXES)


def scripts_among(words: list[str], home: Path) -> dict[str, Path]:
    """The words that name the user's own program or scripts, with their full paths."""
    paths = {word: home / word for word in words if is_script(word)}
    program = words[0]
    if os.path.dirname(program) or system.find_program(program) is None:
        paths[program] = home / (system.find_program(program, home) or program)
    return {word: path for word, path in paths.items() if os.path.isfile(path)}


def files_in(folders: Iterable[Path]) -> list[Path]:
    """What a script in each folder is apt to read: its files, and the scripts one level down."""
    files: list[Path] = []
    for folder in folders:
        below = (path for path in folder.glob("[!.]*/*") if is_script(path.name))
        files += [*sorted(folder.glob("*")), *sorted(below)][:_MOST_FILES]
    return files


def stamp(path: Path) -> str:
    """A text that changes when a file does: a digest, or if it is large, its size and its date."""
    try:
        status = path.stat()
        if status.st_size > _MOST_BYTES_READ:
            return f"{status.st_size} {status.st_mtime_ns}"
        return hashlib.sha256(path.read_bytes()).hexdigest()[:16]
    except OSError:
        return ""
