import json
from pathlib import Path

import libsbml
import numpy as np
import pytest
from models import SHARED
from pytest import approx

import ocp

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
    ],
)
def test_events_follow_the_specification(tmp_path, events, total):
    libsbml.writeSBMLToFile(timed(*events), str(tmp_path / "m.xml"))
    (tmp_path / "m.toml").write_text(ocp.import_sbml(tmp_path / "m.xml", 10), "utf-8")
    assert ocp.simulate(ocp.load(tmp_path / "m.toml"))["X"][-1] == approx(total)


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
        run.data["states"] == {"A": 4, "B": 1, "t_": 1}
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
        (lambda m, make: make(m.getEvent(0).getTrigger(), Math="A > 1"), "event 'faster'"),
        (lambda m, make: make(m.getEvent(0).getTrigger(), Math="A == 1"), "not one inequality"),
        (lambda m, make: make(m.getRule(0), Math="delay(A, 1)"), "delay"),
        (lambda m, make: make(m.getRule(0), Math="floor(A)"), "floor"),
        (lambda m, make: make(m.getRule(0), Math="piecewise(1, A > 1, 0)"), "'A' is a state"),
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


def test_events_that_a_state_sets_off_are_a_trigger(tmp_path):
    found = imported(tmp_path, ("X >= 4", {"k": "-2"}, {}), ("X <= 2", {"k": "1"}, {}))
    (switches,) = found.to_dict()["switches"].values()
    assert switches[:4] == approx([4, 5, 7, 8]) and found["X"][-1] == approx(4)


@pytest.mark.parametrize("test", ["time >= saved", "X >= absent"])
def test_a_trigger_on_a_name_without_a_value_is_refused(tmp_path, test):
    document = timed((test, {"k": "5"}, {}))
    document.getModel().getParameter("saved").unsetValue()
    libsbml.writeSBMLToFile(document, str(tmp_path / "m.xml"))
    with pytest.raises(ocp.InputError, match=r"event .* no value"):
        ocp.import_sbml(tmp_path / "m.xml")
