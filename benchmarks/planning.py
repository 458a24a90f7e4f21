"""Problems with caps, supplies and budgets, and the score on every known answer."""

import json
import math
import statistics
import time
from pathlib import Path

import release
import script

import ocp

ROOT = Path(__file__).parent.parent
CASES = ROOT / "tests" / "problems"
HEADER = ["problem", "ocp (s)", "at 1e-4 (s)", "first release (s)", "script (s)", "script's error"]
INTERVALS = {  # the fewest round number with which the script is within 1e-4; None if it cannot
    "ministry": 60,
    "vaccine_priority": 150,
    "capped3": 50,
    "capped16": 50,
    "sir_flatten_curve": 100,
    "seir_cap_tiny_seed": 400,
    "icu_two_ages": 100,
    "ministry_fortnightly": None,
    "alert_levels": None,
}


def file(name):
    return next(CASES.glob(f"*/{name}.toml"), ROOT / "problems" / f"{name}.toml")


def _timed(function):
    began = time.process_time()
    result = function()
    return time.process_time() - began, result


def by_script(name):
    return _timed(lambda: script.solve(ocp.load(file(name)), INTERVALS[name]))


def by_ocp(name, tol):
    return _timed(lambda: ocp.optimize(ocp.load(file(name)), tol=tol).objective)


def table(repeats):
    """Seconds after imports. The first release takes minutes on ministry, so it is spared."""
    rows = []
    with release.unpacked() as old:
        for name, intervals in INTERVALS.items():
            runs = [
                (
                    by_ocp(name, 1e-6),
                    by_ocp(name, 1e-4),
                    by_script(name) if intervals else (math.nan,) * 2,
                )
                for _ in range(min(repeats, 3))
            ]
            ours, loose, plain = (
                statistics.median(s for s, _ in one) for one in zip(*runs, strict=True)
            )
            before = math.nan if name == "ministry" else release.seconds(old, "first", file(name))
            rows.append([name, ours, loose, before, plain, abs(runs[0][2][1] / runs[0][0][1] - 1)])
    return rows


def known_answers(limit):
    """Both methods, as `solve` runs them. Where a value is the best found, a better one passes."""
    for answers in sorted(CASES.glob("*/expected.json")):
        for name, truth in json.loads(answers.read_text()).items():
            problem = ocp.load(answers.with_name(f"{name}.toml"))
            began = time.process_time()
            try:
                status = "optimal"
                solution = ocp.optimize(problem, "both", time_limit=limit)
            except ocp.SolveError as error:
                status = error.status
                solution = error.solution
            seconds = time.process_time() - began
            miss = None
            right = status == truth.get("status")
            if solution and "objective" in truth:
                miss = (
                    problem.model.sign
                    * (solution.objective - truth["objective"])
                    / abs(truth["objective"])
                )
                near = abs(miss) <= truth["rtol"] or (miss < 0 and truth["from"] == "best found")
                right = near and (status == "optimal" or truth.get("may_be_feasible"))
            yield [name, status, miss, seconds, "yes" if right else "no"]
