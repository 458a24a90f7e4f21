import json
from pathlib import Path

import libsbml
import numpy as np
import pytest
from models import SHARED
from pytest import approx

import ocp

MODELS = Path(__file__).parents[1] / "problems" / "sbml"
FIRST = {"priority": "2"}
SECOND = {"priority": "1"}
LATE = {"early": False}
REFERENCE = SHARED / "sbml" / "reference_trajectories.json"


def decay():
    """A -> 2 B at the rate k A, in a compartment of size 2. At t = 1, k goes from 1 to 3."""
    document = libsbml.SBMLDocument(2, 4)
    model, formula = document.createModel(), libsbml.parseL3Formula

    def make(element, **values):
        for key, value in values.items():
            getattr(element, f"set{key}")(formula(value) if key == "Math" else value)
        return element

    make(model.createFunctionDefinition(), Id="law", Math="lambda(a, b, a*b)")
    make(model.createCompartment(), Id="cell", Size=2)
    make(model.createSpecies(), Id="A", Name='people\n"A"', Compartment="cell", InitialAmount=8)
    make(model.createSpecies(), Id="B", Compartment="cell")
    for name in ("k", "t", "lambda"):
        make(model.createParameter(), Id=name, Value=1, Constant=False)
    make(model.createInitialAssignment(), Symbol="B", Math="A / 4")
    make(model.createRateRule(), Variable="t", Math="piecewise(1, time > 0.5 && time < 1.25, 0)")
    make(model.createAssignmentRule(), Variable="lambda", Math="A + B/2")
    reaction = make(model.createReaction(), Id="split")
    make(reaction.createReactant(), Species="A")
    make(reaction.createProduct(), Species="B", Stoichiometry=2)
    make(
        make(reaction.createKineticLaw(), Math="cell*law(k, A)*one").createParameter(),
        Id="one",
        Value=1,
    )
    event = make(model.createEvent(), Id="faster")
    make(event.createTrigger(), Math="time >= 1")
    make(event.createEventAssignment(), Variable="k", Math="3*k")
    return document, model, make


def timed(*events):
    """X grows at the rate k, from k = 1. Each event is a trigger, its assignments and settings."""
    document = libsbml.SBMLDocument(3, 1)
    model, formula = document.createModel(), libsbml.parseL3Formula
    for name, value in (("X", 0), ("k", 1), ("saved", 0)):
        parameter = model.createParameter()
        parameter.setId(name), parameter.setValue(value), parameter.setConstant(False)
    rule = model.createRateRule()
    rule.setVariable("X"), rule.setMath(formula("k"))
    for test, assignments, settings in events:
        event = model.createEvent()
        event.setUseValuesFromTriggerTime(settings.get("early", True))
        trigger = event.createTrigger()
        trigger.setMath(formula(test))
        trigger.setInitialValue(settings.get("initial", True))
        trigger.setPersistent(settings.get("persistent", True))
        if "priority" in settings:
            event.createPriority().setMath(formula(settings["priority"]))
        if "delay" in settings:
            event.createDelay().setMath(formula(settings["delay"]))
        for name, value in assignments.items():
            assignment = event.createEventAssignment()
            assignment.setVariable(name), assignment.setMath(formula(value))
    return document


