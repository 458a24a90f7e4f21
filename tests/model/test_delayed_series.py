from pathlib import Path

import numpy as np
import pytest
from pytest import approx

import ocp

DAYS = [-30, -5, 0, 10, 40]
COVER = [0, 0.6, 0.2, 0.5, 0.1]
MODEL = """
[time]
end = 40
{time}
[parameters]
cover = {{ file = "cover.csv", column = "cover"{keys} }}
tau = {tau}
[states]
A = 0
[definitions]
given = "100*cover"
ramp = "t*cover"
earlier = "given(t - 3)"
[{table}]
A = "{rate}"
{more}
"""


@pytest.fixture(autouse=True)
def series(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rows = "".join(f"{day},{value}\n" for day, value in zip(DAYS, COVER, strict=True))
    Path("cover.csv").write_text("day,cover\n" + rows)


def problem(rate="given(t - tau)", tau=7, more="", keys="", time="", table="dynamics"):
    text = MODEL.format(rate=rate, tau=tau, more=more, keys=keys, time=time, table=table)
    Path("m.toml").write_text(text)
    return ocp.load("m.toml")


def given(t):
    return 100 * np.interp(t, DAYS, COVER)


def integral(function, end=40):
    middles = (np.arange(100_000) + 0.5) * end / 100_000
    return function(middles).mean() * end


def total(tau, end=40):
    return integral(lambda t: given(t - tau), end)


@pytest.mark.parametrize("rate", ["given(t - 7)", "100*cover(t - tau)", "earlier(t - 4)"])
def test_a_series_is_delayed_by_itself_or_within_a_definition(rate):
    assert ocp.simulate(problem(rate))["A"][-1] == approx(1462.533, rel=1e-6)


def test_the_time_is_delayed_with_it():
    truth = integral(lambda t: (t - 7) * given(t - 7) / 100)
    assert ocp.simulate(problem("ramp(t - 7)"))["A"][-1] == approx(truth)


def test_steps_and_discrete_time():
    stepped = problem(keys=', interpolation = "previous"')
    assert ocp.simulate(stepped)["A"][-1] == approx(5 * 60 + 10 * 20 + 23 * 50)
    discrete = problem("A + given(t - tau)", time="step = 1", table="updates")
    assert ocp.simulate(discrete)["A"][-1] == approx(given(np.arange(40) - 7).sum())


def test_a_delay_that_reaches_before_the_first_row_gets_a_warning():
    straight = ', interpolation = "linear"'
    assert not problem(keys=straight).warnings
    assert "before its first row" in problem(tau=35, keys=straight).warnings[0]


@pytest.mark.parametrize("method", ["direct", "indirect"])
def test_a_control_follows_it(method):
    more = '[controls]\nu = {}\n[objective]\nrunning = "u^2/2"\nterminal = "-A"'
    found = ocp.optimize(problem("u*cover(t - tau)", more=more), method=method)
    assert found.objective == approx(-integral(lambda t: (given(t - 7) / 100) ** 2) / 2, rel=1e-5)


@pytest.mark.parametrize("method", ["direct", "indirect"])
def test_the_delay_is_decided(method):
    more = '[objective]\nterminal = "(tau - 3)^2*4 - A"'
    found = ocp.optimize(problem(tau="{ min = 1, max = 9 }", more=more), method=method)
    taus = np.linspace(1, 9, 801)
    values = [4 * (tau - 3) ** 2 - total(tau) for tau in taus]
    assert found.objective == approx(min(values), rel=1e-6)
    assert found.decisions["tau"] == approx(taus[np.argmin(values)], abs=0.02)


def test_the_delay_is_estimated():
    rows = "".join(f"{t},{total(5, t)}\n" for t in range(4, 41, 4))
    Path("data.csv").write_text("t,A\n" + rows)
    more = '[fit]\nestimate = { tau = { min = 1, max = 9 } }\nobserve = { A = "A" }'
    assert ocp.fit(problem(more=more), "data.csv").estimates["tau"] == approx(5, rel=1e-4)


def test_the_delay_is_uncertain():
    more = """[controls]\nu = {}\n[objective]\nrunning = "u^2"\nterminal = "A"
[uncertainty]\ntau = { uniform = [2, 9] }"""
    uncertain = problem(more=more)
    found = ocp.uncertainty(uncertain, samples=4)
    mean = found.to_dict()["strategies"][0]["objective"]["mean"]
    assert mean == approx(np.mean([total(tau) for tau in found.inputs[:, 0]]), rel=1e-5)
    with pytest.raises(ocp.InputError, match="uncertain delay of the series cover"):
        ocp.uncertainty(uncertain, samples=4, robust="mean")


def test_a_delay_that_moves_no_break_is_still_varied():
    Path("cover.csv").write_text("day,cover\n-100,0\n100,2\n")
    found = ocp.sensitivity(problem(), "A", samples=6)
    assert found.values == approx(4800 - 40 * found.inputs[:, 0])


def test_a_delay_that_the_model_lacks_is_refused_in_an_output():
    with pytest.raises(ocp.InputError, match="a delay that the model lacks"):
        ocp.sensitivity(problem(), "cover(t - 1)", samples=6)
