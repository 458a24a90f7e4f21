"""Generated C for a CasADi function that has been in use long enough to repay compiling it.

It does the interpreter's operations in the same order, so no result depends on whether it runs.
A thread compiles while the work goes on. Libraries are kept in the user's cache folder. Each one's
name has the hash of its source, and a checksum that is tested before it is loaded.
"""

from __future__ import annotations

import contextlib
import ctypes
import hashlib
import logging
import math
import os
import platform
import shlex
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Sequence
from pathlib import Path

import casadi as ca
import numpy as np

from ocp.numerics.arrays import Array

log = logging.getLogger("ocp")

# -Og compiles in half the time of -O1, and these straight lists of operations run as fast.
_FLAGS = ("-Og", "-ffp-contract=off", "-fno-builtin-pow", "-shared", "-fPIC")
_SECONDS = (0.06, 1.5e-4)  # to compile: a fixed part, and a part for each operation
# Shares of that time: when to look in the cache, and when to compile.
_LOOKUP = 0.1
_DUE = 0.5
_LARGEST = 10_000  # operations; a process that ends waits for its compilation
_BUSY = threading.Lock()  # one compilation at a time
_KEPT = 500  # libraries

_HEAD = "#define CASADI_SYMBOL_EXPORT static\n"  # the C library has a `step` of its own
_LOOP = """
void by_row(long long count, const double **at, const long long *strides) {{
  static casadi_int none[1];
  casadi_real work[{work} + 1];
  const casadi_real *arg[{inputs} + 1];
  casadi_real *res[{outputs} + 1];
  for (long long row = 0; row < count; row++) {{
    for (int i = 0; i < {inputs}; i++) arg[i] = at[i] + row * strides[i];
    for (int i = 0; i < {outputs}; i++)
      res[i] = (casadi_real *) at[{inputs} + i] + row * strides[{inputs} + i];
    {name}(arg, res, none, work, 0);
  }}
}}
"""


def _address(array: Array) -> int:
    """In half the time of `array.ctypes.data`, where the array can lend its buffer."""
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array.data))
    return int(array.ctypes.data)


class Library:
    """The function at each row of contiguous arrays, in order. A 1-D argument is shared."""

    def __init__(self, file: Path, sizes: Sequence[int]) -> None:
        self._by_row = ctypes.CDLL(str(file)).by_row
        self._sizes = sizes
        self._by_row.restype = None
        self._pointers = ctypes.c_void_p * len(sizes)
        self._strides = ctypes.c_int64 * len(sizes)

    def __call__(self, inputs: list[Array], results: list[Array]) -> None:
        arrays = inputs + results
        self._by_row(
            ctypes.c_int64(len(results[0])),
            self._pointers(*[_address(array) for array in arrays]),
            self._strides(*[n * (a.ndim > 1) for a, n in zip(arrays, self._sizes, strict=True)]),
        )


def _compiler() -> list[str]:
    """`CC` if it is set. Elsewhere than on Linux, `cc` may only be a prompt to install one."""
    words = shlex.split(os.environ.get("CC", "cc" if sys.platform == "linux" else ""))
    if not (words and os.name == "posix" and shutil.which(words[0])):
        raise FileNotFoundError("there is no C compiler")
    return words


def _cache() -> Path:
    """What lies in it gets executed, so it must be the user's alone."""
    given = Path(os.environ.get("XDG_CACHE_HOME", ""))
    folder = (given if given.is_absolute() else Path.home() / ".cache") / "ocp"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if (status := folder.stat()).st_uid != os.getuid() or status.st_mode & 0o022:
        raise PermissionError(f"others can write to {folder}")
    return folder


def _cost(function: ca.Function) -> float:
    """The seconds that compiling it would take. Infinite if it is not to be compiled."""
    if not function.is_a("SXFunction") or (count := function.n_instructions()) > _LARGEST:
        return math.inf
    return _SECONDS[0] + _SECONDS[1] * int(count)


def _source(function: ca.Function) -> str:
    generator = ca.CodeGenerator("generated")
    generator.add(function)
    sizes = {"work": function.sz_w(), "inputs": function.n_in(), "outputs": function.n_out()}
    return _HEAD + str(generator.dump()) + _LOOP.format(name=function.name(), **sizes)


def _sealed(stem: Path, content: bytes) -> Path:
    """The name of a library with this `content`. `stem` ends in the hash of its source."""
    checksum = hashlib.sha256(stem.name.encode() + content).hexdigest()[:32]
    return stem.with_name(f"{stem.name}-{checksum}.so")


def _intact(stem: Path) -> Path | None:
    """Loading a damaged library can crash the process. It is removed, and so gets built again."""
    for file in list(stem.parent.glob(f"{stem.name}-*.so")):
        with contextlib.suppress(OSError):
            if file == _sealed(stem, file.read_bytes()):
                return file
        file.unlink(missing_ok=True)
    return None


def _compile(command: list[str], source: str, stem: Path) -> None:
    with tempfile.TemporaryDirectory(dir=stem.parent) as folder:
        text = Path(folder, "generated.c")
        built = Path(folder, f"{stem.name}.so")
        text.write_text(source)
        line = [*command, str(text), "-o", str(built), "-lm"]
        subprocess.run(line, stdin=subprocess.DEVNULL, capture_output=True, check=True, timeout=60)
        built.replace(_sealed(stem, built.read_bytes()))
    for old in sorted(stem.parent.glob("*.so"), key=os.path.getmtime)[:-_KEPT]:
        old.unlink(missing_ok=True)


def _in_background(command: list[str], source: str, stem: Path) -> None:
    try:
        _compile(command, source, stem)
    except (OSError, subprocess.SubprocessError) as error:
        log.debug("compiling failed: %s", error)
    finally:
        _BUSY.release()


class Compilation:
    """Counts the time that a function is interpreted, and gets its `library` when that pays."""

    def __init__(self, function: ca.Function, sizes: Sequence[int]) -> None:
        self.library: Library | None = None
        self._sizes = sizes
        self._spent = 0.0
        self._cost = _cost(function)
        self._job: tuple[list[str], str, Path] | None = None
        self._thread: threading.Thread | None = None

    def spend(
        self, function: ca.Function, seconds: float, inputs: list[Array], results: list[Array]
    ) -> None:
        """A library is taken only if it repeats the interpreter's `results`, bit for bit."""
        self._spent += seconds
        if self._spent < _LOOKUP * self._cost:
            return
        try:
            if file := self._file(function):
                library = Library(file, self._sizes)
                again = [*map(np.empty_like, results)]
                library(inputs, again)
                same = (np.array_equal(*pair, True) for pair in zip(again, results, strict=True))
                self.library = library if all(same) else None
                self._cost = math.inf
        except (OSError, RuntimeError, ValueError) as error:
            log.debug("%s stays interpreted: %s", function.name(), error)
            self._cost = math.inf

    def _file(self, function: ca.Function) -> Path | None:
        """The library's, once there is no more to wait for."""
        if not self._job:
            command = [*_compiler(), *_FLAGS]
            source = _source(function)
            key = repr((command, platform.machine(), source))
            stem = _cache() / hashlib.sha256(key.encode()).hexdigest()[:32]
            self._job = command, source, stem
            return _intact(stem)
        if self._thread:
            if self._thread.is_alive():
                return None
            if file := _intact(self._job[2]):
                return file
            raise FileNotFoundError("the compiler left no library")
        if self._spent > _DUE * self._cost and _BUSY.acquire(blocking=False):
            self._thread = threading.Thread(target=_in_background, args=self._job)
            self._thread.start()
        return None
