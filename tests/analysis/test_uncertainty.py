import math
from pathlib import Path

import numpy as np
import pytest
import tomlkit
from models import REGULATOR, ROOT, bundled, merged, sir, variant
from pytest import approx
from scipy import optimize, stats

import ocp
from ocp.analysis.briefing import Request, prepare_briefing
from ocp.analysis.economics import strategies
from ocp.analysis.economics.information import Learning, evppi, sets_of
from ocp.analysis.economics.plans import Plans
from ocp.analysis.uncertainty.input_samples import InputSampler
from ocp.solver.options import Options

# Treating costs 1 and averts a, which is normal with mean 2 and sd 1.
TREAT = {
    "time": {"end": 1},
    "parameters": {"a": 2},
    "states": {"x": 0},
    "controls": {"u": {"min": 0, "max": 1}},
    "dynamics": {"x": "a*u"},
    "objective": {"running": "(u - 2)^2"},
    "economics": {"cost": "u", "burden": "9 - a*u"},
    "constraints": {"final": ["x <= 3"]},
    "uncertainty": {"a": {"normal": {"mean": 2, "sd": 1}}},
}
# The best constant u for one value of a is a; for many, their mean.
AIM = {
    "parameters": {"a": 0},
    "objective": {"running": "1 + (u - a)^2"},
    "uncertainty": {"a": {"uniform": [0, 2]}},
}
# Either control can stand in for the other, and the best is u + v = 1/2.
SUBSTITUTES = {
    "controls": {"v": {"min": 0, "max": 1}},
    "dynamics": {"x": "a*(u + v)"},
    "objective": {"running": "u + v + (1 - u - v)^2"},
    "economics": {"cost": "u + v", "burden": "(1 - a*(u + v)/2)^2"},
}


def test_means_curves_and_the_value_of_information_match_the_closed_form():
    summary = ocp.uncertainty(variant(TREAT), samples=2000, wtp=[0.25, 0.5, 1]).to_dict()
    treated, price = summary["strategies"][1], np.array(summary["wtp"])
    assert treated["effect"] == approx({"mean": 2, "low": 2 - 1.96, "high": 2 + 1.96}, abs=0.01)
    assert treated["icer"] == approx(0.5, rel=1e-3)
    assert treated["chance_of_breaking"]["x <= 3"] == approx(stats.norm.sf(1), abs=1e-3)
    z = 2 - 1 / price
    assert summary["ceac"]["u"] == approx(stats.norm.cdf(z), abs=1e-3)
    assert summary["evpi"] == approx(
        price * (stats.norm.pdf(z) - abs(z) * stats.norm.sf(abs(z))), abs=1e-3
    )
    assert (summary["frontier"][0], summary["frontier"][2]) == ("none", "u")


@pytest.mark.parametrize(
    ("given", "truth"),
    [
        ({"uniform": [1, 3]}, stats.uniform(1, 2)),
        ({"triangular": [0, 1, 4]}, stats.triang(0.25, 0, 4)),
        ({"lognormal": {"median": 2, "sigma": 0.3}}, stats.lognorm(0.3, scale=2)),
        ({"gamma": {"mean": 2, "sd": 0.5}}, stats.gamma(16, scale=0.125)),
        ({"beta": {"mean": 0.8, "sd": 0.1}}, stats.beta(12, 3)),
    ],
)
def test_each_distribution_has_one_sample_in_each_stratum(given, truth):
    values = InputSampler(variant(TREAT, uncertainty={"a": given})).sample(50, 0)[:, 0]
    assert sorted((50 * truth.cdf(values)).astype(int)) == list(range(50))


def test_an_impossible_distribution():
    with pytest.raises(ocp.InputError, match="sd\\^2 < mean"):
        variant(TREAT, uncertainty={"a": {"beta": {"mean": 0.9, "sd": 0.5}}})


