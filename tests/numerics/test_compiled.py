"""Generated C gives the interpreter's numbers, and nothing needs it."""

import os
import shutil
import sys

import casadi as ca
import numpy as np
import pytest
from models import paper

import ocp
from ocp.numerics import compiled
from ocp.numerics.evaluation import _signature, at_points, recurrence, sx_function

pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or not shutil.which("cc"), reason="needs a C compiler"
)
POINTS = np.random.default_rng(0).normal(size=(300, 2))


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """An empty one. Every function is due for compiling at its first use."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.delenv("CC", raising=False)
    monkeypatch.setattr(compiled, "_SECONDS", (1e-9, 0))
    return tmp_path / "ocp"


def function(rate=0.3):
    x, p = ca.SX.sym("x", 2), ca.SX.sym("p")
    a, b = ca.vertsplit(x)
    terms = ca.vertcat(ca.exp(-rate * a**2) * p + b / 7, ca.if_else(a > b, ca.sin(a), b**2 / 3))
    return sx_function("step", [x, p], [terms, ca.log(a) * b**rate])


def is_compiled_by_use(f):
    with compiled._BUSY:  # an earlier test's compilation has ended
        compilation = _signature(f).compilation
    for _ in range(3):
        at_points(f, POINTS, np.ones(1))
        if compilation._thread:
            compilation._thread.join()
    return compilation.library is not None


def test_the_library_repeats_the_interpreter_bit_for_bit(cache):
    def results(f):
        return [*at_points(f, 2 * POINTS, np.ones(1)), *recurrence(f, POINTS[0], POINTS[:, :1])]

    truth, f = results(function()), function()
    assert is_compiled_by_use(f) and len(list(cache.iterdir())) == 1
    for found, wanted in zip(results(f), truth, strict=True):
        np.testing.assert_array_equal(found, wanted)


def test_a_library_is_kept_for_the_same_function_alone(cache, monkeypatch):
    assert is_compiled_by_use(function())
    monkeypatch.setattr(compiled, "_DUE", np.inf)
    assert is_compiled_by_use(function()) and not is_compiled_by_use(function(0.4))


def test_a_library_with_other_results_is_not_used(cache):
    assert is_compiled_by_use(function())
    (first,) = cache.iterdir()
    other = function(0.4)
    wanted = compiled.Compilation(other, [2, 1, 2, 1])
    assert not wanted._file(other)
    shutil.copy(first, compiled._sealed(wanted._job[2], first.read_bytes()))
    assert not is_compiled_by_use(other)


@pytest.mark.parametrize(
    "damage",
    [
        lambda whole: b"",
        lambda whole: whole[:5000],
        lambda whole: whole[:4096] + bytes(4096) + whole[8192:],
    ],
    ids=["empty", "truncated", "zeroed"],
)
def test_a_damaged_library_is_built_again(cache, damage):
    assert is_compiled_by_use(function())
    (file,) = cache.iterdir()
    whole = file.read_bytes()
    file.unlink()  # this process has it mapped, so it must not change in place
    file.write_bytes(damage(whole))
    assert is_compiled_by_use(function())
    assert [len(rebuilt.read_bytes()) for rebuilt in cache.iterdir()] == [len(whole)]
    assert not file.exists() or file.read_bytes() == whole


@pytest.mark.parametrize("compiler", ["", "false", "no-such-compiler", "'unclosed"])
def test_without_a_working_compiler_the_interpreter_goes_on(compiler, monkeypatch, capfd):
    monkeypatch.setenv("CC", compiler)
    assert not is_compiled_by_use(function()) and capfd.readouterr() == ("", "")


def test_a_cache_that_others_can_write_to_is_not_used(cache):
    cache.mkdir()
    os.chmod(cache, 0o777)
    assert not is_compiled_by_use(function()) and not list(cache.iterdir())


def test_an_answer_is_the_same_with_and_without(monkeypatch):
    problem = paper("flu")
    for _ in range(3):
        with_c = ocp.optimize(problem)
        with compiled._BUSY:
            pass
    monkeypatch.setenv("CC", "")
    without = ocp.optimize(paper("flu"))
    assert with_c.objective == without.objective
    np.testing.assert_array_equal(with_c.path.x, without.path.x)
