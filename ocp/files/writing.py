"""The one place where files are written."""

from __future__ import annotations

import contextlib
import os
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path

from ocp.errors import InputError


def _swap(staged: dict[Path, Path]) -> None:
    """Give each file its name. If one fails, as one open in Excel does, put the old back."""
    done: list[tuple[Path, Path | None]] = []
    try:
        for temporary, path in staged.items():
            old = temporary.with_suffix(".old") if path.exists() else None
            if old:
                try:
                    os.link(path, old)
                except OSError:  # a disk without hard links
                    shutil.copy2(path, old)
            done.append((path, old))
            temporary.replace(path)
    except OSError as error:
        for path, old in done:
            with contextlib.suppress(OSError):
                if old:
                    old.replace(path)
                else:
                    path.unlink()
        reason = f"{error.strerror} ({path.name} may be open in another program)"
        raise OSError(error.errno, reason) from None
    finally:
        for temporary in staged:
            temporary.with_suffix(".old").unlink(missing_ok=True)


def write_files(
    folder: Path,
    files: Mapping[str, str | bytes],
    stale: Iterable[str] = (),
    inputs: Iterable[object] = (),
) -> None:
    """Write `files` into `folder`, then remove the `stale` names that are not among them.

    Every file is complete on disk before the first takes its name, so a full disk or an
    interruption leaves earlier results whole. No path among `inputs` is ever overwritten.
    """
    read = {path.resolve() for path in inputs if isinstance(path, Path)}
    if clash := next((name for name in files if (folder / name).resolve() in read), None):
        raise InputError(
            f"{folder / clash}: a result would overwrite this input\n"
            "    choose another folder with --out"
        )
    staged = {folder / f".{name}.{os.getpid()}.tmp": folder / name for name in files}
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            for path in staged.values():
                if path.is_dir():
                    raise OSError(0, f"{path.name} is a folder")
            for temporary, content in zip(staged, files.values(), strict=True):
                temporary.write_bytes(content.encode() if isinstance(content, str) else content)
            _swap(staged)
        finally:
            for temporary in staged:
                temporary.unlink(missing_ok=True)
        for name in set(stale) - set(files):
            if (folder / name).resolve() not in read:
                (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise InputError(
            f"{folder}: cannot write there: {error.strerror}\n"
            "    make room, or choose another place"
        ) from None
