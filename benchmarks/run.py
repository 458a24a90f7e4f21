"""Measures ocp against its peers and its targets, and writes the tables as Markdown.

    python benchmarks/run.py [--yapss PYTHON] [--repeats N] [--out DIR] [PART ...]

Only ratios within one run count, so each part measures its own yardstick.
"""

import argparse
import compileall
import json
import re
import statistics
import sys
import tempfile
import tomllib
from functools import partial
from pathlib import Path

import country
import numpy as np
import planning
import race
import release
import scaling
import tomlkit
from measure import command, process, timed
from race import FILES, HERE, Race

import ocp
from ocp.analysis.uncertainty.input_samples import InputSampler
from ocp.analysis.uncertainty.robust_policy import Caution, Robust
from ocp.files.writing import write_files
from ocp.output.figures.style import render
from ocp.output.text.tables import Table
from ocp.solver.options import Options

CASES = HERE.parent / "tests" / "problems"
AGE16 = CASES / "scale" / "age16.toml"
SCANNED = {  # each problem's rate of transmission
    "ghana": "beta_s",
    "benin": "beta",
    "senegal": "b",
    "kenya": "beta",
    "morocco": "beta_1",
    "tb_two_strain": "beta1",
}
HEADER = ["measure", "figures", "ratio", "target", "met"]


def row(what, figures, ratio, target):
    sign, limit = target.split()
    met = ratio >= float(limit) if sign == "≥" else ratio <= float(limit)
    return [what, figures, float(ratio), target, "yes" if met else "no"]


def medians(repeats, *measures):
    """Interleaved."""
    return [
        statistics.median(column)
        for column in zip(*([m() for m in measures] for _ in range(repeats)), strict=True)
    ]


def succeeded(cost):
    if cost.failure:
        raise RuntimeError(cost.failure)
    return cost


def first_solve(file):
    return timed(lambda: ocp.optimize(ocp.load(file)))


def peers(args, files):
    races = {name: Race(name, args.yapss).run(args.repeats, race.SETTINGS) for name in FILES}
    files |= render({"speed": lambda: race.figure(races)}, "png", dpi=100)
    rows = []
    leads = {}
    for name, results in races.items():
        for tool, setting in race.DEFAULTS.items():
            if entry := results.get((tool, setting)):
                lead = None if tool == "ocp" else race.lead(results, tool)
                if lead is not None:
                    leads[f"{tool} on {name}"] = lead
                last = [None, f"failed: {entry.failure}"] if entry.failure else [lead, ""]
                rows.append([name, tool, *entry[:4], *last])
    header = [
        "problem",
        "tool",
        "after imports (s)",
        "process (s)",
        "peak (MB)",
        "error",
        "ocp's least lead",
        "note",
    ]
    files["peers.md"] = Table(header, rows, 3).markdown()
    ratios = [
        races[n]["gekko", 100].seconds / races[n]["ocp", 1e-6].seconds for n in ("ghana", "benin")
    ]
    yield row(
        "GEKKO over ocp, after imports",
        "Ghana {:.1f}, Benin {:.1f}".format(*ratios),
        np.prod(ratios) ** 0.5,
        "≥ 10",
    )
    worst = min(leads, key=leads.get)
    yield row("a peer over ocp at equal accuracy, at worst", worst, leads[worst], "≥ 2")


def study(args, files):
    ghana = Race("ghana")
    bare, drawn, gekko = medians(
        2 * args.repeats,
        lambda: succeeded(command("solve", FILES["ghana"], "--no-plots")).seconds,
        lambda: succeeded(command("solve", FILES["ghana"])).seconds,
        lambda: ghana.once("gekko", 100).process,
    )
    yield row(
        "Ghana study over GEKKO's process", f"{bare:.2f} s, {gekko:.2f} s", bare / gekko, "≤ 1"
    )
    yield row("the study with figures over GEKKO's process", f"{drawn:.2f} s", drawn / gekko, "≤ 2")
    yield row("the study with figures over without", "", drawn / bare, "≤ 2")
    memory = command("solve", FILES["ghana"]).megabytes
    yield row("its memory over 500 MB", f"{memory:.0f} MB", memory / 500, "≤ 1")