def test_failed_samples_are_counted_and_listed():
    summary = ocp.uncertainty(
        variant(TREAT, dynamics={"x": "sqrt(a - 1)*u"}), samples=100
    ).to_dict()
    assert summary["failed"] == len(summary["failures"]) and summary["failed"] in (15, 16)
    assert all(f["inputs"]["a"] < 1 and "sqrt(a - 1)" in f["message"] for f in summary["failures"])


def test_strategies_with_the_same_results_do_not_split_their_chance():
    def curves(**tables):
        problem = variant(TREAT, **SUBSTITUTES, **tables)
        return ocp.uncertainty(problem, samples=50, wtp=1).to_dict()["ceac"]

    alone, together = curves(strategies={"u": ["u"]}), curves()
    assert max(alone["u"]) > 0.5
    assert together == alone | dict.fromkeys(["v", "u+v"], [0] * len(alone["u"]))


def test_a_report_samples_a_strategy_that_equals_the_tuned_policy_as_it_is():
    briefing = prepare_briefing(
        variant(TREAT, **SUBSTITUTES), Request(Options(), 1, 20, 0, None, None, Plans({}, []))
    )
    costs = {s["name"]: s["cost"]["mean"] for s in briefing.uncertainty.summary["strategies"]}
    assert briefing.name == "u" and costs == approx({"none": 0, "u": 0.5, "v": 0.5, "u+v": 0.5})


def test_what_is_off_follows_the_sample():
    problem = variant(TREAT, controls={"u": {"min": 0, "max": 1, "off": "a/10"}})
    assert ocp.uncertainty(problem, samples=50).to_dict()["strategies"][0]["cost"][
        "mean"
    ] == approx(0.2, abs=0.003)


def test_reoptimized_and_robust_policies():
    summary = ocp.uncertainty(
        variant(REGULATOR, **AIM), samples=40, reoptimize=True, robust="mean", scenarios=10
    ).to_dict()
    assert summary["reoptimized"]["objective"]["high"] == approx(1)
    assert summary["reoptimized"]["regret"]["mean"] == approx(4 / 3, abs=0.01)
    assert summary["robust"]["robust"]["objective"]["mean"] == approx(4 / 3, abs=0.01)
    assert summary["robust"]["mean_gain"] == approx(1, abs=0.02)


def test_cvar_and_path_constraints_in_every_scenario(tmp_path):
    (tmp_path / "a.csv").write_text("chain,a\n" + "".join(f"1,{a}\n" for a in (0, 0.1, 0.2, 4)))
    uncertain = {**AIM, "uncertainty": {"b": {"uniform": [0, 1]}}, "parameters": {"a": 0, "b": 0}}
    options = {"joint": tmp_path / "a.csv", "samples": 8, "scenarios": 4}
    worst = ocp.uncertainty(variant(REGULATOR, **uncertain), robust="cvar", level=0.75, **options)
    assert worst.to_dict()["robust"]["trained_objective"] == approx(5, rel=1e-5)
    capped = ocp.uncertainty(
        variant(REGULATOR, **uncertain, constraints={"path": ["x <= 1.5 + a"]}),
        robust="mean",
        **options,
    )
    assert capped.robust["u"] == approx(0.5, abs=1e-3)


def test_a_fit_hands_its_samples_on(cli):
    fitted = cli(
        "fit",
        bundled("flu"),
        ROOT / "problems/flu_synthetic.csv",
        "--samples",
        30,
        "--json",
        "--no-plots",
    ).data
    run = cli("uncertainty", fitted["file"], "--samples", 30, "--json")
    assert (
        run.data["inputs"] == ["gamma", "dose", "beta", "E"]
        and Path("results/fitted/cloud.png").exists()
    )
    beta = ocp.sensitivity(ocp.load(fitted["file"]), samples=30)
    column = beta.inputs[:, list(beta.prcc).index("beta")]
    assert np.percentile(column, [2.5, 97.5]) == approx(fitted["intervals"]["beta"], rel=0.01)