@pytest.mark.parametrize(
    ("events", "total"),
    [
        ([("time >= 2 && time < 3", {"k": "5"}, {})], 2 + 8 * 5),
        ([("time >= 0", {"k": "5"}, {"initial": False})], 50),
        ([("time >= 0", {"k": "5"}, {})], 10),
        ([("time == 2", {"k": "5"}, {"delay": "1", "persistent": False})], 10),
        ([("time >= 2", {"k": "time"}, {"delay": "3"})], 5 + 5 * 2),
        ([("time >= 2", {"k": "time"}, {"delay": "3", "early": False})], 5 + 5 * 5),
        (
            [
                ("time >= 2", {"k": "5"}, {}),
                ("time >= 2", {"saved": "k"}, {}),
                ("time >= 4", {"k": "saved"}, {}),
            ],
            2 + 2 * 5 + 6,
        ),
        # The start.
        ([("X >= 0", {"k": "5"}, {})], 10),
        ([("X >= 0", {"k": "5"}, {"initial": False})], 50),
        ([("X > 0", {"k": "5"}, {})], 50),
        ([("saved > 0", {"k": "5"}, {"initial": False})], 10),
        ([("time >= 0", {"saved": "1"}, {"initial": False}), ("saved > 0", {"k": "5"}, {})], 50),
        # The end.
        ([("time >= 10", {"X": "0"}, {})], 0),
        ([("time > 10", {"X": "0"}, {})], 10),
        # What > sets off follows what >= does.
        ([("time > 2", {"k": "saved"}, FIRST), ("time >= 2", {"saved": "3"}, SECOND)], 2 + 8 * 3),
        ([("time > 2 && X > 1", {"k": "saved"}, FIRST), ("time >= 2", {"saved": "3"}, {})], 26),
        # Priorities, with values from the time of the trigger or of the execution.
        ([("X > 2", {"k": "k + 1"}, SECOND), ("X > 2", {"k": "3*k"}, FIRST)], 2 + 8 * 2),
        ([("X > 2", {"k": "k + 1"}, SECOND | LATE), ("X > 2", {"k": "3*k"}, FIRST)], 2 + 8 * 4),
        ([("time > 2", {"k": "k + 1"}, SECOND | LATE), ("time > 2", {"k": "3*k"}, FIRST)], 34),
        # An event cancels another, unless that is persistent.
        ([("X > 2 && saved == 0", {"k": "5"}, SECOND), ("X > 2", {"saved": "1"}, FIRST)], 42),
        (
            [
                ("X > 2 && saved == 0", {"k": "5"}, SECOND | {"persistent": False}),
                ("X > 2", {"saved": "1"}, FIRST),
            ],
            10,
        ),
        # A cascade comes between two events of one time.
        (
            [
                ("time >= 2", {"saved": "1"}, FIRST),
                ("time >= 2", {"saved": "0"}, SECOND),
                ("saved > 0.5", {"k": "5"}, {}),
            ],
            42,
        ),
        # An event is set off again, at the same time, by one that it has set off.
        (
            [
                ("X > 2 && saved == 0", {"k": "k + 1", "saved": "1"}, SECOND),
                ("saved == 1 && k < 2.5", {"saved": "0"}, FIRST),
            ],
            2 + 8 * 3,
        ),
        # Delays.
        ([("X > 2", {"k": "X"}, {"delay": "3"})], 5 + 5 * 2),
        ([("X > 2", {"k": "X"}, {"delay": "3"} | LATE)], 5 + 5 * 5),
        ([("X > 2", {"k": "5"}, {"delay": "2*X"})], 6 + 4 * 5),
        ([("X > 2 && X <= 4", {"k": "5"}, {"delay": "3", "persistent": False})], 10),
        ([("X > 2 && X <= 6", {"k": "5"}, {"delay": "3", "persistent": False})], 5 + 5 * 5),
        ([("xor(X > 1, X > 2) || X > 3", {"k": "2*X"}, {"delay": "5"})], 6 + 2 * 2 + 2 * 6),
        # Triggers that hold more than once, and a choice that a state makes.
        ([("(time >= 1 && time < 2) || time > 4", {"k": "2*k"}, {})], 1 + 3 * 2 + 6 * 4),
        ([("time >= saved + 3", {"saved": "saved + 3", "X": "0"}, {})], 1),
        ([("time >= 4", {"k": "piecewise(2, X > 3, 7)"}, {})], 4 + 6 * 2),
    ],
)
def test_events_follow_the_specification(tmp_path, events, total):
    libsbml.writeSBMLToFile(timed(*events), str(tmp_path / "m.xml"))
    (tmp_path / "m.toml").write_text(ocp.import_sbml(tmp_path / "m.xml", 10), "utf-8")
    assert ocp.simulate(ocp.load(tmp_path / "m.toml"))["X"][-1] == approx(total, abs=1e-6)


def test_a_stoichiometry_with_a_denominator(tmp_path):
    document, model, _ = decay()
    model.getReaction(0).getProduct(0).setDenominator(8)
    libsbml.writeSBMLToFile(document, str(tmp_path / "m.xml"))
    (tmp_path / "m.toml").write_text(ocp.import_sbml(tmp_path / "m.xml", 2), "utf-8")
    solution = ocp.simulate(ocp.load(tmp_path / "m.toml"))
    assert solution["B"][-1] == approx(1 + (4 - solution["A"][-1]) * 2 / 8)