def scan(name):
    """The mean time to solve again from one answer, with transmission up to 20% either way."""
    problem = ocp.load(FILES[name])
    parameter = SCANNED[name]
    before = ocp.optimize(problem)
    values = problem.parameters[parameter] * np.linspace(0.8, 1.2, 8)
    changed = (problem.with_values({parameter: value}) for value in values)
    seconds = timed(lambda: [ocp.optimize(one, guess=before, starts=1) for one in changed])
    return seconds / len(values)


def again(args, files):
    for name, file in FILES.items():
        first, later = medians(3 * args.repeats, partial(first_solve, file), partial(scan, name))
        yield row(
            f"a first solve over solving again, {name}",
            f"{first:.3f} s, {later:.3f} s",
            first / later,
            "≥ 3",
        )


def large(args, files):
    benin = Race("benin")
    direct = ("--method", "direct", "--no-plots")
    ours, gekko = medians(
        args.repeats,
        lambda: succeeded(command("solve", AGE16, *direct)).seconds,
        lambda: benin.once("gekko", 100).process,
    )
    memory = command("solve", AGE16, *direct).megabytes
    yield row(
        "age16 over GEKKO's Benin process",
        f"{ours:.2f} s, {gekko:.2f} s; {memory:.0f} MB",
        ours / gekko,
        "≤ 5",
    )
    meshes = [
        (FILES["benin"], 100, "ACTIVE_SET"),
        (FILES["benin"], 100, "IPOPT"),
        (AGE16, 20, "IPOPT"),
        (CASES / "planning" / "ministry.toml", 50, "INTERIOR_POINT"),
    ]
    for file, intervals, solver in meshes:
        sizes = (intervals, 10 * intervals)
        solves = [scaling.prepared(file, n, solver) for n in sizes]
        small, big = medians(args.repeats, *(lambda solve=solve: timed(solve) for solve in solves))
        what = (
            f"{file.stem} by {solver.lower().replace('_', ' ')}, {sizes[1]} intervals over "
            f"{sizes[0]}"
        )
        yield row(f"{what}: time", f"{big:.3g} s, {small:.3g} s", big / small, "≤ 15")
        small, big = (
            succeeded(
                process(sys.executable, HERE / "scaling.py", file, n, solver, limit=300)
            ).megabytes
            for n in sizes
        )
        yield row(f"{what}: memory", f"{big:.0f} MB, {small:.0f} MB", big / small, "≤ 15")


def released(args, files):
    """Against the first release, on its own problem files."""
    with release.unpacked() as old:
        tables = tomllib.loads(AGE16.read_text())
        tables |= {key: tables[key] | new for key, new in scaling.many_groups(50).items()}
        (old / "problems" / "age50.toml").write_text(tomlkit.dumps(tables))

        def against(what, name, work, target, inner=1, outer=args.repeats, cache=None):
            file = old / "problems" / f"{name}.toml"
            runs = [partial(release.seconds, tree, work, file, inner, cache) for tree in trees]
            if cache:
                runs[1]()
            before, now = medians(outer, *runs)
            figures = f"{before:.3g} s, {now:.3g} s"
            return row(f"the first release over ocp: {name}{what}", figures, before / now, target)

        trees = (old, release.ROOT)
        for name in list(FILES)[:5]:
            yield against("", name, "first", "≥ 2", inner=7)
        for how, cache in (("", None), (", compiled before", old / "cache")):
            for name in ("flu", "ghana"):
                yield against(f", 200 samples{how}", name, "many", "≥ 4", cache=cache)
            for name in ("ghana", "senegal", "morocco"):
                yield against(f", a scan of 200{how}", name, SCANNED[name], "≥ 4", cache=cache)
        yield against("", "age50", "first", "≥ 5", outer=1)


def hard(args, files):
    benin = Race("benin")
    (gekko,) = medians(args.repeats, lambda: benin.once("gekko", 100).seconds)
    seconds = {}
    for folder in ("known_optima", "troubles"):
        for name, truth in json.loads((CASES / folder / "expected.json").read_text()).items():
            cost = command("solve", CASES / folder / f"{name}.toml", "--no-plots")
            seconds[name] = (succeeded(cost) if "objective" in truth else cost).seconds
    name = max(seconds, key=seconds.get)
    yield row(
        "slowest hard problem over GEKKO's Benin solve",
        f"{name}, {seconds[name]:.1f} s",
        seconds[name] / gekko,
        "≤ 20",
    )


