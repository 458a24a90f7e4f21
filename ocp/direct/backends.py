"""The back ends by name."""

from __future__ import annotations

from ocp.direct.refinement import Collocation
from ocp.errors import InputError, suggest
from ocp.model.system import System

BACKENDS = ("casadi",)


def collocation_for(backend: str, system: System) -> Collocation:
    if backend not in BACKENDS:
        raise InputError(f"unknown back end '{backend}'\n    {suggest(backend, BACKENDS)}")
    return Collocation()
