import tomllib

import numpy as np
import pytest
from models import SIR, bundled, paper, sir, variant
from pytest import approx

import ocp

EPIDEMIC = {"infected": ["I"], "new_infections": {"I": "infections"}}


def model(parameters, states, dynamics, infected, new):
    tables = {"parameters": parameters, "states": states, "dynamics": dynamics}
    return variant(
        {"time": {"end": 50}}, epidemic={"infected": infected, "new_infections": new}, **tables
    )


def test_ghana():
    found = ocp.r0(paper("ghana").with_values({"k_v": 1}))
    assert found.r0 == approx(1.157333, abs=1e-6)
    assert found.contributions == approx(
        {"E": 0.216860, "I": 0.417739, "Q": 0.111192, "M": 0.411542}, abs=1e-6
    )
    assert (found.disease_free["S"], found.disease_free["V"]) == approx((6479.3776, 70978.854))
    assert "not an equilibrium" in found.warnings[0]


def test_benin():
    found = ocp.r0(paper("benin"), "alpha")
    assert (found.r0, found.critical) == approx((2.435038, 0.589329), abs=1e-6)
    truth = {"beta": 1, "gamma_2": -0.502157, "eps_2": 0.500927, "p": -0.491507}
    assert {name: found.elasticities[name] for name in truth} == approx(truth, abs=1e-6)
    free, endemic = ocp.equilibria(paper("benin")).equilibria
    assert (free.kind, free.stable, endemic.kind, endemic.stable) == (
        "disease_free",
        False,
        "endemic",
        True,
    )
    state = {"S": 60493.49, "E": 6515.733, "I": 8223.185, "J": 9644.472, "R": 62427.07}
    assert endemic.state.pop("D") is None
    assert endemic.state == approx(state, rel=1e-6)


def test_benin_on_day_200():
    def final(solution):
        return [solution[name][-1] for name in "IJD"]

    assert final(ocp.simulate(paper("benin"))) == approx([505778, 549151, 117516], abs=1)
    assert ocp.simulate(paper("benin").with_values({"alpha": 1, "eta": 1}))["D"][-1] == approx(
        448.7, abs=0.05
    )
    data = tomllib.loads(bundled("benin").read_text("utf-8"))
    light = variant(data, definitions={"effort": "(500*alpha^2 + 100*eta^2) / 2"})
    for controls, truth in (
        (["alpha"], [143, 181, 453]),
        (["eta"], [14, 10, 479]),
        (["alpha", "eta"], [13, 9, 453]),
    ):
        assert final(ocp.optimize(light.using(controls))) == approx(truth, abs=1)


def test_senegal():
    problem = paper("senegal").with_values({"u1": 0.4, "u2": 0.0701})
    found = ocp.r0(problem, "epsilon")
    assert (found.r0, found.critical) == approx((4.525893, 0.955900), abs=1e-6)
    assert ocp.r0(problem.with_values({"u1": 0})).r0 == approx(22.61715, rel=1e-6)
    assert ocp.r0(problem.with_values({"epsilon": 0.99}), "u1").critical == approx(
        0.00129721, rel=1e-5
    )
    assert ocp.r0(problem, "u1").critical is None


def test_kenya():
    found = ocp.r0(paper("kenya").with_values({"gamma": 0.5, "beta_1": 0.01}))
    truth = {
        "Lambda": 1,
        "r": -0.999679,
        "delta": -8.237e-6,
        "sigma": 7.82e-5,
        "mu": -1.0003,
        "gamma": -7.82e-5,
    }
    assert found.r0 == approx(0.0650021, rel=1e-6)
    assert {name: found.elasticities[name] for name in truth} == approx(truth, rel=3e-4)
    assert ocp.r0(paper("kenya").with_values({"gamma": 0.5})).elasticities["beta"] == approx(1)


def test_morocco():
    data, everyone = tomllib.loads(bundled("morocco").read_text("utf-8")), 36910589

    def at(*states):
        return ocp.r0(
            variant(
                data,
                definitions={"N": everyone},
                epidemic={"disease_free": dict.fromkeys(states, everyone)},
            )
        )

    assert [ocp.r0(paper("morocco")).r0, at("V").r0, at("S", "V").r0] == approx(
        [0.1536999, 4.728741, 4.882441], rel=1e-6
    )
    truth = {"beta_1": 0.027020, "beta_2": 0.004461, "beta_3": 0.578225, "beta_4": 0.390295}
    truth |= {"gamma_1": -0.351405, "theta": -0.605245, "gamma_2": -0.042985}
    assert {name: at("S", "V").elasticities[name] for name in truth} == approx(truth, abs=1e-6)