def worth_of_knowing(mean, sd):
    """For a normal gain, the mean of its positive part less the positive part of its mean."""
    return sd * stats.norm.pdf(mean / sd) - abs(mean) * stats.norm.sf(abs(mean) / sd)


def test_evppi_matches_the_closed_form_for_normal_inputs():
    normal = {"b": {"normal": {"mean": 1, "sd": 0.4}}, "idle": {"uniform": [0, 1]}}
    problem = variant(
        TREAT, parameters={"b": 1, "idle": 0}, economics={"cost": "b*u"}, uncertainty=normal
    )
    prices = [0.4, 0.75]

    def from_exact_outcomes(rows):
        inputs = dict(zip(("a", "b", "idle"), rows.T, strict=True))
        costs, effects = (np.outer(inputs[name], [0, 1]) for name in "ba")
        return evppi(Learning(inputs, sets_of(None, [*inputs])), costs, effects, prices)

    # The regression needs many samples to be this close, but few show that it is given the truth.
    simulated = ocp.uncertainty(problem, samples=500, wtp=prices)
    for name, exact in from_exact_outcomes(simulated.inputs).items():
        assert simulated.to_dict()["evppi"][name] == approx(exact, abs=1e-5)
    found = from_exact_outcomes(InputSampler(problem).sample(20_000, 0))
    for i, price in enumerate(prices):
        assert found["a"][i] == approx(worth_of_knowing(2 * price - 1, price), abs=3e-3)
        assert found["b"][i] == approx(worth_of_knowing(2 * price - 1, 0.4), abs=3e-3)
    assert found["idle"] == approx([0, 0], abs=1e-3)


@pytest.mark.parametrize("layout", ["long", "wide"])
def test_samples_made_elsewhere(cli, layout):
    """Treating gains a^2 at a cost of 1, which no straight line in a would show."""
    a = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    lines = ["cost_usual,effect_usual,cost_new,effect_new,a"] + [f"5,2,6,{2 + x**2},{x}" for x in a]
    if layout == "long":
        lines = ["sample,strategy,cost,QALYs,a"]
        lines += [f"{i},usual,5,2,{x}\n{i},new,6,{2 + x**2},{x}" for i, x in enumerate(a)]
    Path("psa.csv").write_text("\n".join(lines))
    found = cli("icer", "psa.csv", "--wtp", 1, "--json").data
    at = found["wtp"].index(1)
    assert found["ceac"]["new"][at] == approx(2 * stats.norm.sf(1), abs=1e-3)
    assert found["evpi"][at] == approx(2 * stats.norm.pdf(1), abs=2e-3)
    assert found["evppi"]["a"] == approx(found["evpi"], abs=1e-6)
    assert Path("results/psa/evppi.png").exists()


def test_a_risk_puts_the_policy_at_that_quantile():
    """x = a u must stay within 1, so u is 1 over a's quantile."""
    problem = variant(TREAT, constraints={"final": ["x <= 1"]})
    found = ocp.uncertainty(problem, risk=0.1, samples=2000, scenarios=4)
    chance = found.to_dict()["robust"]["robust"]["chance_of_breaking"]["x <= 1"]
    assert 0.06 < chance <= 0.1 and found.to_dict()["robust"]["confirmed"]
    assert stats.norm.sf(1 / found.robust["u"].mean() - 2) == approx(chance, abs=2e-3)


def test_a_model_with_no_objective_gets_a_forecast(cli):
    Path("p.toml").write_text(
        '[time]\nend = 1\n[parameters]\nk = 1\n[states]\nx = 1\n[dynamics]\nx = "k*x"\n'
        "[uncertainty]\nk = { uniform = [0, 2] }"
    )
    band = cli("uncertainty", "p.toml", "--json").data["forecast"]["states"]["x"]
    ends = [band[key][-1] for key in ("low", "median", "high")]
    assert np.log(ends) == approx([0.05, 1, 1.95], abs=0.05)
    assert "median is highest near" in ocp.report(ocp.load("p.toml"), samples=20)
    assert cli("uncertainty", "p.toml", "--robust").code == 2


