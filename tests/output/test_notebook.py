"""Problems and solutions in Jupyter."""

from models import REGULATOR, variant

import ocp


def test_notebook_displays_keep_names_as_text():
    problem = ocp.Problem.from_dict({**REGULATOR, "name": "<script>"})
    for shown in (problem._repr_html_(), ocp.optimize(problem)._repr_html_()):
        assert "&lt;script&gt;" in shown and "<script>" not in shown
    assert "<img" in ocp.simulate(variant(REGULATOR))._repr_html_()
