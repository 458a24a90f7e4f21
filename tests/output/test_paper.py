import csv
import os
import re
import shutil
import subprocess
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
import tomlkit
from models import DRAIN, ECONOMICS, SIR, merged, paper, variant
from pytest import approx

import ocp
from ocp.model.compartments import arrows_of
from ocp.output.figures.plane import plane
from ocp.output.figures.style import STYLE
from ocp.output.figures.typesetting import typeset
from ocp.output.text.escaping import latex_text

HOSTILE = r"$x$ & 50% \input{nowhere} #_^"
needs_latex = pytest.mark.skipif(
    not shutil.which("pdflatex") and not os.environ.get("OCP_SKIP_NOTHING"), reason="no LaTeX"
)


def compiled(file):
    words = [
        "pdflatex",
        "-interaction=nonstopmode",
        "-halt-on-error",
        "-no-shell-escape",
        file.name,
    ]
    run = subprocess.run(words, cwd=file.parent, capture_output=True, text=True, errors="replace")
    assert run.returncode == 0, run.stdout[-2000:]
    return run.stdout


@needs_latex
def test_the_paper_compiles_and_its_tables_fit_an_articles_page(cli, coarse_frontier):
    tables = merged(
        SIR,
        economics=ECONOMICS | {"unit": HOSTILE, "currency": "$", "recovered": "gamma*I"},
        labels={"I": HOSTILE},
        strategies={HOSTILE: ["u"], "both of the two controls, at once": ["u", "v"]},
        epidemic={"infected": ["I"], "new_infections": {"I": "infections"}},
        uncertainty={"beta": {"uniform": [0.35, 0.45]}},
    )
    Path("p.toml").write_text(tomlkit.dumps({"name": HOSTILE, **tables}))
    file = Path(cli("report", "p.toml", "--latex", "--samples", 20, "--json").data["report"])
    assert "Overfull \\hbox" not in compiled(file)
    assert {"Model", "Optimality system", "Methods"} < {
        *re.findall(r"\\section{(.*)}", file.read_text())
    }
    cli("solve", "p.toml", "--wtp", 5, "--no-plots")
    (page := file.with_name("page.tex")).write_text(
        r"\documentclass{article}\begin{document}\input{strategies}\end{document}"
    )
    assert "Overfull" not in compiled(page)


def test_the_share_averted_and_the_iar():
    tables = {"economics": {"recovered": "4*u"}, "objective": {"running": "u^2 + 1.2*x"}}
    row = ocp.compare_strategies(variant(DRAIN, **tables)).to_dict()["strategies"][1]
    assert (row["averted_share"], row["iar"]) == approx((0.2, 0.2 / 1.2), rel=1e-4)


def test_names_are_typeset_and_other_text_is_not():
    assert typeset("Lambda_h (in $)") == r"$Λ_{\mathrm{h}}$ (in \$)"
    assert typeset("day_ill, beta, u1") == r"day_ill, β, $u_{\mathrm{1}}$"


def test_a_diagram_has_the_rates_of_written_equations():
    assert set(arrows_of(variant(SIR).model)) == {
        ("S", "I", "infections"),
        ("S", "R", "doses"),
        ("I", "R", "gamma*I"),
    }


def test_no_label_on_the_plane_covers_another_or_a_point():
    with matplotlib.rc_context(STYLE):
        figure = plane(ocp.compare_strategies(paper("ghana")).to_dict())
        figure.draw_without_rendering()
    (axes,) = figure.axes
    boxes = [matplotlib.text.Text.get_window_extent(text) for text in axes.texts]
    points = axes.transData.transform([text.xy for text in axes.texts])
    assert len(boxes) == 8 and all(box.count_overlaps(boxes) == 1 for box in boxes)
    assert not any(box.count_contains(points) for box in boxes)


def test_a_figures_numbers_are_in_a_file(cli):
    Path("p.toml").write_text(tomlkit.dumps(merged(DRAIN, objective={"running": "u^2 + 1.2*x"})))
    cli("solve", "p.toml", "--each")
    rows = csv.DictReader(Path("results/p/strategy_1_u.figure.csv").read_text().splitlines())
    t, u = np.array([(r["x"], r["y"]) for r in rows if r["panel"] == "(b) u"], float).T
    assert u == approx(0.6 * (1 - t), abs=1e-3)


def test_every_result_plots_and_makes_a_frame():
    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    problem = paper("flu")
    data = pd.read_csv(problem.model.root.source.folder / "flu_synthetic.csv")
    table = pd.DataFrame({"cost": [0, 5], "QALYs": [1, 2]}, ["old", "new"])
    results = [
        ocp.optimize(problem),
        ocp.compare_strategies(problem),
        ocp.frontier(problem),
        ocp.icer(table),
        ocp.r0(problem),
        ocp.equilibria(problem),
        ocp.bifurcation(problem, "beta", 0.1, 1),
        ocp.sensitivity(problem, samples=30),
        ocp.scan(problem, {"beta": [0.4, 0.5]}),
        ocp.fit(problem, data, starts=1),
        ocp.uncertainty(problem, samples=10),
        ocp.explain(problem),
    ]
    for result in results:
        assert len(result.to_frame()) and result._repr_html_().startswith("<")
        assert result.plot() is plt.gcf() and plt.gcf().axes
        plt.close()
    assert results[3].to_frame()["icer"].iloc[1] == 5


def test_a_policy_of_numbers_and_functions():
    assert ocp.simulate(variant(DRAIN), {"u": 0.25})["x"][-1] == approx(0.75)
    found = ocp.simulate(variant(DRAIN), {"u": lambda t: t**2 * (t > 1 / np.pi)})
    assert found["x"][-1] == approx(1 - (1 - np.pi**-3) / 3, rel=1e-6)
    with pytest.raises(ocp.InputError, match="unknown control"):
        ocp.simulate(variant(DRAIN), {"v": 1})


def test_letters_become_latexs_own_commands():
    assert latex_text("cœur łş ₦ R₀") == r"c\oe{}ur \l{}\c{s} \textnaira{} R\textsubscript{0}"
    assert latex_text("s\u0327 i\u0304") == latex_text("ş ī") == r"\c{s} \={\i}"


@needs_latex
def test_every_latin_letter_and_currency_compiles_with_no_package(tmp_path):
    names = "Śląskie Iași İzmir Þórð Thừa Thiên Huế Đắk Lắk Hải Phòng Ọ̀yọ́ ŋ́ GH₵ ₹ Ελλάδα"
    assert "U+" not in latex_text(names)
    blocks = ((0x20, 0x400), (0x1E00, 0x1F00), (0x2000, 0x2200))
    signs = " ".join(chr(code) for block in blocks for code in range(*block))
    (page := tmp_path / "page.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}\section{{{latex_text(names)}}}"
        rf"{latex_text(signs)}\end{{document}}",
        "utf-8",
    )
    compiled(page)
    assert b"Missing character" not in page.with_suffix(".log").read_bytes()
