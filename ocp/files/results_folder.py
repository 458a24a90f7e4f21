"""A folder of results, with a record of what each command wrote there.

The record has each file's checksum. A file that it does not list, or that has changed since, is
the user's: it is never removed, and is moved aside if a result needs its name.
"""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import json
import os
from collections.abc import Collection, Iterator, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path

from ocp.files.text import is_input
from ocp.files.writing import encoded, staged, write_file

RECORD = ".ocp-record.json"
REPLACED = "replaced"  # the folder that takes the user's files whose names are needed
SOLUTION = "solution.csv"  # several commands write it


@dataclass(frozen=True)
class _Entry:
    command: str
    sha256: str
    of_solution: bool  # whether it is untrue once any command replaces SOLUTION


@dataclass
class Outcome:
    """Each of the `errors` names a result that is not under its own name, and says where it is."""

    saved: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)


def _read_record(folder: Path) -> dict[str, _Entry]:
    """Only of the files that lie in the folder. A damaged record lists nothing."""
    try:
        listed = json.loads((folder / RECORD).read_bytes())
        present = set(os.listdir(folder))
        return {name: _Entry(**entry) for name, entry in listed.items() if name in present}
    except (OSError, ValueError, TypeError, AttributeError):
        return {}


def _checksum(path: Path) -> str | None:
    """None for a link or a folder, since no command writes those, and for an unreadable file."""
    with contextlib.suppress(OSError):
        if path.is_file() and not path.is_symlink():
            with path.open("rb") as file:
                return hashlib.file_digest(file, "sha256").hexdigest()
    return None


def _numbered(path: Path, tag: str = "") -> Iterator[Path]:
    """With the tag .new, plan.csv gives plan.new.csv, plan.new.2.csv and so on."""
    yield path.with_stem(path.stem + tag)
    for number in itertools.count(2):
        yield path.with_stem(f"{path.stem}{tag}.{number}")


def _first_free(paths: Iterator[Path]) -> Path:
    return next(path for path in paths if not os.path.lexists(path))


class ResultsFolder:
    """Saves one run of `command`. Each file stands alone, so that one failure costs no other."""

    def __init__(self, folder: Path, command: str) -> None:
        self._folder = folder
        self._command = command
        self._record = _read_record(folder)
        self._outcome = Outcome()

    def save(self, files: Mapping[str, str | bytes], of_solution: Collection[str] = ()) -> Outcome:
        """Write `files`, and remove the recorded ones that they make untrue.

        All are complete on disk before an earlier file is touched. `of_solution` names those that
        tell of the policy in solution.csv.
        """
        before = dict(self._record)
        ready = []
        with contextlib.ExitStack() as stack:
            for name, content in files.items():
                data = encoded(name, content)
                entry = _Entry(self._command, hashlib.sha256(data).hexdigest(), name in of_solution)
                path = self._folder / name
                try:
                    self._folder.mkdir(parents=True, exist_ok=True)
                    ready.append((stack.enter_context(staged(path, data)), path, entry))
                except OSError as error:
                    self._lost(path, error)
            if files and not ready:
                return self._outcome
            # This comes first because, where case does not count, a stale name may be a new one.
            self._remove_stale(files)
            for temporary, path, entry in ready:
                try:
                    self._place(temporary, path, entry)
                except OSError as error:
                    self._lost(path, error)
        if self._record != before:
            self._write_record()
        return self._outcome

    def _remove_stale(self, names: Collection[str]) -> None:
        for name, entry in list(self._record.items()):
            stale = entry.command == self._command or (entry.of_solution and SOLUTION in names)
            path = self._folder / name
            if not stale or name in names:
                continue
            if is_input(path):
                self._outcome.warnings.append(
                    f"{path} is from an earlier run. It stays, since it is an input of this one."
                )
                continue
            try:
                if _checksum(path) == entry.sha256:
                    path.unlink()
                else:
                    self._outcome.warnings.append(
                        f"{path} is from an earlier run. It stays, since it was changed."
                    )
                del self._record[name]
            except OSError as error:
                self._outcome.warnings.append(
                    f"{path} is from an earlier run, and cannot be removed: {error.strerror}."
                )

    def _place(self, temporary: Path, path: Path, entry: _Entry) -> None:
        if obstacle := self._replace(temporary, path, entry):
            spare = _first_free(_numbered(path, ".new"))
            temporary.replace(spare)
            reason, fix = obstacle
            self._outcome.errors.append(
                f"{path}: {reason}. The new result is in {spare.name}\n    {fix}"
            )
            path = spare
        self._record[path.name] = entry
        self._outcome.saved.append(path.name)

    def _replace(self, temporary: Path, path: Path, entry: _Entry) -> tuple[str, str] | None:
        """If the name cannot be taken: why, and a fix."""
        if is_input(path):
            return "a result would overwrite this input", "choose another folder with --out"
        if path.is_dir():
            return "a folder has this name", "rename it, or choose another folder with --out"
        earlier = self._record.get(path.name, entry)
        try:
            if os.path.lexists(path) and _checksum(path) not in (earlier.sha256, entry.sha256):
                self._move_aside(path)
            temporary.replace(path)
        except OSError as error:
            fix = "if it is open in another program, close it before the next run"
            return f"cannot replace it ({error.strerror})", fix
        return None

    def _move_aside(self, path: Path) -> None:
        aside = self._folder / REPLACED
        aside.mkdir(exist_ok=True)
        try:
            kept = path.rename(_first_free(_numbered(aside / path.name)))
        except OSError:
            with contextlib.suppress(OSError):
                aside.rmdir()  # if it is empty
            raise
        self._outcome.warnings.append(
            f"{path} was changed, or ocp has no record of writing it. It is kept as {kept}."
        )

    def _lost(self, path: Path, error: OSError) -> None:
        earlier = ". The file there is from an earlier run" if os.path.lexists(path) else ""
        self._outcome.errors.append(
            f"{path}: cannot write it ({error.strerror}){earlier}\n"
            "    make room, or choose another folder with --out"
        )

    def _write_record(self) -> None:
        listed = {name: asdict(entry) for name, entry in sorted(self._record.items())}
        try:
            write_file(self._folder / RECORD, json.dumps(listed, indent=1).encode())
        except OSError as error:
            self._outcome.warnings.append(
                f"{self._folder / RECORD} cannot be written: {error.strerror}. "
                "The next run will take these results for your own files."
            )
