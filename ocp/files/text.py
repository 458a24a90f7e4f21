"""The one place where files are read, and their bytes decoded."""

from __future__ import annotations

import codecs
import contextlib
import os
import re
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path

from ocp.errors import InputError

MAX_BYTES = 500_000_000

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}

_INPUTS: ContextVar[set[Path] | None] = ContextVar("inputs", default=None)


@contextlib.contextmanager
def recording_inputs() -> Iterator[None]:
    """Every file that is read within this block is an input, which nothing may overwrite."""
    token = _INPUTS.set(set())
    try:
        yield
    finally:
        _INPUTS.reset(token)


def _identity(path: Path) -> object:
    """The same for every spelling of one file, and for its links. None if there is no file."""
    try:
        status = os.stat(path)
    except OSError:
        return None
    if status.st_ino:
        return status.st_dev, status.st_ino
    return os.path.realpath(path).casefold()  # some network drives give files no number


def is_input(path: Path) -> bool:
    identity = _identity(path)
    return identity is not None and identity in map(_identity, _INPUTS.get() or ())


def read_bytes(path: Path, limit: int = MAX_BYTES) -> bytes:
    try:
        with path.open("rb") as file:
            size = os.fstat(file.fileno()).st_size  # 0 for a pipe
            content = file.read(min(size or limit, limit) + 1)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{path}: cannot read it: {reason}\n    check the path") from None
    if len(content) > limit:
        raise InputError(
            f"{path}: the file is larger than the limit of {limit // 10**6} MB\n"
            "    check that it is the right file, and keep only what is needed"
        )
    if (inputs := _INPUTS.get()) is not None:
        inputs.add(path.absolute())
    return content


def decode(content: bytes, path: Path) -> str:
    """Text in UTF-8, UTF-16 or Windows-1252, with any line ends."""
    encodings = [name for mark, name in _MARKS.items() if content.startswith(mark)][:1]
    if not encodings and b"\0" in content[:200]:
        big = content[:200:2].count(0) > content[1:200:2].count(0)
        encodings = ["utf-16-be" if big else "utf-16-le"]
    with contextlib.suppress(UnicodeError):
        text = content.decode(encodings[0]) if encodings else _utf8_or_cp1252(content, path)
        if "\0" not in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff")
            pasted = "```" in text  # from a chat or a web page
            return re.sub(r"(?m)^```\w*$", "", text) if pasted else text
    raise InputError(f"{path}: this is not a text file\n    save it as plain text, in UTF-8")


def _utf8_or_cp1252(content: bytes, path: Path) -> str:
    """UTF-8, with Windows-1252 for the bytes that are not. Runs of those are another alphabet."""
    with contextlib.suppress(UnicodeError):
        return content.decode()
    text = content.decode("utf-8", "surrogateescape")
    if b"\0" not in content and (
        foreign := re.search("[\udc80-\udcff]{4}|[\udc81\udc8d\udc8f\udc90\udc9d]", text)
    ):
        line = text.count("\n", 0, foreign.start()) + 1
        raise InputError(
            f"{path}:{line}: this text is in an unknown encoding\n    save the file as UTF-8"
        )
    return re.sub(
        "[\udc80-\udcff]", lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252"), text
    )


def read_text(path: Path, limit: int = MAX_BYTES) -> str:
    return decode(read_bytes(path, limit), path)
