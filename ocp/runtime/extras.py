"""Optional libraries, and the line that installs each."""

from __future__ import annotations

import importlib
from typing import Any

from ocp.errors import InputError

_EXTRAS = {"libsbml": "sbml", "distributed": "dask"}


def require(module: str) -> Any:
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"this needs {package}, which is not installed. In the folder of ocp's source, run\n"
            f'    pip install ".[{_EXTRAS.get(package, package)}]"'
        ) from None


def installed(module: str) -> bool:
    try:
        require(module)
    except InputError:
        return False
    return True
