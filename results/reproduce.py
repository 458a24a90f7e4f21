"""Regenerates results/reproduction/ from the recipes in results/papers/.

    python results/reproduce.py [--data FOLDER] [PAPER ...]

A recipe lists runs of ocp's commands, and the paper's printed figures to set beside them.
"""

from __future__ import annotations

import argparse
import io
import json
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import tomlkit
from PIL import Image

from ocp.files.writing import write_files
from ocp.output.text.analyses import equilibria_text, fit_text, r0_text, scan_text
from ocp.output.text.costs import advice, cost_table
from ocp.output.text.tables import Table, number

HERE = Path(__file__).parent
TEXTS = {"fit": fit_text, "equilibria": equilibria_text, "r0": r0_text, "scan": scan_text}


def run(paper: str, recipe: dict[str, Any], data: Path | None, out: Path) -> dict[str, Any]:
    problem = tomllib.loads((HERE.parent / "problems" / f"{paper}.toml").read_text("utf-8"))
    for table, changes in recipe.get("change", {}).items():
        problem[table] = problem.get(table, {}) | changes
    file = out / ("table.csv" if "table" in recipe else "problem.toml")
    write_files(out, {file.name: recipe.get("table") or tomlkit.dumps(problem)})
    command, *words = recipe["command"].split()
    words += [str(data / recipe["data"])] if data and "data" in recipe else []
    line = [sys.executable, "-m", "ocp", command, str(file), *words, "--json", "--out", str(out)]
    line += [] if "figures" in recipe else ["--no-plots"]
    return json.loads(subprocess.run(line, stdout=subprocess.PIPE, check=True).stdout)


def small(file: Path) -> bytes:
    image, out = Image.open(file).convert("RGB"), io.BytesIO()
    image = image.resize((image.width * 2 // 5, image.height * 2 // 5), Image.Resampling.LANCZOS)
    image.quantize(64, Image.Quantize.FASTOCTREE).save(out, "png", optimize=True)
    return out.getvalue()


def compared(claim: dict[str, Any], results: dict[str, Any]) -> list[list[str]]:
    """A number agrees within 1%. A claim with a table of values is one row for each."""
    ours = results
    for key in claim["ours"].split("."):
        ours = ours[int(key) if isinstance(ours, list) else key]
    pairs = [(claim["what"], claim["printed"], ours)]
    if isinstance(claim["printed"], dict):
        pairs = [(f"{claim['what']} {k}", v, ours[k]) for k, v in claim["printed"].items()]
    rows = []
    for what, printed, found in pairs:
        if isinstance(printed, int | float):
            agrees, shown = (
                abs(found - printed) <= 0.01 * abs(printed),
                [number(printed), number(found)],
            )
        else:
            agrees, shown = (
                found == printed,
                [v if isinstance(v, str) else ", ".join(v) for v in (printed, found)],
            )
        rows.append([what, *shown, "agrees" if agrees else f"differs: {claim['why']}"])
    return rows


def reproduce(paper: str, data: Path | None) -> None:
    recipes = tomllib.loads((HERE / "papers" / f"{paper}.toml").read_text("utf-8"))
    folder = HERE / "reproduction" / paper
    files: dict[str, str | bytes] = {}
    results, sections, fits = {}, [], []
    for name, recipe in recipes["runs"].items():
        if "data" in recipe and not data:
            print(f"{paper}: without --data, the earlier fit stays", file=sys.stderr)
            continue
        with tempfile.TemporaryDirectory() as out:
            results[name] = result = run(paper, recipe, data, Path(out))
            figures = recipe.get("figures", [])
            files |= {f"{name}_{stem}.png": small(Path(out) / f"{stem}.png") for stem in figures}
        if "title" not in recipe:
            continue
        command = recipe["command"].split()[0]
        parts = [
            f"## {recipe['title']}",
            recipe.get("text", "").strip(),
            f"`ocp {recipe['command']}`",
        ]
        if result.get("strategies"):
            parts += [cost_table(result).markdown().strip(), *advice(result)]
        elif recipe.get("print"):
            parts.append(f"```text\n{TEXTS[command](result)}\n```")
            parts += [f"Warning: {warning}" for warning in result["warnings"]]
        parts += [f"![{stem}]({name}_{stem}.png)" for stem in figures]
        (fits if "data" in recipe else sections).append("\n\n".join(filter(None, parts)))
    rows = [row for claim in recipes["claims"] for row in compared(claim, results)]
    table = Table(["figure", "printed", "ours", "verdict"], rows).markdown().strip()
    page = [f"# {recipes['title']}", recipes["text"].strip(), table, *sections]
    if any("data" in recipe for recipe in recipes["runs"].values()):
        page.append("The fit to reported cases is in [fit.md](fit.md).")
    files["README.md"] = "\n\n".join(page) + "\n"
    if fits:
        credit = "Data: JHU CSSE COVID-19 Data (Dong, Du and Gardner, 2020), CC BY 4.0."
        files["fit.md"] = "\n\n".join([*fits, credit]) + "\n"
    write_files(folder, files)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("papers", nargs="*")
    parser.add_argument("--data", type=Path, help="the folder of the case series, for the fits")
    args = parser.parse_args()
    for name in args.papers or sorted(file.stem for file in (HERE / "papers").glob("*.toml")):
        reproduce(name, args.data)
