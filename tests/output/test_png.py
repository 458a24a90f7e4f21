"""PNG files, against Matplotlib's own."""

import io

import numpy as np
from matplotlib import rc_context
from PIL import Image
from pytest import approx

from ocp.output.figures.style import STYLE, render, single_panel


def drawing():
    figure, axes = single_panel("time", "cases", 1.5)
    axes.fill_between([0, 1, 2], [0, 3, 1], alpha=0.3, label="band")
    figure.legend(loc="outside right center")
    return figure


def test_a_png_has_the_pixels_and_the_resolution_of_savefig():
    expected = io.BytesIO()
    with rc_context(STYLE):
        drawing().savefig(expected, format="png", dpi=300)
    file = render({"a": drawing}, "png")["a.png"]
    Image.open(io.BytesIO(file)).verify()
    image = Image.open(io.BytesIO(file))
    assert np.array_equal(image, Image.open(expected))
    assert image.info["dpi"] == approx((300, 300), abs=0.01)