def test_a_model_with_a_closed_form(cli):
    libsbml.writeSBMLToFile(decay()[0], "m.xml")
    run = cli("import", "m.xml", "--to", "m.toml", "--end", 2, "--json")
    assert (
        run.data["states"] == {"A": 4, "B": 1, "t_": 1, "k": 1}
        and "# [controls]" in Path("m.toml").read_text()
    )
    solution = ocp.simulate(ocp.load("m.toml"))
    assert (solution["A"][-1], solution["t_"][-1]) == approx((4 * np.exp(-4), 1.75))
    assert solution["lambda"] == approx(4.5)
    assert "exists" in cli("import", "m.xml", "--to", "m.toml").err


@pytest.mark.parametrize(
    ("change", "part"),
    [
        (lambda m, make: make(m.createAlgebraicRule(), Math="k - 1"), "algebraic rule"),
        (lambda m, make: make(m.getEvent(0).getTrigger(), Math="A == 1"), "event 'faster': A == 1"),
        (lambda m, make: make(m.getRule(0), Math="delay(A, 1)"), "delay"),
        (lambda m, make: make(m.getRule(0), Math="floor(A)"), "floor"),
        (lambda m, make: make(m.getReaction(0), Fast=True), "fast reaction"),
    ],
)
def test_the_rest_is_refused_by_name(cli, change, part):
    document, model, make = decay()
    change(model, make)
    libsbml.writeSBMLToFile(document, "m.xml")
    run = cli("import", "m.xml", "--to", "m.toml")
    assert run.code == 2 and part in run.err and not Path("m.toml").exists()


@pytest.mark.skipif(
    not REFERENCE.exists(), reason="the BioModels files are not beside the checkout"
)
def test_biomodels_match_their_reference_trajectories(tmp_path):
    for name, reference in json.loads(REFERENCE.read_text()).items():
        t, *columns = np.transpose(reference["rows"])
        (tmp_path / "m.toml").write_text(ocp.import_sbml(REFERENCE.with_name(name), t[-1]), "utf-8")
        solution = ocp.simulate(ocp.load(tmp_path / "m.toml"))
        for title, truth in zip(reference["columns"][1:], columns, strict=True):
            assert np.interp(t, solution.t, solution[title.strip("[]")]) == approx(
                truth, rel=1e-4, abs=1e-9
            )


def imported(tmp_path, *events):
    libsbml.writeSBMLToFile(timed(*events), str(tmp_path / "m.xml"))
    (tmp_path / "p.toml").write_text(ocp.import_sbml(tmp_path / "m.xml", 10))
    return ocp.simulate(ocp.load(tmp_path / "p.toml"))


def test_an_event_that_changes_a_state_is_a_pulse(tmp_path):
    found = imported(tmp_path, ("time >= 4", {"X": "X/2", "k": "3"}, {}))
    assert found["X"][-1] == approx(2 + 6 * 3)


def test_events_that_a_state_sets_off_take_turns(tmp_path):
    found = imported(tmp_path, ("X >= 4", {"k": "-2"}, {}), ("X <= 2", {"k": "1"}, {}))
    assert np.interp([4, 5, 7, 8, 10], found.t, found["X"]) == approx([4, 2, 4, 2, 4])


@pytest.mark.parametrize("test", ["time >= saved", "X >= absent"])
def test_a_trigger_on_a_name_without_a_value_is_refused(tmp_path, test):
    document = timed((test, {"k": "5"}, {}))
    document.getModel().getParameter("saved").unsetValue()
    libsbml.writeSBMLToFile(document, str(tmp_path / "m.xml"))
    with pytest.raises(ocp.InputError, match=r"event .* no value"):
        ocp.import_sbml(tmp_path / "m.xml")


