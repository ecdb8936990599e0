"""Makes a worker that outlives an edit import the user's files anew."""

import importlib.util
import os
import sys
import sysconfig
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    str(Path(__file__).parents[2]) + os.sep,
    "<frozen",
)
_STARTED = time.time_ns()
#: When each of the user's files had last been changed, as of its import.
_imported: dict[str, int] = {}


def in_a_library(file: str) -> bool:
    return file.startswith(_LIBRARIES) or "site-packages" in file


@contextmanager
def edits_seen() -> Iterator[None]:
    """Inside, an import runs a file as it is now, and so does one of any file beside it."""
    files = _users_files()
    edited = {
        os.path.dirname(f) for f in files.values() if _changed(f) > _imported.get(f, _STARTED)
    }
    for name, file in files.items():
        if os.path.dirname(file) in edited:
            # Bytecode is dated to the second, and may pass for that of a quick edit.
            with suppress(OSError, NotImplementedError):
                os.remove(importlib.util.cache_from_source(file))
            del sys.modules[name]
    if edited:
        importlib.invalidate_caches()
    try:
        yield
    finally:
        _imported.update({file: _changed(file) for file in _users_files().values()})


def _users_files() -> dict[str, str]:
    files = {n: getattr(m, "__dict__", {}).get("__file__") for n, m in list(sys.modules.items())}
    return {
        name: file
        for name, file in files.items()
        if isinstance(file, str) and "__main" not in name and not in_a_library(file)
    }


def _changed(file: str) -> int:
    return os.stat(file).st_mtime_ns if os.path.isfile(file) else 0