def samples(args, files):
    benin = ocp.load(FILES["benin"])
    ghana = FILES["ghana"]
    many, one = medians(
        3 * args.repeats,
        lambda: timed(ocp.sensitivity, benin, samples=10_000),
        lambda: first_solve(FILES["benin"]),
    )
    yield row("10,000 samples of R0 over a Benin solve", f"{many:.2f} s", many / one, "≤ 10")
    many, one = medians(
        args.repeats, lambda: timed(ocp.uncertainty, ocp.load(ghana)), lambda: first_solve(ghana)
    )
    yield row(
        "1,000 samples of 8 policies over a Ghana solve", f"{many:.1f} s", many / one, "≤ 100"
    )
    words = ("uncertainty", FILES["benin"].with_stem("flu"), "--no-plots", "--samples")
    one, two = (
        succeeded(command(*words, 400, "--reoptimize", "--workers", n)).seconds for n in (1, 2)
    )
    yield row(
        "one worker over two, 400 samples solved again",
        f"{one:.0f} s, {two:.0f} s",
        one / two,
        "≥ 1.6",
    )
    few, many = (succeeded(command(*words, n)).megabytes for n in (1000, 10_000))
    yield [
        "memory at 10,000 samples and at 1,000",
        f"{many:.0f} MB, {few:.0f} MB",
        many / few,
        "",
        "",
    ]


def plans(args, files):
    """Planning problems against the first release and the plain script."""
    found = planning.table(args.repeats)
    files["planning.md"] = Table(planning.HEADER, found, 3).markdown()
    columns = dict(zip(planning.HEADER, zip(*found, strict=True), strict=True))
    ours, loose, before, plain = (np.array(columns[key], float) for key in planning.HEADER[1:5])
    gains = (before / ours)[1:]
    (ministry, *_) = plain
    yield row(
        "planning: the first release over ocp, geometric mean",
        "",
        np.exp(np.log(gains).mean()),
        "≥ 10",
    )
    yield row("the same, at worst", found[1 + gains.argmin()][0], gains.min(), "≥ 3")
    for what, leads, target in (
        ("ocp at 1e-6", plain / ours, "≥ 1"),
        ("ocp at 1e-4", plain / loose, "≥ 3"),
    ):
        yield row(
            f"the script at 1e-4 over {what}, geometric mean",
            "",
            np.exp(np.nanmean(np.log(leads))),
            target,
        )
        yield row("the same, at worst", found[np.nanargmin(leads)][0], np.nanmin(leads), target)
    whole = timed(ocp.compare_strategies, ocp.load(planning.file("ministry")))
    yield row(
        "ministry with its strategies over the script", f"{whole:.1f} s", whole / ministry, "≤ 5"
    )
    memory = succeeded(command("solve", planning.file("capped16"), "--no-plots")).megabytes
    yield row("capped16's memory over 500 MB", f"{memory:.0f} MB", memory / 500, "≤ 1")


def known(args, files):
    """Every known answer, with the default options."""
    unit = statistics.median(planning.by_script("ministry")[0] for _ in range(args.repeats))
    found = list(planning.known_answers(40 * unit))
    files["known.md"] = Table(
        ["problem", "status", "error", "seconds", "right"], found, 3
    ).markdown()
    wrong = [name for name, *_, right in found if right != "yes"]
    yield row(
        f"known answers that are right, of {len(found)}",
        ", ".join(["wrong:", *wrong]) if wrong else "",
        len(found) - len(wrong),
        f"≥ {len(found)}",
    )
    name, _, _, seconds, _ = max(found, key=lambda one: one[3])
    yield row(
        "the slowest over the script on ministry",
        f"{name}, {seconds:.1f} s",
        seconds / unit,
        "≤ 20",
    )


