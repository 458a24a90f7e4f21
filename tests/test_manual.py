"""The manual's examples run, and print what it shows, but for the last digits."""

import re
import shlex
import shutil
from pathlib import Path

import matplotlib
import pytest
from models import ROOT


def blocks(page):
    return re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.M | re.S)


def rounded(line):
    line = re.sub(r"\de-\d\d|(?<=\d  )\d+$", "small", line)
    return re.sub(
        r"\d[\d,]*\.?\d*", lambda n: f"{float(n[0].replace(',', '')):.3g}", " ".join(line.split())
    )


@pytest.mark.parametrize(
    "page", ["README.md", "docs/tutorial.md", "docs/python.md", "docs/examples.md"]
)
def test_examples(cli, page):
    matplotlib.use("agg")
    shutil.copytree(ROOT / "problems", "problems")
    names, ran = {}, 0
    for language, text in blocks(page):
        if language == "toml":
            with Path("sir.toml").open("a") as file:
                file.write(text + "\n")
        elif language == "python":
            exec(text, names)
            ran += 1
        elif language == "console":
            for command, shown in re.findall(r"^\$ ocp (.*)\n((?:[^$].*\n|\n)*)", text, re.M):
                run, ran = cli(*shlex.split(command)), ran + 1
                assert run.code == 0, run.err
                assert set(map(rounded, shown.splitlines())) <= set(
                    map(rounded, run.out.splitlines())
                )
    assert ran


def test_links_lead_somewhere():
    for page in [
        ROOT / "README.md",
        ROOT / "results/README.md",
        *ROOT.glob("docs/*.md"),
        *ROOT.glob("results/reproduction/*/*.md"),
    ]:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), (page, target)