def test_no_strategy_is_recommended_if_another_was_not_solved(cli, monkeypatch):
    solve = strategies.solve

    def failing_for_v(problem, *rest):
        if not problem.limits["v"].is_held:
            raise ocp.SolveError("no start led to a checked answer")
        return solve(problem, *rest)

    monkeypatch.setattr(strategies, "solve", failing_for_v)
    Path("p.toml").write_text(tomlkit.dumps(merged(TREAT, **SUBSTITUTES)))
    arguments = ("uncertainty", "p.toml", "--samples", 10, "--wtp", 1)
    found = cli(*arguments, "--json").data
    assert found["unsolved"] == ["v", "u+v"]
    assert found["best"] is None and not found["ceac"] and not any(found["frontier"])
    assert any("no strategy is recommended" in warning for warning in found["warnings"])
    assert "best choice" not in cli(*arguments).out


def test_a_sample_is_the_same_alone_and_among_others():
    """A sample far from the file's values needs other steps than the first run took."""
    spread = {"beta": {"uniform": [0.2, 4]}, "I": {"uniform": [10, 900]}}
    problem = sir(uncertainty=spread)
    found = ocp.uncertainty(problem, samples=8)
    for row, totals in zip(found.inputs, found.simulated.totals, strict=True):
        sample = problem.with_values(dict(zip(spread, row, strict=True)))
        assert totals[0, 0] == approx(ocp.simulate(sample).objective, rel=1e-4)


def test_an_uncertain_history_and_delay_reach_each_sample():
    """Up to its delay d, x' = x(t - d) has x = 1 + h t; and then it gains h (t - d)^2 / 2."""
    tables = {
        "time": {"end": 1},
        "parameters": {"h": 1, "d": 0.75},
        "states": {"x": 1},
        "history": {"x": "h"},
        "dynamics": {"x": "x(t - d)"},
        "objective": {"terminal": "x"},
    }
    for name, ends in (("h", [0, 2]), ("d", [0.5, 1])):
        problem = variant(tables, uncertainty={name: {"uniform": ends}})
        found = ocp.uncertainty(problem, samples=5)
        values = {**tables["parameters"], name: found.inputs[:, 0]}
        h = values["h"]
        d = values["d"]
        truth = 1 + h * d + (1 - d) + h * (1 - d) ** 2 / 2
        assert found.simulated.totals[:, 0, 0] == approx(truth, rel=1e-5)


# Robust policies for each kind of model, against a search over the one number that is chosen

VALUES = np.array([0.5, 0.6, 0.7, 0.9])


def a_delay(u, a):
    """x' = u - a x(t - a) from rest has x = u t - a u (t - a)^2 / 2 after the delay."""
    return u**2 + (u - a * u * (1 - a) ** 2 / 2 - 1) ** 2


def a_pulse(u, a):
    """x decays at the rate a, and halfway the pulse adds a u to it, for a u^2."""
    return a * u**2 + (np.exp(-a) + a * u * np.exp(-a / 2) - 2) ** 2


def a_moving_pulse(u, a):
    """At the time a, the pulse doubles x = u t, and costs what x was."""
    return u**2 + a * u + (u + a * u - 3) ** 2


def a_fractional_order(u, a):
    return u**2 + (a * u / math.gamma(1.5) - 1) ** 2


def a_free_start(x, a):
    return (x * np.exp(-a) - 1) ** 2