def frontier(args, files):
    for name in ("flu", "ghana_budget", "ministry", "ghana", "benin", "senegal"):
        file = FILES["ghana"].with_stem(name)
        whole, cold = medians(
            args.repeats,
            lambda file=file: timed(lambda: ocp.frontier(ocp.load(file))),
            partial(first_solve, file),
        )
        figures = f"{whole:.2g} s, {cold:.2g} s"
        yield row(f"a frontier over a first solve, {name}", figures, whole / cold, "≤ 15")


def robust(args, files):
    file = planning.file("ministry_fortnightly")
    nominal = ocp.optimize(ocp.load(file))
    (unit,) = medians(args.repeats, partial(first_solve, file))
    draws = InputSampler(nominal.problem)
    finders = (
        Robust(nominal, draws, Options(), Caution("mean", n, 0.9, None)) for n in (10, 20, 40)
    )
    ten, twenty, forty = (timed(finder.find, 0, False) for finder in finders)
    yield row("20 robust scenarios over a first solve", f"{twenty:.1f} s", twenty / unit, "≤ 40")
    yield row("40 robust scenarios over 10", f"{forty:.1f} s, {ten:.1f} s", forty / ten, "≤ 5")


def solve_twin(file):
    """Without its delays or its order; or with its changes in one step as rates."""
    tables = tomllib.loads(re.sub(r"\(t - \w+\)", "", file.read_text()))
    tables["time"] = {"end": tables["time"]["end"]}
    tables.pop("history", None)
    if updates := tables.pop("updates", None):
        tables["dynamics"] = {name: f"{value} - {name}" for name, value in updates.items()}
    return timed(lambda: ocp.optimize(ocp.Problem.from_dict(tables)))


def kinds(args, files):
    names = ("target_on_a_day", "pulse_vaccination", "three_weekly_targets")
    for name in (*names, "start_day", "trigger_threshold"):
        runs = (partial(first_solve, planning.file(one)) for one in (name, "sir_lockdown"))
        own, unit = medians(args.repeats, *runs)
        limit = "≤ 5" if name in names else "≤ 50"
        yield row(f"{name} over sir_lockdown", f"{own:.2g} s, {unit:.2g} s", own / unit, limit)
    for name in ("delayed_tracing", "daily_steps", "fractional_sis"):
        file = planning.file(name)
        own, twin = medians(args.repeats, partial(first_solve, file), partial(solve_twin, file))
        limit = "≤ 20" if name.startswith("fractional") else "≤ 5"
        yield row(f"{name} over its ordinary twin", f"{own:.2g} s, {twin:.2g} s", own / twin, limit)
    cost = succeeded(command("solve", planning.file("age_by_region"), "--no-plots"))
    (gekko,) = medians(args.repeats, lambda: Race("benin").once("gekko", 100).seconds)
    figures = f"{cost.seconds:.1f} s, {gekko:.2f} s; {cost.megabytes:.0f} MB"
    yield row("age_by_region over GEKKO's Benin solve", figures, cost.seconds / gekko, "≤ 60")


def skipped(what, file):
    return [what, f"skipped: there is no {file.name} in ../shared/national", None, "", ""]


def against_script(what, plan, repeats, target, *words):
    """One plan's answer, memory and CPU time. Returns ocp's seconds and its script's."""
    has_script = plan.script[0].exists()
    runs = []
    scripts = []
    for _ in range(repeats):
        runs.append(country.by_ocp(plan, *words))
        if has_script:
            scripts.append(succeeded(country.by_script(plan)))
    cost, status, error = runs[0]
    miss = error / plan.rtol if status == "optimal" else np.inf
    yield row(f"{what}: its error over {plan.rtol:g}", f"{status}, {error:.1e}", miss, "≤ 1")
    memory = f"{cost.megabytes:.0f} MB"
    yield row(f"{what}: its memory over 1 GB", memory, cost.megabytes / 1000, "≤ 1")
    ours = statistics.median(run[0].cpu for run in runs)
    if not has_script:
        yield skipped(f"{what} over its script", plan.script[0])
        return ours, None
    plain = statistics.median(one.cpu for one in scripts)
    figures = f"{ours:.1f} s, {plain:.1f} s; the script takes {scripts[0].megabytes:.0f} MB"
    yield row(f"{what} over its script", figures, ours / plain, target)
    return ours, plain


