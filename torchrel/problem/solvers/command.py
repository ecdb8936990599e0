"""A model that is a program: fill its input files, run it, read its answer."""

import hashlib
import json
import os
import re
import secrets
import shutil
import sys
import tempfile
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

from torchrel import options
from torchrel.errors import Collapse, InputError
from torchrel.problem.model import CannotCall, Model, Offered, by_name
from torchrel.problem.platforms import system
from torchrel.problem.solvers.answer import Answer, SolverError
from torchrel.problem.solvers.process import STDERR, STDOUT, run_program
from torchrel.problem.solvers.scripts import files_in, is_script, scripts_among, stamp
from torchrel.problem.solvers.template import Template, as_text, file_of

File = str | PathLike[str]

_VALUES = "inputs.json"
_FAILURES_KEPT = 5
_BYTES_OF_A_FULL_DISK = 65_536
_TEMPLATE_SUFFIXES = {".tpl", ".tmpl", ".template"}
_SHELL_WORDS = {"|", "||", "&&", ";", "<", ">", ">>", "2>", "2>&1"}


class Command(Model):
    """An external solver, run once a point in a scratch folder of its own, with no shell.

    ``{{name}}`` in an argument or a template becomes that input's value. The folder also holds
    every value in ``inputs.json``, and each vector or history in ``name.txt``. A call that exits
    with an error, times out or gives no answer follows the problem's ``on_error``, and the first
    few such calls keep their folders.

    Args:
        command: The program and its arguments, as a list or as one line. The program ``python``
            is the interpreter that runs torchrel.
        template: A file, or several, to fill in. A suffix ``.tpl`` is dropped from the name.
        files: Files or folders to copy in as they are.
        output: The file that holds the answer. Standard output if None.
        pattern: A regular expression with one group. Its last match is the answer.
        key: The answer's place in JSON, such as ``"nodes.3.stress"``. A list of keys gives the
            margins of a series system. With no pattern or key, the last line is the answer.
        states: The names of states that the solver may give in place of a number.
        timeout: The seconds after which the solver, and all that it started, is ended.
        scratch: Where the scratch folders go. The system's temporary folder if None.
        folder: Where relative paths start. The current folder if None.
        outputs: For a problem's ``solver``, where each named output is: a pattern, or a dict with
            any of ``file``, ``pattern``, ``key`` and, for a vector, ``size``.
        inputs: The inputs that a ``solver`` takes, beside those in its placeholders. With neither,
            it takes all.
        collapse: A regular expression. If it is found in what the solver printed, or in a file that
            holds an answer, the point is a failure, whatever else happened.
    """

    scalar = True

    def __init__(
        self,
        command: str | Sequence[File | float],
        *,
        template: File | Sequence[File] = (),
        files: File | Sequence[File] = (),
        output: str | None = None,
        pattern: str | None = None,
        key: str | Sequence[str] | None = None,
        states: Sequence[str] = (),
        timeout: float | None = None,
        scratch: File | None = None,
        folder: File | None = None,
        outputs: Mapping[str, Any] | None = None,
        inputs: str | Sequence[str] = (),
        collapse: str | None = None,
    ) -> None:
        self._home = home = Path(folder or ".").resolve()
        self._words = _words(command)
        self._files = [_existing(home / name) for name in _several(files)]
        self._template_files = [_existing(home / name) for name in _several(template)]
        self._templates = _templates(self._template_files)
        self._output = _inside_scratch(STDOUT if output is None else output)
        placed = {*self._templates, *(path.name for path in self._files), self._output}
        self._scripts = {
            w: p for w, p in scripts_among(self._words, home).items() if w not in placed
        }
        self._arguments = [Template(word, "the command") for word in self._words]
        self._answer = Answer(pattern, key, tuple(map(str, _several(states))))
        self._collapse = None if collapse is None else _collapse_pattern(collapse)
        self._timeout = None if timeout is None else options.positive("timeout", timeout)
        self._scratch = None if scratch is None else home / scratch
        if outputs is not None and not (
            isinstance(outputs, Mapping) and outputs and pattern is key is None
        ):
            raise InputError(
                "outputs maps each name to its own pattern or key. Leave the Command's out."
            )
        self._sources = {
            str(n): _source(n, where, self._output) for n, where in (outputs or {}).items()
        }
        self.outputs = {name: answer.size for name, (_, answer) in self._sources.items()}
        self._answer_files = {self._output, *(file for file, _ in self._sources.values())}
        self._taken = {file.casefold() for file in placed | self._answer_files}
        self._inputs = list(map(str, _several(inputs)))
        self._texts = [*self._arguments, *self._templates.values()]
        self._placeholders = {name for text in self._texts for name in text.names}
        self.names = self._placeholders.union(self._inputs) or None
        self._failure_mark = f".failed-{secrets.token_hex(4)}"

    def __call__(self, /, *array: Any, **inputs: Any) -> Any:
        given = {"x": array[0]} if array else inputs
        values = {name: _plain(value) for name, value in given.items()}
        # Named for the point, so that a message is the same in every run that meets it.
        prefix = f"torchrel-{hashlib.sha256(repr(values).encode()).hexdigest()[:8]}-"
        folder = self._prepare(prefix, values)
        keep = False
        try:
            return self._solve(folder, values)
        except SolverError as error:
            if shutil.disk_usage(folder).free < _BYTES_OF_A_FULL_DISK:
                raise CannotCall(f"The disk of {folder.parent} is full. Make room.") from None
            # Counted on the disk, since the calls may be in many processes.
            keep = len([*folder.parent.glob(f"torchrel-*/{self._failure_mark}")]) < _FAILURES_KEPT
            if keep:
                (folder / self._failure_mark).touch()
            where = f" (see {folder.parent / prefix}*)" if keep else ""
            raise SolverError(f"{error}{_last_words(folder)}{where}") from None
        finally:
            if not keep:
                shutil.rmtree(folder, ignore_errors=True)

    def check(self, offered: Offered) -> None:
        sizes = by_name(offered)
        for template in self._texts:
            template.check(sizes)
            for name in (n for n in template.files if f"{n}.txt".casefold() in self._taken):
                raise InputError(f"{name}.txt would hold {name}, but is another file. Rename one.")
        for name in self._inputs:
            options.one_of("input of the command:", name, sizes)
        for name in sizes.keys() - self._placeholders:
            for template in self._texts:
                if f"{{{name}}}" in template.text and not template.names:
                    raise InputError(
                        f"{{{name}}} in {template.source} would stay as it is. A placeholder has "
                        f"double braces: {{{{{name}}}}}."
                    )

    def check_formats(self, examples: Mapping[str, Sequence[Any]]) -> None:
        """Raise an ``InputError`` unless each placeholder can hold these values of its input."""
        plain = {name: [*map(_plain, values)] for name, values in examples.items()}
        for template in self._texts:
            template.check_formats(plain)

    def identity(self) -> Any:
        read = [*self._scripts.values(), *self._files]
        return {
            **({} if self._collapse is None else {"collapse": self._collapse.pattern}),
            "command": [Path(w).name if w in self._scripts else w for w in self._words],
            "files": [*self._templates, *(path.name for path in read)],
            "answer": (self._output, repr(self._answer)),
            **{f"output {n}": (file, repr(a), a.size) for n, (file, a) in self._sources.items()},
            **{name: template.text for name, template in self._templates.items()},
            **{path.name: _digest(path) for path in read},
        }

    def surroundings(self) -> dict[str, str]:
        """A stamp for each file beside its scripts and templates, or among its arguments."""
        scripts = [path for path in self._scripts.values() if is_script(path.name)]
        paths = files_in({path.parent for path in (*scripts, *self._template_files)})
        paths += filter(Path.is_absolute, (Path(word.rpartition("=")[2]) for word in self._words))
        home = f"{self._home}{os.sep}"
        return {str(path).removeprefix(home): stamp(path) for path in paths if os.path.isfile(path)}

    def filled(self, values: Mapping[str, Any]) -> dict[str, str]:
        """The command line and each template, as a call with these values has them."""
        line = system.join([argument.fill(values) for argument in self._arguments])
        return {
            "The command": line,
            **{name: t.fill(values) for name, t in self._templates.items()},
        }

    def __repr__(self) -> str:
        return f"Command({system.join(self._words)!r})"

    def _prepare(self, prefix: str, values: dict[str, Any]) -> Path:
        try:
            if self._scratch is not None:
                self._scratch.mkdir(parents=True, exist_ok=True)
            folder = Path(tempfile.mkdtemp(prefix=prefix, dir=self._scratch))
            (folder / _VALUES).write_text(json.dumps(values, default=str), encoding="utf-8")
            for name, value in values.items():
                if (file := file_of(name, value)) and file.casefold() not in self._taken:
                    lines = "".join(f"{as_text(number)}\n" for number in value)
                    (folder / file).write_text(lines, encoding="utf-8")
            for path in self._files:
                (shutil.copytree if path.is_dir() else shutil.copy)(path, folder / path.name)
            for name, template in self._templates.items():
                template.write(folder / name, values)
        except OSError as error:
            raise CannotCall(
                f"The solver's scratch folder cannot be filled ({error}). Make room, or choose "
                "another place with scratch."
            ) from None
        return folder

    def _solve(self, folder: Path, values: dict[str, Any]) -> Any:
        arguments = [str(self._scripts.get(a.text) or a.fill(values)) for a in self._arguments]
        if arguments[0] == "python":  # this environment's, whether or not it is activated
            arguments[0] = sys.executable
        try:
            status = run_program(arguments, folder, self._timeout)
        except OSError as error:
            raise CannotCall(
                f"{arguments[0]} cannot be started ({error.strerror}). Check that it is installed, "
                "executable, and on the PATH of the process that runs it."
            ) from None
        if self._collapse is not None:
            files = sorted({STDOUT, STDERR, *self._answer_files})
            for path in filter(Path.is_file, map(folder.joinpath, files)):
                if found := self._collapse.search(_text(path)):
                    raise Collapse(f"the solver wrote {found[0][:80]!r}")
        if status is None:
            raise SolverError(f"it timed out after {self._timeout:g} s")
        if status != 0:
            how = f"exited with status {status}" if status > 0 else f"died of signal {-status}"
            raise SolverError(f"it {how}")
        if not self._sources:
            return _found(self._answer, folder, self._output)
        return {
            n: _found(answer, folder, file, f"for {n}, ")
            for n, (file, answer) in self._sources.items()
        }


