"""A figure as a PNG file.

`savefig` tries five filters on each row of pixels, and passes twice through a figure whose layout
is fitted. Lines on white compress as well with no filter, in a quarter of the time.
"""

from __future__ import annotations

import struct
import zlib

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_BITS, _RGBA, _METRES = 8, 6, 1  # the format's codes
_INCH = 0.0254  # metres


def _chunk(kind: bytes, data: bytes) -> bytes:
    return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))


def png(figure: Figure, dpi: int) -> bytes:
    figure.set_dpi(dpi)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()  # type: ignore[no-untyped-call]
    pixels = np.asarray(canvas.buffer_rgba())  # type: ignore[no-untyped-call]
    height, width, _ = pixels.shape
    rows = np.zeros((height, 1 + 4 * width), np.uint8)  # each starts with its filter: 0 is none
    rows[:, 1:] = pixels.reshape(height, -1)
    per_metre = round(dpi / _INCH)
    chunks = [
        _chunk(b"IHDR", struct.pack(">IIBB3x", width, height, _BITS, _RGBA)),
        _chunk(b"pHYs", struct.pack(">IIB", per_metre, per_metre, _METRES)),
        _chunk(b"IDAT", zlib.compress(rows.data, 3)),
        _chunk(b"IEND", b""),
    ]
    return _SIGNATURE + b"".join(chunks)