def cholera(plan, repeats):
    unit, _ = yield from against_script("cholera", plan, repeats, "≤ 2")
    for name, *words in (("frontier", "--no-plots"), ("report",), ("uncertainty", "--no-plots")):
        cost = command(name, plan.file, *words, limit=600)
        figures = cost.failure or f"{cost.cpu:.1f} s; {cost.megabytes:.0f} MB"
        solves = np.inf if cost.failure else cost.cpu / unit
        yield row(f"cholera's {name} over its solve", figures, solves, "≤ 15")


def italy(plan, repeats):
    if not plan.file.exists():
        yield skipped("italy", plan.file)
        return
    _, plain = yield from against_script("italy", plan, repeats, "≤ 2")
    exact = plan._replace(rtol=1e-6)
    yield from against_script("italy at --tol 1e-6", exact, repeats, "≤ 4", "--tol", 1e-6)
    if plain:
        (ours,) = medians(
            repeats, lambda: succeeded(command("simulate", plan.file, "--no-plots")).cpu
        )
        figures = f"{ours:.1f} s, {plain:.1f} s"
        yield row("italy's simulate over its script's solve", figures, ours / plain, "≤ 0.333")


def regions(repeats):
    (_, few), (loading, many) = (country.gradient(count, repeats) for count in (30, 300))
    figures = f"{many:.2g} s, {few:.2g} s; 300 load in {loading:.1f} s"
    yield row("a gradient of 16 ages in 300 regions over 30", figures, many / few, "≤ 15")


def national(args, files):
    """Whole commands against a plain script for each one model, in CPU time."""
    repeats = min(args.repeats, 3)
    found = country.plans()
    yield from cholera(found["cholera"], repeats)
    for name in country.ROUNDS:
        yield from against_script(name, found[name], repeats, "≤ 2")
    yield from italy(found["italy"], repeats)
    yield from regions(args.repeats)


def chance(args, files):
    """Whole commands with runs among individuals, in CPU time."""
    outbreak = HERE.parent / "problems" / "outbreak.toml"
    for what, isolate, engage in (("left alone", 0, 0), ("held in check", 0.12, 0.1)):
        held = ("--set", f"isolate={isolate}", "--set", f"engage={engage}")
        ours = succeeded(command("simulate", outbreak, "--runs", 10_000, "--no-plots", *held))
        script = (sys.executable, HERE / "chain_binomial.py", 10_000, isolate, engage)
        plain = succeeded(process(*script))
        figures = f"{ours.cpu:.1f} s, {plain.cpu:.1f} s; {ours.megabytes:.0f} MB"
        title = f"10,000 runs of the outbreak {what}, over a script"
        yield row(title, figures, ours.cpu / plain.cpu, "≤ 1")
    file = country.plans()["cholera"].file
    with tempfile.TemporaryDirectory() as folder:
        words = (file, "--no-plots", "--out", folder)
        unit = succeeded(command("solve", *words, "--no-strategies"))
        policy = Path(folder, "solution.csv")
        ours = succeeded(command("simulate", *words, "--policy", policy, "--runs", 1000))
    figures = f"{ours.cpu:.1f} s, {unit.cpu:.1f} s; {ours.megabytes:.0f} MB"
    yield row("1,000 runs of cholera over its solve", figures, ours.cpu / unit.cpu, "≤ 10")


PARTS = {
    part.__name__: part
    for part in (
        *(peers, released, study, again, large, hard, samples),
        *(plans, known, frontier, robust, kinds, national, chance),
    )
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parser.add_argument(
        "--yapss", metavar="PYTHON", help="a Python that has yapss, which pins an older CasADi"
    )
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--out", type=Path, default=HERE.parent / "results" / "benchmarks")
    args = parser.parse_args()
    rows = []
    files = {}
    compileall.compile_dir(Path(ocp.__file__).parent, quiet=1)  # as pip has done for the peers
    with np.errstate(all="ignore"):
        for name in args.parts or PARTS:
            for found in PARTS[name](args, files):
                print(*found, sep="  ", file=sys.stderr)
                rows.append(found)
                write_files(args.out, {**files, "targets.md": Table(HEADER, rows, 3).markdown()})
    print(files.get("peers.md", ""), Table(HEADER, rows, 3).markdown(), sep="\n")
