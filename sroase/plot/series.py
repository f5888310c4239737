"""Plots of alpha along a trajectory or an anneal."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from sroase.core.files import PathLike
from sroase.order.pairs import iter_pairs
from sroase.order.series import OrderSeries
from sroase.plot.figure import Figure, check_result_type, create_figure, save_figure

if TYPE_CHECKING:  # `sroase analyze` imports this module, and needs no sampler.
    from sroase.sampling.averages import Averages

_TEMPERATURE_TICKS = 8  # Over the full width of the figure.


def plot_trajectory(series: OrderSeries, path: PathLike | None = None) -> Figure:
    """Plot alpha of the unlike pairs against timestep or frame, with one panel per shell.

    Args:
        series: The result of `analyze_trajectory`.
        path: The output image file, such as ``"alpha.png"``. Default: not saved.

    Returns:
        The matplotlib figure.

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("bcc", 3, "NiAl", a=2.88)
        >>> atoms.symbols = "NiAl" * 27
        >>> len(sro.plot_trajectory(sro.analyze_trajectory([atoms, atoms])).axes)
        2
    """
    check_result_type(series, OrderSeries, "analyze_trajectory")
    steps = [step for step in series.timesteps if isinstance(step, int | float)]
    is_timed = len(steps) == len(series) and steps == sorted(set(steps))
    times, label = (steps, "timestep") if is_timed else (series.frames, series.unit)
    return save_figure(_draw_series(series.species, series.alpha, times, label), path)


def plot_anneal(result: "Averages", alpha_series: np.ndarray, path: PathLike | None = None) -> Figure:
    """Draw alpha after each sweep of an anneal. A cooling ramp comes first, shaded, with its temperatures on top."""
    cooling = result.cooling
    alpha = alpha_series if cooling is None else np.r_[cooling.alpha, alpha_series]
    figure = _draw_series(result.order.species, alpha, range(1, len(alpha) + 1), "sweep")
    if cooling is not None:
        temperatures_K = np.append(cooling.temperatures_K, result.temperature_K)
        for axes in figure.axes:
            axes.axvspan(1, len(temperatures_K), color="0.92", zorder=0)
        tick_count = max(1, round(_TEMPERATURE_TICKS * len(temperatures_K) / len(alpha)))
        indices = np.unique(np.linspace(len(temperatures_K) - 1, 0, tick_count).round().astype(int))
        top_axis = figure.axes[0].secondary_xaxis("top")
        top_axis.set_xticks(indices + 1, [f"{value:.0f}" for value in temperatures_K[indices]])
        top_axis.set_xlabel(f"temperature (K); shaded: cooling from {temperatures_K[0]:.0f} K")
    return save_figure(figure, path)


def _draw_series(species: Sequence[str], alpha: np.ndarray, times: Sequence[float], x_label: str) -> Figure:
    shell_count = alpha.shape[1]
    figure, panels = create_figure(shell_count, max_columns=1, panel_size=(7.0, 2.6))
    for shell, axes in enumerate(panels):
        axes.axhline(0, color="0.8", lw=1)
        for index, (label, i, j) in enumerate(iter_pairs(species, like=len(species) == 1)):
            style = ("-", "--", ":", "-.")[index // 10 % 4]
            axes.plot(times, alpha[:, shell, i, j], style, marker="." if len(alpha) < 60 else "", label=label)
        axes.set_ylabel(rf"$\alpha$, shell {shell + 1}")
        axes.locator_params("x", nbins=6, integer=True)
    axes.set_xlabel(x_label)
    handles, labels = axes.get_legend_handles_labels()
    figure.legend(
        handles, labels, loc="outside right upper", frameon=False, ncols=1 + len(labels) // (11 * shell_count)
    )
    return figure
