import pytest

from ocp.analysis.economics import continuation


@pytest.fixture
def coarse_frontier(monkeypatch):
    """For tests of a report's layout, where most of the solves would only smooth this curve."""
    monkeypatch.setattr(continuation, "ACCURACY", 0.05)