def _collapse_pattern(text: str) -> re.Pattern[str]:
    try:
        pattern = re.compile(text, re.MULTILINE)
    except (re.error, TypeError) as error:
        raise InputError(f"The collapse pattern {text!r} cannot be read: {error}.") from None
    if pattern.search(""):
        raise InputError(
            f"The collapse pattern {text!r} matches an empty text, so every call would be a "
            "collapse. Give the words that the solver writes."
        )
    return pattern


def _source(name: str, where: Any, default: str) -> tuple[str, Answer]:
    given = dict(where) if isinstance(where, Mapping) else {"pattern": where}
    for key in given:
        options.one_of(f"key of the output {name}:", key, ("file", "pattern", "key", "size"))
    if not isinstance(given.get("key", ""), str):
        raise InputError(
            f"The output {name} takes one key. Give each of several a name of its own."
        )
    size = None if given.get("size") is None else options.count("size", given["size"])
    return _inside_scratch(given.get("file", default)), Answer(
        given.get("pattern"), given.get("key"), (), size
    )


def _found(answer: Answer, folder: Path, file: str, label: str = "") -> Any:
    if not (folder / file).is_file():
        raise SolverError(f"{label}it wrote no {file}")
    try:
        return answer.find(_text(folder / file))
    except SolverError as error:
        raise SolverError(f"{label}{error}") from None


