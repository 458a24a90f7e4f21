import json
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import settings

from ocp.analysis.economics import continuation
from ocp.cli.main import main

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _own_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp().parent / "cache"))
        yield


def _no_constants(name):
    raise AssertionError(f"{name} in JSON")


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*words):
        code = main([str(word) for word in words])
        out, err = capsys.readouterr()
        data = json.loads(out, parse_constant=_no_constants) if "--json" in words else None
        return SimpleNamespace(code=code, out=out, err=err, data=data)

    return run


@pytest.fixture
def ignoring_float_errors():
    """For tests that call below the public functions, which do this themselves."""
    with np.errstate(all="ignore"):
        yield


@pytest.fixture
def coarse_frontier(monkeypatch):
    """For tests that do not read this curve, where most of the solves would only smooth it."""
    monkeypatch.setattr(continuation, "ACCURACY", 0.05)
