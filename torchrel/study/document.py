"""YAML as people expect it, and within limits.

``1e-5`` and ``010`` are decimal numbers, ``1:30``, ``no`` and dates are text, a key is always
text, and a repeated key is an error.
"""

import re
from typing import Any

import yaml

from torchrel import limits
from torchrel.errors import InputError
from torchrel.files.text import fold, tidy

_TAG = "tag:yaml.org,2002:"
_DIGITS = r"\d+(?:_\d+)*"
_PLAIN = {
    "null": r"~|null|Null|NULL|",
    "bool": r"(?i:true|false)",
    "int": rf"[-+]?{_DIGITS}",
    "float": rf"[-+]?(?:(?:{_DIGITS}\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|\.(?i:inf))",
    "merge": r"<<",
}
_AS_TYPED = ("command", "items")
_ODD_SPACES = re.compile("[\t\u00a0\u2002-\u200a\u202f\u3000]")
# A word processor's quotes, where they enclose a whole key or value.
_CURLY = re.compile(r"(?m)(^ *|[:-] +|[\[{,] *)[“„‘]([^\n“”‘’']*)[”“’](?= *(?:[\]},:#]|$))")


class _Loader(yaml.SafeLoader):
    yaml_implicit_resolvers = {
        None: [(_TAG + kind, re.compile(rf"(?:{text})\Z")) for kind, text in _PLAIN.items()]
    }

    def __init__(self, stream: str | bytes) -> None:
        super().__init__(stream)
        # The library has decoded the whole text by now, and has ended it with a NUL.
        text = re.sub(r"\r\n?", "\n", self.buffer[:-1]).replace("\ufeff", "")
        self.buffer = _spaced(_CURLY.sub(r"\1'\2'", text)) + "\0"
        self._depth = 0
        #: For each finished node, its size and height with every alias written out.
        self._extents: dict[int, tuple[int, int]] = {}

    def compose_node(self, parent: Any, index: Any) -> Any:
        self._depth += 1
        limits.check("The nesting", self._depth, limits.YAML_DEPTH, "Flatten it.")
        alias = self.check_event(yaml.AliasEvent)
        node: Any = super().compose_node(parent, index)
        self._depth -= 1
        if alias and id(node) not in self._extents:
            raise InputError(f"Line {node.start_mark.line + 1} holds an alias of itself.")
        if not alias:
            self._measure(node)
        return node

    def _measure(self, node: Any) -> None:
        children = node.value if isinstance(node, yaml.SequenceNode) else []
        if isinstance(node, yaml.MappingNode):
            _check_keys(node)
            children = [part for pair in node.value for part in pair]
        extents = [self._extents[id(child)] for child in children]
        size = 1 + sum(size for size, _ in extents)
        height = 1 + max((height for _, height in extents), default=0)
        limits.check("The number of values", size, limits.YAML_VALUES, "Use fewer aliases.")
        limits.check("The nesting", height, limits.YAML_DEPTH, "Flatten it.")
        self._extents[id(node)] = size, height

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> Any:
        self.flatten_mapping(node)
        return {tidy(key.value): self._value(key.value, value) for key, value in node.value}

    def _value(self, key: str, node: Any) -> Any:
        listed = isinstance(node, yaml.SequenceNode) and fold(key.rpartition(".")[2]) in _AS_TYPED
        return self._as_typed(node) if listed else self.construct_object(node, True)

    def _as_typed(self, node: Any) -> Any:
        """A command's arguments or a choice's items: ``1.10`` is not ``1.1``, nor ``007`` 7."""
        if isinstance(node, yaml.SequenceNode):
            return [self._as_typed(item) for item in node.value]
        value = self.construct_object(node, True)
        exact = type(value) in (int, float) and str(value) == node.value
        return node.value if isinstance(node, yaml.ScalarNode) and not exact else value


# One too long for a float is infinite, and so is refused where it is used.
_Loader.add_constructor(_TAG + "int", lambda _, n: (int if len(n.value) < 300 else float)(n.value))


def _check_keys(node: yaml.MappingNode) -> None:
    seen = set()
    for key, _ in node.value:
        line = key.start_mark.line + 1
        if not isinstance(key, yaml.ScalarNode):
            raise InputError(
                f"Line {line} has a key that is not a name. Put a {{{{placeholder}}}} in quotes, "
                "and write a correlated pair as [a, b, rho]."
            )
        if tidy(key.value) in seen:
            raise InputError(f"Line {line} repeats the key {key.value!r}. Keep one.")
        seen.add(tidy(key.value))


def parse(stream: str | bytes, source: str) -> Any:
    try:
        documents = [d for d in yaml.load_all(stream, _Loader) if d is not None]
    except yaml.reader.ReaderError as error:
        raise InputError(
            f"{source} is not Unicode text at position {error.position} ({error.reason}). Save it "
            "as UTF-8, which an editor offers under Save As, as the encoding."
        ) from None
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    except (yaml.YAMLError, ValueError, KeyError, AttributeError, TypeError) as error:
        said = re.sub(r'in "<\w+ string>", ', "at ", str(error))
        raise InputError(f"{source} is not valid YAML: {said}") from None
    if len(documents) > 1:
        raise InputError(f"{source} holds {len(documents)} documents. Remove the --- between them.")
    return documents[0] if documents else None


def _spaced(text: str) -> str:
    """With plain spaces for tabs and no-break spaces, unless the indentation mixes the two."""
    indents = {"\t" in indent for indent in re.findall(r"^([ \t]+)[^\s#]", text, re.MULTILINE)}
    if len(indents) > 1 and (tab := re.search(r"^ *\t\s*?[^\s#]", text, re.MULTILINE)):
        line = text.count("\n", 0, tab.start()) + 1
        raise InputError(f"Line {line} is indented with a tab, and others with spaces. Use spaces.")
    return _ODD_SPACES.sub(" ", text).replace("\u200b", "")