def _last_words(folder: Path) -> str:
    """The end of what the solver printed. Many put their errors on standard output."""
    ends = [
        " | ".join(filter(None, map(str.strip, _text(folder / log)[-2000:].splitlines())))
        for log in (STDOUT, STDERR)
    ]
    said = " | ".join(end[-200:] for end in ends if end)
    return f": {said}" if said else ""


def _plain(value: Any) -> Any:
    if getattr(value, "ndim", 0) > 1:
        value = value.ravel()
    return value.tolist() if hasattr(value, "tolist") else value


def _words(command: Any) -> list[str]:
    try:
        words = system.split(command) if isinstance(command, str) else _several(command)
    except ValueError as error:
        raise InputError(f"The command {command!r} cannot be read: {error}.") from None
    if not words or not all(isinstance(word, str | PathLike | int | float) for word in words):
        raise InputError(
            f"A command is a program and its arguments, not {command!r}. In YAML, put quotes "
            "around an argument that starts with a brace."
        )
    for word in _SHELL_WORDS.intersection(words if isinstance(command, str) else ()):
        raise InputError(f"A command runs with no shell, so {word} means nothing. Use a script.")
    return [str(word) for word in words]


def _several(given: Any) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given]


def _existing(path: Path) -> Path:
    if not path.exists():
        raise InputError(f"The command needs {path}, which does not exist.")
    return path


def _templates(paths: list[Path]) -> dict[str, Template]:
    """Each template, by the name of the file that it becomes."""
    try:
        return {
            path.stem if path.suffix.lower() in _TEMPLATE_SUFFIXES else path.name: Template.read(
                path
            )
            for path in paths
        }
    except (OSError, UnicodeError) as error:
        raise InputError(f"A template cannot be read: {error}.") from None


def _inside_scratch(output: str) -> str:
    if Path(output).anchor or ".." in Path(output).parts:
        raise InputError(
            f"output must lie in the call's own folder, which {output} does not: calls would "
            "read each other's answers. Give a plain name, such as result.txt."
        )
    return str(output)


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
        if file.is_file() and "__pycache__" not in file.parts:
            with file.open("rb") as stream:
                digest.update(hashlib.file_digest(stream, "sha256").digest())
    return digest.hexdigest()


def _text(path: Path) -> str:
    return path.read_text(encoding="utf-8-sig", errors="replace")
