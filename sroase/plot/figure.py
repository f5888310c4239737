"""Figure creation and output without pyplot, so no window opens and the caller's backend is unchanged."""

import io
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sroase.core.errors import InputError
from sroase.core.files import PathLike, check_writable, write_atomically
from sroase.core.validation import validate_choice

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
else:
    Axes = Figure = Any  # matplotlib is imported lazily.

FORMATS = (".png", ".pdf", ".svg", ".eps", ".jpg", ".jpeg", ".tif", ".tiff")
# The Okabe-Ito palette, which is color-blind safe, unlike the usual element colors of the transition metals.
COLORS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#f0e442", "#000000")


def check_figure(path: PathLike | None) -> None:
    """Raise `InputError` if ``path`` is not writable or has no supported image extension."""
    if path is not None:
        validate_choice("figure file extension", Path(path).suffix.lower(), FORMATS)
        check_writable(path)


def check_result_type(result: object, expected_type: type, source: str) -> None:
    """Raise `InputError` unless ``result`` is an ``expected_type``, which the function named ``source`` returns."""
    if not isinstance(result, expected_type):
        raise InputError(f"This figure requires the result of {source}, not a {type(result).__name__}.")


def create_figure(
    count: int = 1, *, max_columns: int = 5, panel_size: Sequence[float] = (4.4, 3.6)
) -> tuple[Figure, list[Axes]]:
    """Create a figure with ``count`` axes in balanced rows of at most ``max_columns``. ``panel_size`` is in inches."""
    from matplotlib.figure import Figure

    row_count = math.ceil(count / max_columns)
    column_count = math.ceil(count / row_count)
    figure = Figure(figsize=(panel_size[0] * column_count, panel_size[1] * row_count), layout="constrained")
    vars(figure)["_repr_png_"] = partial(_render_png, figure)  # Lets Jupyter display the figure without pyplot.
    grid = figure.add_gridspec(row_count, column_count)
    return figure, [figure.add_subplot(grid[index]) for index in range(count)]


def _render_png(figure: Figure) -> bytes:
    content = io.BytesIO()
    figure.savefig(content, format="png")
    return content.getvalue()


def save_figure(figure: Figure, path: PathLike | None) -> Figure:
    """Write ``figure`` atomically unless ``path`` is None, and return it."""
    if path is not None:
        check_figure(path)
        with write_atomically(path) as temporary_path:
            figure.savefig(temporary_path, dpi=150)
    return figure
