"""Plot of diffuse scattering."""

import textwrap
from collections.abc import Mapping, Sequence

import numpy as np

from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.order.scattering.pattern import DEFAULT_EXTENT, DEFAULT_POINT_COUNT, DiffusePattern
from sroase.order.scattering.section import LAUE_UNITS, Section
from sroase.plot.figure import Axes, Figure, check_figure, create_figure, save_figure

_MAX_LINEAR_INTENSITY = 15.0  # Laue units. With higher peaks, the color scale is logarithmic above 1.


def plot_scattering(
    patterns: DiffusePattern | Section | Mapping[str, DiffusePattern | Section],
    path: PathLike | None = None,
    *,
    section: str = "hk0",
    extent: float | Sequence[float] = DEFAULT_EXTENT,
    points: int = DEFAULT_POINT_COUNT,
) -> Figure:
    """Plot a plane of diffuse scattering as a map, or a line as a curve, with a caption that describes the model.

    Args:
        patterns: A result of `diffuse_scattering` or a section of one. A dict of them, keyed by title, is plotted side
            by side on one scale.
        path: The output image file, such as ``"pattern.png"``. Default: not saved.
        section: A plane such as ``"hk0"`` (the default) or ``"hhl"``, or a line such as ``"h00"``.
        extent: The upper limit of each Miller index, or its lower and upper limits. Default: 2.
        points: The number of points along each index. Default: 121.

    Returns:
        The matplotlib figure.

    Example:
        >>> import sroase as sro
        >>> pattern = sro.diffuse_scattering(sro.SROTarget("Cu3Au", {"Au-Cu": [-0.1, 0.1]}), lattice="fcc")
        >>> figure = sro.plot_scattering(pattern, "pattern.png", section="hhl", points=41)
    """
    check_figure(path)
    patterns_by_title = patterns if isinstance(patterns, Mapping) else {"": patterns}
    if not patterns_by_title or not all(
        isinstance(pattern, DiffusePattern | Section) for pattern in patterns_by_title.values()
    ):
        raise InputError("patterns must be a result of diffuse_scattering, or a dict of such results.")
    sections = {
        title: pattern if isinstance(pattern, Section) else pattern.section(section, extent=extent, points=points)
        for title, pattern in patterns_by_title.items()
    }
    if len({section_data.intensity.ndim for section_data in sections.values()}) > 1:
        raise InputError("patterns mixes planes and lines. Plot them separately.")
    if len(units := {section_data.unit for section_data in sections.values()}) > 1:
        raise InputError(f"The patterns are in {' and '.join(sorted(units))}, and cannot share a scale.")
    first = next(iter(sections.values()))
    figure = _plot_lines(sections) if first.intensity.ndim == 1 else _plot_planes(sections)
    figure.suptitle(f"{first.description[0].replace(' of the target for ', ' of ')}, on {first.name}", parse_math=False)
    return save_figure(figure, path)


def _format_caption(section_data: Section) -> str:
    return textwrap.fill(section_data.description[1], 62)


def _plot_lines(sections: Mapping[str, Section]) -> Figure:
    figure, (axes,) = create_figure(panel_size=(6.4, 4.4))
    for title, section_data in sections.items():
        (line,) = axes.plot(
            section_data.steps,
            section_data.intensity,
            label=f"{title}\n{_format_caption(section_data)}".strip(),
        )
        axes.fill_between(
            section_data.steps,
            section_data.intensity - section_data.error,
            section_data.intensity + section_data.error,
            color=line.get_color(),
            alpha=0.2,
        )
    axes.axhline(float(section_data.unit == LAUE_UNITS), color="0.8", lw=1, zorder=0)
    axes.set(xlabel=next(iter(section_data.directions)), ylabel=f"intensity ({section_data.unit})")
    figure.legend(loc="outside lower center", frameon=False, fontsize="x-small", ncols=min(2, len(sections)))
    return figure


def _plot_planes(sections: Mapping[str, Section]) -> Figure:
    from matplotlib.colors import Normalize, SymLogNorm

    figure, panels = create_figure(len(sections), panel_size=(4.0 + 1.4 / len(sections), 4.9))
    max_intensity = max(section_data.intensity.max() for section_data in sections.values())
    unit = next(iter(sections.values())).unit
    norm = (
        Normalize(0, max(max_intensity, 2 * (unit == LAUE_UNITS)))
        if max_intensity < _MAX_LINEAR_INTENSITY
        else SymLogNorm(1, vmin=0, vmax=max_intensity)
    )
    for axes, (title, section_data) in zip(panels, sections.items(), strict=True):
        _draw_plane(axes, section_data, norm)
        axes.set_title(title, parse_math=False)
    has_negative = any(section_data.intensity.min() < 0 for section_data in sections.values())
    colorbar_axes = axes.inset_axes((1.05, 0, 0.05, 1))
    figure.colorbar(
        axes.collections[0], colorbar_axes, label=f"intensity ({unit})", extend="min" if has_negative else "neither"
    )
    return figure


def _draw_plane(axes: Axes, section_data: Section, norm: object) -> None:
    """Draw a plane with true reciprocal-space angles and lengths, so that an oblique plane is a parallelogram."""
    from matplotlib import colormaps

    (x_label, first), (y_label, second) = section_data.directions.items()
    shear = first @ second / (first @ first)
    u, v = np.meshgrid(section_data.steps, section_data.steps, indexing="ij")
    colormap = colormaps["magma"].with_extremes(under="steelblue")
    style = {"shading": "gouraud", "cmap": colormap, "norm": norm, "rasterized": True}
    axes.pcolormesh(u + shear * (v - v.min()), v, section_data.intensity, **style)  # type: ignore[arg-type]
    axes.set_aspect(float(np.linalg.norm(second - shear * first) / np.linalg.norm(first)))
    axes.set(xlabel=x_label, ylabel=y_label)
    caption = {"ha": "center", "va": "top", "fontsize": "x-small", "textcoords": "offset points"}
    axes.annotate(_format_caption(section_data), (0.5, 0), (0, -36), xycoords="axes fraction", **caption)  # type: ignore[arg-type]
