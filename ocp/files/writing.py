"""The one place where files are written."""

from __future__ import annotations

import codecs
import contextlib
import os
import re
import shutil
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

from ocp.errors import InputError
from ocp.files.text import is_input

_DEVICE = re.compile(r"(con|prn|aux|nul|com[0-9]|lpt[0-9]) *(\.|$)", re.IGNORECASE)


def folder_name(stem: str) -> str:
    """A file's stem as a folder's name. Windows drops a last dot, and keeps names for devices."""
    name = stem.strip(". ") or "problem"
    return f"_{name}" if sys.platform == "win32" and _DEVICE.match(name) else name


def encoded(name: str, content: str | bytes) -> bytes:
    """In UTF-8. Excel takes a CSV file for UTF-8 only if it starts with a byte order mark."""
    data = content.encode(errors="replace") if isinstance(content, str) else content
    if name.endswith(".csv") and not data.isascii():
        return codecs.BOM_UTF8 + data.removeprefix(codecs.BOM_UTF8)
    return data


def _unused_name(name: str) -> str:
    """Not from `tempfile`, which on Windows tries two billion names if it is denied access."""
    return f".{name}.{os.urandom(4).hex()}.tmp"


def check_writable(folder: Path) -> None:
    """Try it out, so that no long run ends with nowhere to go. Nothing is left behind."""
    try:
        nearest = next(path for path in (folder, *folder.parents) if path.exists())
        if not nearest.is_dir():
            raise InputError(
                f"{folder}: cannot write there: {nearest} is a file\n    give --out a folder"
            )
        trial = nearest / _unused_name("ocp")
        missing = [part for part in folder.relative_to(nearest).parts if part != ".."]
        trial.mkdir()
        try:
            trial.joinpath(*missing).mkdir(parents=True, exist_ok=True)
            trial.joinpath(*missing, "trial").write_bytes(b"")
        finally:
            shutil.rmtree(trial, ignore_errors=True)
    except (OSError, StopIteration) as error:
        reason = getattr(error, "strerror", "there is no such drive")
        raise InputError(
            f"{folder}: cannot write there: {reason}\n    give --out another folder"
        ) from None


@contextlib.contextmanager
def staged(path: Path, content: bytes) -> Iterator[Path]:
    """A complete file beside `path`, ready to take its name. It is removed if it does not."""
    temporary = path.with_name(_unused_name(path.name))
    try:
        temporary.write_bytes(content)
        yield temporary
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def write_file(path: Path, content: bytes) -> None:
    with staged(path, content) as temporary:
        temporary.replace(path)


def _swap(temporaries: Mapping[Path, Path]) -> None:
    """Give each file its name. If one fails, as one open in Excel does, put the old back."""
    replaced: dict[Path, bytes | None] = {}
    for path, temporary in temporaries.items():
        try:
            old = path.read_bytes() if path.exists() else None
            temporary.replace(path)
            replaced[path] = old
        except OSError as error:
            for done, content in replaced.items():
                with contextlib.suppress(OSError):
                    if content is None:
                        done.unlink()
                    else:
                        write_file(done, content)
            reason = f"{error.strerror} ({path.name} may be open in another program)"
            raise OSError(error.errno, reason) from None


def write_files(folder: Path, files: Mapping[str, str | bytes]) -> None:
    """Write all of `files` into `folder`, or none. An input is never overwritten."""
    contents = {
        folder / name: content.encode() if isinstance(content, str) else content
        for name, content in files.items()
    }
    if clash := next(filter(is_input, contents), None):
        raise InputError(f"{clash}: a result would overwrite this input\n    choose another name")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if taken := next((path for path in contents if path.is_dir()), None):
            raise OSError(0, f"{taken.name} is a folder")
        with contextlib.ExitStack() as stack:
            _swap({path: stack.enter_context(staged(path, contents[path])) for path in contents})
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write there: {error.strerror}\n"
            "    make room, or choose another place"
        ) from None