KINDS = {
    a_delay: {
        "controls": {"u": {"min": -5, "max": 5, "step": 1}},
        "dynamics": {"x": "u - a*x(t - a)"},
        "objective": {"running": "u^2", "terminal": "(x - 1)^2"},
    },
    a_pulse: {
        "states": {"x": 1},
        "controls": {"u": {"min": -5, "max": 5}},
        "dynamics": {"x": "-a*x"},
        "pulses": {"dose": {"at": 0.5, "set": {"x": "x + a*u"}, "objective": "a*u^2"}},
        "objective": {"terminal": "(x - 2)^2"},
    },
    a_moving_pulse: {
        "parameters": {"u": {"min": -5, "max": 5}},
        "dynamics": {"x": "u"},
        "pulses": {"twice": {"at": "a", "set": {"x": "2*x"}, "objective": "x"}},
        "objective": {"running": "u^2", "terminal": "(x - 3)^2"},
    },
    a_fractional_order: {
        "time": {"order": 0.5},
        "parameters": {"u": {"min": -5, "max": 5}},
        "dynamics": {"x": "a*u"},
        "objective": {"running": "u^2", "terminal": "(x - 1)^2"},
    },
    a_free_start: {
        "states": {"x": {"min": -5, "max": 5}},
        "dynamics": {"x": "-a*x"},
        "objective": {"terminal": "(x - 1)^2"},
    },
}
AT_REST = {
    "time": {"end": 1},
    "parameters": {"a": 0.7, "idle": 0},
    "states": {"x": 0},
    "uncertainty": {"idle": {"uniform": [0, 1]}},
}


def robustly(measure, **tables):
    """The scenarios and the samples both take each of the `VALUES` equally often."""
    Path("a.csv").write_text("chain,a\n" + "".join(f"1,{a}\n" for a in VALUES))
    problem = variant(AT_REST, **tables)
    options = {"joint": "a.csv", "samples": 8, "scenarios": 4, "level": 0.5}
    return ocp.uncertainty(problem, robust=measure, **options).to_dict()["robust"]


@pytest.mark.parametrize("measure", ["mean", "cvar"])
@pytest.mark.parametrize("objective", KINDS)
def test_a_robust_policy_matches_the_closed_form(objective, measure, tmp_path, monkeypatch):
    def measured(u):
        return np.sort(objective(u, VALUES))[2 * (measure == "cvar") :].mean()

    monkeypatch.chdir(tmp_path)
    truth = optimize.minimize_scalar(measured, bounds=(-5, 5), options={"xatol": 1e-10}).fun
    found = robustly(measure, **KINDS[objective])
    tested = found["robust"]["cvar"] if measure == "cvar" else found["robust"]["objective"]["mean"]
    assert found["trained_objective"] == approx(truth, rel=1e-4)
    assert tested == approx(truth, rel=1e-4)


def test_a_robust_end_and_a_constraint_at_a_time(tmp_path, monkeypatch):
    """x = a u t must stay within 0.45 at t = 1, so u is 1/2; and must reach 1, so the end is 4."""
    monkeypatch.chdir(tmp_path)
    found = robustly(
        "mean",
        time={"end": {"min": 1, "max": 10}},
        parameters={"u": {"min": 0, "max": 2}},
        dynamics={"x": "a*u"},
        objective={"running": "1"},
        constraints={"at": ["x(1) <= 0.45"], "final": ["x >= 1"]},
    )
    assert found["trained_objective"] == approx(4, rel=1e-4)
    assert found["decisions"] == approx({"u": 0.5}, rel=1e-4)


@pytest.mark.parametrize(
    ("tables", "named"),
    [
        ({"time": {"order": "a"}}, "uncertain fractional order"),
        ({"time": {"end": "a"}}, "uncertain horizon"),
        ({"controls": {"u": {"min": 0, "max": "a"}}}, "uncertain setting of u"),
    ],
)
def test_what_scenarios_cannot_share_is_refused_by_name(tables, named, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ocp.InputError, match=named):
        robustly("mean", **merged(KINDS[a_delay], **tables))


def test_a_budget_counts_only_the_pulses_of_its_own_scenario(tmp_path, monkeypatch):
    """The pulse at the time a spends x = u a, so a budget of 0.45 allows u = 1/2."""
    monkeypatch.chdir(tmp_path)
    tables = merged(KINDS[a_moving_pulse], constraints={"integral": ["pulse(x) <= 0.45"]})
    assert robustly("mean", **tables)["decisions"] == approx({"u": 0.5}, rel=1e-4)
