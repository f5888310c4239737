"""Plots of the result of `sroase.survey`."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Protocol, runtime_checkable

from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.plot.figure import Figure, check_result_type, create_figure, save_figure
from sroase.properties.method import get_known_properties

Row = Mapping[str, Any]

_TITLE = "Ordered minus random, with standard errors. Hollow: not significant. Square: not converged in size."


@runtime_checkable
class SurveyLike(Protocol):
    """The part of a survey result that the plots use."""

    @property
    def rows(self) -> list[dict[str, Any]]: ...


def get_display_format(name: str) -> tuple[str, str, float]:
    """Return the short name, display unit and conversion factor for differences of the property ``name``."""
    short_name, unit = "E" if name == "energy_per_atom" else name, get_known_properties()[name].unit
    return (short_name, f"m{unit}", 1e3) if unit.startswith("eV") else (short_name, unit, 1.0)


def list_compared_properties(rows: Iterable[Mapping[str, Any]]) -> list[str]:
    """Return the properties that have a difference in any of the survey ``rows``."""
    keys = dict.fromkeys(key for row in rows for key in row)
    return [key.removesuffix("_difference") for key in keys if key.endswith("_difference")]


def plot_survey(survey: SurveyLike, path: PathLike | None = None) -> Figure:
    """Plot the differences for each alloy and potential at the largest cell size, with one color per temperature.

    Args:
        survey: The result of `survey`.
        path: The output image file, such as ``"survey.png"``. Default: not saved.

    Returns:
        The matplotlib figure, with one panel per property.

    Example:
        >>> import sroase as sro
        >>> result = sro.survey("CuNi", "Onat2014", temperatures_K=900, sizes=2, cells=2, executor=1)
        >>> len(sro.plot_survey(result).axes)
        4
    """
    check_result_type(survey, SurveyLike, "survey")
    groups = _group_rows(survey.rows, _format_case)
    temperatures = sorted({row["temperature_K"] for row in survey.rows})
    names = list_compared_properties(survey.rows)
    figure, panels = create_figure(len(names), panel_size=(3.2, 1.5 + 0.36 * len(groups)))
    for axes, name in zip(panels, names, strict=True):
        axes.axvline(0, color="0.7", lw=1)
        for position, rows in enumerate(groups.values()):
            by_temperature = _group_rows(rows, lambda row: row["temperature_K"])
            for series_index, (temperature, series) in enumerate(by_temperature.items()):
                value, error, style = _get_point(max(series, key=lambda row: row["atoms"]), name)
                height = position + 0.7 * ((series_index + 0.5) / len(by_temperature) - 0.5)
                axes.errorbar(value, height, xerr=error, color=f"C{temperatures.index(temperature)}", **style)
        axes.set(xlabel=_format_axis_label(name), ylim=(len(groups) - 0.5, -0.5))
        has_tick_labels = (spec := axes.get_subplotspec()) is None or spec.is_first_col()
        axes.set_yticks(range(len(groups)), list(groups) if has_tick_labels else [], parse_math=False)
    _add_legend_and_title(figure, [f"{temperature:g} K" for temperature in temperatures])
    return save_figure(figure, path)


def plot_sizes(survey: SurveyLike, path: PathLike | None = None) -> Figure:
    """Plot the differences against the atom count, for each case with more than one cell size.

    Args:
        survey: The result of `survey`.
        path: The output image file, such as ``"survey.png"``. Default: not saved.

    Returns:
        The matplotlib figure, with one panel per property.

    Example:
        >>> import sroase as sro
        >>> result = sro.survey("CuNi", "Onat2014", temperatures_K=900, sizes=[2, 3], cells=2, executor=1)
        >>> len(sro.plot_sizes(result).axes)
        4
    """
    check_result_type(survey, SurveyLike, "survey")
    groups = _group_rows(survey.rows, lambda row: f"{_format_case(row)}, {row['temperature_K']:g} K")
    groups = {label: sorted(rows, key=lambda row: row["atoms"]) for label, rows in groups.items() if len(rows) > 1}
    if not groups:
        raise InputError("The survey has only one size. Pass multiple values as sizes to compare them.")
    sizes = sorted({row["atoms"] for rows in groups.values() for row in rows})
    names = list_compared_properties(row for rows in groups.values() for row in rows)
    figure, panels = create_figure(len(names), panel_size=(3.2, 3.8))
    for axes, name in zip(panels, names, strict=True):
        axes.axhline(0, color="0.7", lw=1)
        for index, rows in enumerate(groups.values()):
            # Offsets separate the error bars.
            atom_counts = [row["atoms"] * 1.15 ** (index / len(groups) - 0.5) for row in rows]
            points = [_get_point(row, name) for row in rows]
            axes.plot(atom_counts, [value for value, _, _ in points], color=f"C{index}", lw=1)
            for atom_count, (value, error, style) in zip(atom_counts, points, strict=True):
                axes.errorbar(atom_count, value, yerr=error, color=f"C{index}", **style)
        axes.set(xscale="log", xlabel="atoms", ylabel=_format_axis_label(name))
        axes.set_xticks(sizes, map(str, sizes))
        axes.set_xticks([], minor=True)
    _add_legend_and_title(figure, list(groups))
    return save_figure(figure, path)


def _format_axis_label(name: str) -> str:
    short_name, unit, _ = get_display_format(name)
    return f"Δ {short_name.replace('_', ' ')} ({unit.replace('m2', 'm²')})".removesuffix(" ()")


def _format_case(row: Row) -> str:
    return f"{row['alloy']}, {row['potential']}"


def _group_rows(rows: Sequence[Row], key: Callable[[Row], Any]) -> dict[Any, list[Row]]:
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(key(row), []).append(row)
    return groups


def _get_point(row: Row, name: str) -> tuple[float, float, dict[str, Any]]:
    if f"{name}_difference" not in row:
        return math.nan, math.nan, {}
    scale = get_display_format(name)[2]
    style = {"marker": "s" if row[f"{name}_converged"] is False else "o", "ms": 5, "capsize": 2}
    style |= {} if row[f"{name}_significant"] else {"mfc": "white"}
    return scale * row[f"{name}_difference"], scale * row[f"{name}_difference_stderr"], style


def _add_legend_and_title(figure: Figure, labels: Sequence[str]) -> None:
    from matplotlib.lines import Line2D

    handles = [Line2D([], [], color=f"C{index}", marker="o", ms=5) for index in range(len(labels))]
    names = [label.replace("$", r"\$") for label in labels]
    figure.legend(handles, names, loc="outside lower center", ncols=min(len(labels), 4), frameon=False)
    figure.suptitle(_TITLE, fontsize=11)