@pytest.mark.parametrize(
    ("name", "end", "state", "value"),
    [
        ("ge_then_gt", 100, "I", 0.82993),
        ("strict_at_threshold_waning", 100, "X", 40),
        ("stop_while_start_holds", 100, "I", 3.88097),
        ("start_on_a_total", 100, "I", 9.76066),
        ("t0_true_state", 10, "I", 36.788),
        ("val_trigger", 10, "Q", 81.873),
        ("grow_rate", 10, "I", 14.715),
    ],
)
def test_values_recorded_from_roadrunner(cli, name, end, state, value):
    cli("import", MODELS / f"{name}.xml", "--to", "m.toml", "--end", end)
    assert ocp.simulate(ocp.load("m.toml"))[state][-1] == approx(value, rel=2e-5)


def test_a_trigger_that_other_values_make_true_at_the_start_does_not_fire(tmp_path):
    imported(tmp_path, ("X > 2", {"k": "5"}, {}))
    problem = ocp.load(tmp_path / "p.toml").with_values({"X": 3})
    assert ocp.simulate(problem)["X"][-1] == approx(13)


def test_constant_values_at_fixed_times_leave_a_model_without_pulses(tmp_path):
    found = imported(tmp_path, ("time >= 2", {"k": "5"}, {}), ("time > 4", {"k": "0"}, {}))
    assert found["X"][-1] == approx(12) and not found.problem.model.pulses


@pytest.mark.parametrize(
    ("events", "part"),
    [
        ([("time > 2", {"k": "2"}, {}), ("time > 2", {"k": "3"}, {})], "order matters"),
        ([("X > 2", {"k": "2"}, FIRST), ("2 < X", {"k": "3"}, FIRST)], "order matters"),
        ([("X > 2", {"k": "2"}, FIRST), ("X >= 2", {"k": "3"}, SECOND)], "> and >="),
        ([("X > 2", {"k": "2"}, {"priority": "X"})], "a priority that changes"),
        ([("X > 2", {"k": "2"}, {"delay": "-1"})], "a negative delay"),
    ],
)
def test_events_that_cannot_be_followed_are_refused(tmp_path, events, part):
    with pytest.raises(ocp.InputError, match=part):
        imported(tmp_path, *events)


def test_a_second_firing_during_a_delay_that_varies_is_not_lost(tmp_path):
    with pytest.raises(ocp.SolveError, match="event_queued"):
        imported(tmp_path, ("xor(X > 1, X > 2) || X > 3", {"k": "2"}, {"delay": "4 + X"}))


def growing(tmp_path, change):
    """A has the amount 8 at first. It decays at the rate 1 until t = 1, and then at 3."""
    document, model, make = decay()
    model.getCompartment(0).setConstant(False)
    change(model, make)
    libsbml.writeSBMLToFile(document, str(tmp_path / "m.xml"))
    (tmp_path / "m.toml").write_text(ocp.import_sbml(tmp_path / "m.xml", 2), "utf-8")
    return ocp.simulate(ocp.load(tmp_path / "m.toml"))


def assign(model, make, name, value):
    make(model.getEvent(0).createEventAssignment(), Variable=name, Math=value)


@pytest.mark.parametrize(
    ("change", "size"),
    [
        (lambda m, make: make(m.createRateRule(), Variable="cell", Math="cell/2"), 2 * np.e),
        (lambda m, make: make(m.createAssignmentRule(), Variable="cell", Math="2 + time^2"), 6),
        (lambda m, make: make(m.createAssignmentRule(), Variable="cell", Math="1 + k"), 4),
        (lambda m, make: assign(m, make, "cell", "5*cell"), 10),
    ],
)
def test_a_change_of_size_keeps_the_amount(tmp_path, change, size):
    assert growing(tmp_path, change)["A"][-1] == approx(8 * np.exp(-4) / size)


def test_an_event_sets_a_concentration_in_a_growing_compartment(tmp_path):
    def change(model, make):
        make(model.createAssignmentRule(), Variable="cell", Math="2 + time")
        assign(model, make, "A", "5")

    assert growing(tmp_path, change)["A"][-1] == approx(5 * 3 * np.exp(-3) / 4)


def test_an_event_that_sets_a_concentration_and_its_size_is_refused(tmp_path):
    def change(model, make):
        assign(model, make, "cell", "1")
        assign(model, make, "A", "5")

    with pytest.raises(ocp.InputError, match="both the concentration 'A' and the size of 'cell'"):
        growing(tmp_path, change)
