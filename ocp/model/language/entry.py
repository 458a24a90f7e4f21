"""A value in a problem file together with its place, so that errors can point at it."""

from __future__ import annotations

import numbers
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import cast

from ocp.errors import InputError, suggest
from ocp.files.text import read_bytes

_KEY = r"""(?:"[^"]*"|'[^']*'|[^\s.=#"'\[\]{},]+)"""
_KEYS = rf"{_KEY}(?:\s*\.\s*{_KEY})*"
_HEADER = re.compile(rf"\s*\[+\s*({_KEYS})\s*\]+\s*(?:#.*)?$")
_ASSIGNMENT = re.compile(rf"\s*({_KEYS})\s*=")


def _split(keys: str) -> tuple[str, ...]:
    return tuple(key.strip("\"'") for key in re.findall(_KEY, keys))


@dataclass(frozen=True)
class Source:
    """Where a problem came from. Files that it names are relative to `folder`."""

    name: str
    text: str = ""
    folder: Path = Path()
    attachments: dict[str, bytes] = field(default_factory=dict, repr=False)

    def attachment(self, name: str) -> bytes:
        """A file that the problem names. It is read once, and then travels with the problem."""
        if name not in self.attachments:
            self.attachments[name] = read_bytes(self.folder / name)
        return self.attachments[name]

    def line_of(self, path: Sequence[str | int]) -> int | None:
        """The line that shares the longest start with `path`. tomllib keeps no positions."""
        best = None
        depth = 0
        table: tuple[str, ...] = ()
        for line_number, line in enumerate(self.text.split("\n"), 1):
            if header := _HEADER.match(line):
                keys = table = _split(header[1])
            elif assignment := _ASSIGNMENT.match(line):
                keys = table + _split(assignment[1])
            else:
                continue
            shared = min(len(keys), len(path))
            if shared > depth and keys[:shared] == tuple(path[:shared]):
                best = line_number
                depth = shared
        return best


@dataclass(frozen=True)
class Entry:
    """One value of the file. An absent key gives an entry whose value is None."""

    value: object
    path: tuple[str | int, ...]
    source: Source

    @property
    def given(self) -> bool:
        return self.value is not None

    @property
    def is_table(self) -> bool:
        return isinstance(self.value, Mapping)

    @property
    def is_list(self) -> bool:
        return isinstance(self.value, list | tuple)

    @property
    def title(self) -> str:
        """Such as ``[controls] u.max``."""
        if not self.path:
            return ""
        rest = "".join(f", item {k + 1}" if isinstance(k, int) else f".{k}" for k in self.path[1:])
        if not rest and self.given and not self.is_table:
            return str(self.path[0])
        return f"[{self.path[0]}] {rest.removeprefix('.')}".rstrip()

    @property
    def place(self) -> str:
        line = self.source.line_of(self.path)
        file = self.source.name + (f":{line}" if line else "")
        return f"{file}: {self.title}" if self.path else file

    def error(self, message: str, fix: str, span: tuple[int, int] | None = None) -> InputError:
        """An error at this entry; with `span`, one that underlines part of its text."""
        head = f"{self.place}: {message}\n    "
        if span is None or not isinstance(self.value, str):
            return InputError(head + fix)
        first = max(0, span[0] - 60)
        shown = re.sub(r"[\s\x00-\x1f]", " ", self.value[first : first + 120])
        marks = "^" * max(1, min(span[1], first + 120) - span[0])
        return InputError(f"{head}{shown}\n    {' ' * (span[0] - first)}{marks} {fix}")

    def mismatch(self, expected: str) -> InputError:
        if not self.given:
            return self.error("this is missing", f"add {expected}")
        found = "a table" if self.is_table else "a list" if self.is_list else repr(self.value)
        return self.error(f"found {found[:60]}", f"write {expected}")

    def _mapping(self) -> Mapping[object, object]:
        if isinstance(self.value, Mapping):
            return self.value
        if self.given:
            raise self.mismatch("a table of `name = value` entries")
        return {}

    def __getitem__(self, key: str) -> Entry:
        return Entry(self._mapping().get(key), (*self.path, key), self.source)

    def items(self) -> Iterator[tuple[str, Entry]]:
        return ((str(key), self[str(key)]) for key in self._mapping())

    def only(self, *keys: str) -> Entry:
        """This table, once it is known to have no other keys."""
        for key, entry in self.items():
            if key not in keys:
                raise entry.error(f"unknown key '{key}'", suggest(key, keys))
        return self

    def elements(self, expected: str) -> list[Entry]:
        if not isinstance(self.value, list | tuple):
            if self.given:
                raise self.mismatch(expected)
            return []
        return [Entry(item, (*self.path, i), self.source) for i, item in enumerate(self.value)]

    def text(self, default: str | None = None) -> str:
        if isinstance(self.value, str):
            return self.value
        if self.given or default is None:
            raise self.mismatch("text in quotes")
        return default

    def choice(self, *options: str) -> str:
        """One of `options`; the first is the default."""
        word = self.text(options[0])
        if word not in options:
            raise self.error(f"unknown value '{word}'", suggest(word, options))
        return word

    def number(self, expected: str = "a number") -> float:
        if isinstance(self.value, bool) or not isinstance(self.value, numbers.Real):
            raise self.mismatch(expected)
        if not -(10**308) < cast(float, self.value) < 10**308:
            raise self.mismatch("a finite number")
        return float(self.value)
