"""The one place where files are read and written."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from ocp.errors import InputError


def read_text(path: Path) -> str:
    try:
        return path.read_text(encoding="utf-8-sig")
    except OSError as error:
        raise InputError(f"{path}: cannot read it: {error.strerror}\n    check the path") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: this is not UTF-8 text\n    save it as UTF-8") from None


def write_files(folder: Path, files: Mapping[str, str | bytes], stale: Iterable[str] = ()) -> None:
    """Write `files` into `folder`, then remove the `stale` names that are not among them.

    Every file is complete on disk before the first takes its name, so a full disk or an
    interruption leaves earlier results whole.
    """
    staged = {folder / f".{name}.{os.getpid()}.tmp": folder / name for name in files}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            for temporary, content in zip(staged, files.values(), strict=True):
                temporary.write_bytes(content.encode() if isinstance(content, str) else content)
            for temporary, path in staged.items():
                temporary.replace(path)
        finally:
            for temporary in staged:
                temporary.unlink(missing_ok=True)
        for name in set(stale) - set(files):
            (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write there: {error.strerror}\n    choose another folder with --out"
        ) from None
