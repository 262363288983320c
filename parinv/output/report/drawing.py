"""What all figures share. Names from users' files go in the page's text, never in a figure."""

import base64
import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

POSTERIOR, PRIOR, TRUTH, FLAGGED = "#0b6aa8", "#8a8a8a", "#111111", "#d1491f"
_COMPRESSION = 3  # zlib's level. Its usual one takes as long as the drawing.
_STYLE: Any = {
    "figure.dpi": 120,
    "font.size": 9,
    "axes.titley": 1.0,  # No figure has a title, but finding its place would measure every label.
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
}


@contextmanager
def styled() -> Iterator[None]:
    """Use matplotlib's defaults and parinv's style, whatever the user's own settings."""
    with mpl.rc_context():
        mpl.rcdefaults()
        mpl.rcParams.update(_STYLE)
        yield


def embedded(figure: Figure) -> str:
    """Return the figure as the source of an image."""
    buffer, canvas = io.BytesIO(), FigureCanvasAgg(figure)
    canvas.draw()
    pixels = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    pixels.save(buffer, "png", compress_level=_COMPRESSION)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
