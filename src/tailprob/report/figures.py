"""A plot as a file, or as an image inside a page. Neither touches Matplotlib's global state.

Throughout, `draw` is a function that draws the plot on the Matplotlib Axes that it is given.
"""

import base64
import io
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from tailprob.basics.extras import require
from tailprob.errors import InputError

# A function that draws on the Matplotlib Axes that it is given.
Draw = Callable[[Any], object]

_INCHES_IN_A_PAGE = (4.6, 3.3)
_INCHES_IN_A_FILE = (6.0, 4.0)


def image_url(draw: Draw) -> str:
    """Return the plot as a data URL of an SVG image."""
    buffer = io.BytesIO()
    _render(draw, buffer, _INCHES_IN_A_PAGE, format="svg", metadata={"Date": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"


def check_picture(path: Path) -> None:
    """Raise an error unless Matplotlib is installed and the path has the suffix of a format that can be written."""
    require("matplotlib.figure", "plot", "A plot")
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: a plot is written as .png, .svg or .pdf.")


def save_figure(draw: Draw, path: Path) -> None:
    """Write the plot to a file, in the format of the path's suffix."""
    check_picture(path)
    try:
        _render(draw, path, _INCHES_IN_A_FILE, dpi=130)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from None


def _render(draw: Draw, destination: Path | io.BytesIO, inches: tuple[float, float], **options: Any) -> None:
    """Draw on a new figure whose width and height are `inches`, and write it to the file or buffer `destination`.

    `options` go to Matplotlib's `savefig`.
    """
    figure = require("matplotlib.figure", "plot", "A plot").Figure(figsize=inches, layout="constrained")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A user's name for an input may have glyphs that the font lacks.
        draw(figure.subplots())
        figure.savefig(destination, **options)
