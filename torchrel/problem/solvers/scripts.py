"""The user's own scripts among a command's words, and the files that they name in turn."""

import os
import re
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

_SUFFIXES = (".py", ".sh", ".bash", ".jl", ".r", ".m", ".tcl", ".js", ".pl", ".jar")
_WINDOWS_SUFFIXES = (".bat", ".cmd", ".ps1")
_MOST_FILES, _LARGEST_SCRIPT = 200, 1_000_000
_COMMENT = re.compile(r"^[ \t]*(#|%|//|::|@?rem\b).*", re.MULTILINE | re.IGNORECASE)
_WORD, _QUOTED = re.compile(r"(?:\b[A-Za-z]:)?[\w./\\~+-]+"), re.compile(r"[\"']([^\"'\n]+)[\"']")
_IMPORT = re.compile(r"^[ \t]*(?:from +([\w.]+) +)?import +\(?([\w., ]+)", re.MULTILINE)


def is_script(name: str) -> bool:
    return name.lower().endswith(_SUFFIXES + _WINDOWS_SUFFIXES)


def scripts_among(words: list[str], home: Path) -> dict[str, Path]:
    """The words that name the user's own program or scripts, with their full paths."""
    own = [word for word in words if is_script(word)]
    own += [word for word in words[:1] if os.path.dirname(word) or shutil.which(word) is None]
    return {word: home / word for word in own if os.path.isfile(home / word)}


def files_named_by(scripts: Iterable[Path], home: Path) -> list[Path]:
    """The files that these source, import or mention, and so on through each that is a script."""
    found = list(dict.fromkeys(path.resolve() for path in scripts))
    own = len(found)
    for index, path in enumerate(found):
        for name in _names_in(path) if index < own or is_script(path.name) else ():
            for file in (path.parent / name, home / name):
                if (
                    len(found) < _MOST_FILES
                    and os.path.isfile(file)
                    and file.resolve() not in found
                ):
                    found.append(file.resolve())
    return found[own:]


def _names_in(script: Path) -> Iterator[str]:
    try:
        data = script.read_bytes() if script.stat().st_size <= _LARGEST_SCRIPT else b""
    except OSError:
        return
    text = "" if b"\0" in data else _COMMENT.sub("", data.decode(errors="replace"))
    for word in dict.fromkeys([*_WORD.findall(text), *_QUOTED.findall(text)]):
        yield os.path.expanduser(word)
        # What follows a variable, as in $HERE/lib.sh or %~dp0lib.bat.
        yield from (word[end.end() :] for end in re.finditer(r"[/\\]|~dp0", word))
    for package, names in _IMPORT.findall(text):
        for name in ["", *re.findall(r"[\w.]+", names)]:
            module = f"{package}.{name}".strip(".").replace(".", "/")
            yield from (f"{module}.py", f"{module}/__init__.py") if module else ()
