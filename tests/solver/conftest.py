"""Skips the tests that tests/pending.txt lists, by id or by the start of an id."""

from pathlib import Path

import pytest

PENDING = tuple((Path(__file__).parent.parent / "pending.txt").read_text().splitlines())


def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.startswith(PENDING):
            item.add_marker(pytest.mark.skip("listed in tests/pending.txt"))