def test_two_hosts_with_logistic_mosquitoes():
    parameters = {"a": 0.3, "r": 0.1, "g": 0.1, "K": 5000, "b": 0.5, "H": 1000}
    dynamics = {
        "h": "a*m*(H - h)/H - r*h",
        "m": "a*M*h/H - g*m",
        "M": "b*(M + m)*(1 - (M + m)/K) - g*M - a*M*h/H",
    }
    problem = model(
        parameters,
        {"h": 1, "m": 0, "M": 2},
        dynamics,
        ["h", "m"],
        {"h": "a*m*(H - h)/H", "m": "a*M*h/H"},
    )
    found = ocp.r0(problem)
    assert found.disease_free["M"] == approx(4000) and found.r0 == approx(np.sqrt(0.09 * 4 / 0.01))
    assert [found.elasticities[name] for name in "aKb"] == approx([1, 0.5, 0.125])
    assert sum(found.contributions.values()) == approx(found.r0)


def test_two_strains_exclude_each_other():
    dynamics = {"S": "-S*(3*A + 2*B) + A + B", "A": "3*S*A - A", "B": "2*S*B - B"}
    problem = model(
        {}, {"S": 0.8, "A": 0.1, "B": 0.1}, dynamics, ["A", "B"], {"A": "3*S*A", "B": "2*S*B"}
    )
    assert ocp.r0(problem).contributions == approx({"A": 3, "B": 0}, abs=1e-9)  # S = 1, as below
    found = ocp.equilibria(problem).equilibria
    assert [e.state["S"] for e in found] == approx([1, 1 / 2, 1 / 3])
    assert [e.stable for e in found] == [False, False, True] and len(found[0].eigenvalues) == 2


def test_a_backward_bifurcation_has_two_endemic_equilibria():
    new = "(0.5 + 6*I)*I*(1 - I)"
    found = ocp.equilibria(
        model({}, {"I": 0.01}, {"I": f"{new} - I"}, ["I"], {"I": new})
    ).equilibria
    assert [e.state["I"] for e in found] == approx([0, *sorted(np.roots([-6, 5.5, -0.5]))])
    assert [e.stable for e in found] == [True, False, True]


def test_elasticities_follow_where_the_healthy_end_up():
    dynamics = {"S": "-(a + b)*S", "V": "a*S - V*I", "R": "b*S + I", "I": "V*I - I"}
    found = ocp.r0(
        model({"a": 1, "b": 3}, {"S": 8, "V": 0, "R": 0, "I": 1}, dynamics, ["I"], {"I": "V*I"})
    )
    assert (found.r0, found.elasticities["a"]) == approx((2, 0.75)) and "several" in found.warnings[
        0
    ]


def test_the_effective_number_is_beta_s_over_gamma_n():
    from ocp.analysis.epidemic.next_generation import effective

    problem = sir(definitions={"infections": "(1 - u)*beta*S*I/(S + I + R)"}, epidemic=EPIDEMIC)
    solution = ocp.optimize(problem)
    assert effective(solution) == approx((1 - solution["u"]) * 0.4 / 0.15 * solution["S"] / 1e6)


@pytest.mark.parametrize("analysis", [ocp.r0, ocp.equilibria, ocp.sensitivity])
def test_a_missing_epidemic_table(analysis):
    with pytest.raises(ocp.InputError, match=r"\[epidemic\]"):
        analysis(variant(SIR))


def test_it_asks_for_a_state_when_none_settles():
    problem = model({}, {"S": 1, "I": 1}, {"S": "1 - S*I", "I": "S*I - I"}, ["I"], {"I": "S*I"})
    with pytest.raises(ocp.InputError, match="disease_free"):
        ocp.r0(problem)


def test_a_reservoir_left_out_of_infected_gets_a_warning():
    dynamics = {"S": "1 - S - S*B", "I": "S*B - I", "B": "3*I - B"}
    states = {"S": 1, "I": 0.1, "B": 0}
    assert "B causes" in ocp.r0(model({}, states, dynamics, ["I"], {"I": "S*B"})).warnings[0]
    assert ocp.r0(model({}, states, dynamics, ["I", "B"], {"I": "S*B"})).r0 == approx(3)
