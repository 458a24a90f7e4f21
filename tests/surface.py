"""The public surface of the installed ocp, as data.

`python tests/surface.py FOLDER` records it for a release, with the files that its commands write.
"""

import argparse
import contextlib
import inspect
import io
import json
import re
import shutil
import sys
import tempfile
from pathlib import Path

import ocp
from ocp.cli.main import COMMANDS, main

PROBLEMS = Path(__file__).parent / "problems"
# Between them, these reach every key that a command can print. They run in this order.
RUNS = (
    "new flu.toml --from flu",
    "check flu.toml",
    "check format_1.toml",
    "simulate format_1.toml",
    "solve flu.toml --wtp 50 --rule pairwise",
    "solve format_1.toml --starts 1",
    "solve levels.toml",
    "solve levels.toml --set beds=1",
    "solve absent.toml",
    "icer results/flu/strategies.csv --wtp 50 --rule pairwise --out ranked",
    "r0 flu.toml --critical distancing",
    "equilibria flu.toml",
    "sensitivity flu.toml --of I --samples 30",
    "scan flu.toml beta=0.5,0.6",
    "fit flu.toml flu_synthetic.csv --starts 1 --samples 20",
    "explain flu.toml --latex",
    "compare levels.toml",
    "uncertainty flu.toml --samples 6 --wtp 50 --reoptimize --robust --scenarios 2",
    "report flu.toml --samples 10",
    "import decay.xml --to decay.toml",
    "schema",
)
KEPT = ("solution.csv", "strategies.csv", "fitted.toml", "samples.csv", "robust.csv")
METHODS = {
    "Problem": ("from_dict", "with_values"),
    "Solution": ("to_dict", "to_frame", "plot"),
}


def arguments(function):
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def signatures():
    """The classes that only ocp constructs are listed by their methods."""
    found = {}
    for name in ocp.__all__:
        item = getattr(ocp, name)
        if name in METHODS:
            found |= {f"{name}.{key}": arguments(getattr(item, key)) for key in METHODS[name]}
        else:
            found[name] = [] if item is ocp.InputError else arguments(item)
    return found


def output_of(words):
    out = io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.suppress(SystemExit):
        main(words)
    return out.getvalue()


def flags(command):
    return sorted(set(re.findall(r"(?<![\w-])--[a-z][\w-]*", output_of([command, "--help"]))))


def keys(value, path=""):
    """Each key's path, such as strategies[].cost."""
    if isinstance(value, list):
        return {key for item in value for key in keys(item, f"{path}[]")}
    found = set()
    for key, item in value.items() if isinstance(value, dict) else ():
        found |= {f"{path}.{key}".lstrip(".")} | keys(item, f"{path}.{key}")
    return found


def json_keys():
    """Runs every command in the current folder."""
    for name in ("format_1.toml", "levels.toml", "decay.xml"):
        shutil.copy(PROBLEMS / "released" / name, name)
    found = {}
    for line in RUNS:
        words = line.split()
        quiet = ["--no-plots"] * (words[0] not in ("new", "import", "schema"))
        data = json.loads(output_of([*words, "--json", *quiet]))
        found[line] = sorted(data if words[0] == "schema" else keys(data))
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder.resolve()
    folder.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        surface = {
            "signatures": signatures(),
            "flags": {command: flags(command) for command in COMMANDS},
            "keys": json_keys(),
        }
        shutil.copy("flu.toml", folder)
        for name in KEPT:
            shutil.copy(f"results/flu/{name}", folder)
        surface["values"] = {
            name: json.loads(Path(file).read_text())[key]
            for name, file, key in (
                ("summary", "results/flu/summary.json", "objective"),
                ("icer", "ranked/icer.json", "best"),
                ("fit", "results/flu/fit.json", "estimates"),
            )
        }
        surface["values"]["robust"] = ocp.simulate(
            ocp.load("flu.toml"), "results/flu/robust.csv"
        ).objective
    sections = (
        f' "{title}": {{\n'
        + ",\n".join(f"  {json.dumps(key)}: {json.dumps(item)}" for key, item in table.items())
        + "\n }"
        for title, table in surface.items()
    )
    (folder / "surface.json").write_text("{\n" + ",\n".join(sections) + "\n}\n")
    print(f"recorded in {folder}", file=sys.stderr)
