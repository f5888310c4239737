"""Plots of alpha against temperature."""

import numpy as np
from ase.units import kB

from sroase.core.files import PathLike
from sroase.models.interactions import PairInteractions
from sroase.models.nimm import MAX_REDUCED_INTERACTION, solve_nimm
from sroase.order.pairs import iter_pairs
from sroase.plot.figure import Figure, check_result_type, create_figure, save_figure
from sroase.sampling.averages import TemperatureScan


def plot_temperature(
    scan: TemperatureScan,
    path: PathLike | None = None,
    *,
    interactions: PairInteractions | None = None,
    temperature_K: float | None = None,
    title: str = "",
) -> Figure:
    """Plot alpha of the unlike pairs against temperature, with one panel per shell.

    Hollow markers indicate long-range order, phase separation or incomplete equilibration. The error bars include the
    finite-size error.

    Args:
        scan: The result of `MonteCarlo.scan`, or the ``scan`` of a prediction.
        path: The output image file, such as ``"order.png"``. Default: not saved.
        interactions: `PairInteractions` whose NIMM curves are drawn too. Default: none.
        temperature_K: A temperature in kelvin to mark by a line. Default: none.
        title: The figure title. Default: none.

    Returns:
        The matplotlib figure.

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("fcc", 4, "CuNi")
        >>> atoms.symbols = "CuNi" * 128
        >>> sampler = sro.MonteCarlo(atoms, 900, calc=sro.NIMMCalculator({"Cu-Ni": 0.03}), seed=1)
        >>> figure = sro.plot_temperature(sampler.scan([1200, 900, 600], 200), "scan.png")
    """
    from matplotlib.lines import Line2D

    check_result_type(scan, TemperatureScan, "MonteCarlo.scan")
    order, temperatures = scan.points[0].order, scan.temperatures_K
    is_flagged = np.array([point.long_range is not None or not point.equilibrated for point in scan])
    curve_temperatures = np.geomspace(0.95 * temperatures.min(), 1.05 * temperatures.max(), 60)
    curve_temperatures = (
        curve_temperatures[np.abs(interactions.V).max() < MAX_REDUCED_INTERACTION * kB * curve_temperatures]
        if interactions
        else curve_temperatures
    )
    curves = (
        [solve_nimm(interactions, order.composition, T, warn=False) for T in curve_temperatures] if interactions else []
    )
    shell_count = len(order.alpha)
    figure, panels = create_figure(shell_count, max_columns=3, panel_size=(5.0 if shell_count > 1 else 6.5, 3.8))
    handles, ramps = [], [point.cooling for point in scan if point.cooling]
    for shell, axes in enumerate(panels):
        axes.axhline(0, color="0.8", lw=1)
        if temperature_K is not None:
            axes.axvline(temperature_K, color="0.5", lw=1, ls=":")
        for index, (label, i, j) in enumerate(iter_pairs(order.species, like=False)):
            color, marker = f"C{index % 10}", "os^Dv"[index // 10 % 5]
            alpha, error = scan[label][:, shell], np.nan_to_num(scan.error(label)[:, shell])
            error = np.hypot(error, [point.systematic[shell, i, j] for point in scan])
            for ramp in ramps:
                axes.plot(ramp.temperatures_K, ramp.alpha[:, shell, i, j], color=color, lw=0.6, alpha=0.4)
            for mask, face_color in ((~is_flagged, color), (is_flagged, "white")):
                axes.errorbar(
                    temperatures[mask], alpha[mask], error[mask], fmt=marker, ms=5, color=color, mfc=face_color
                )
            if curves and shell < len(curves[0].alpha):
                axes.plot(curve_temperatures, [curve[label][shell] for curve in curves], color=color, lw=1.2)
            if shell == 0:
                handles.append(Line2D([], [], color=color, marker=marker, ms=5, ls="", label=label))
        axes.set(xlabel="temperature (K)", ylabel=r"$\alpha$ (negative: favored)", title=f"Shell {shell + 1}")
    handles.append(Line2D([], [], color="0.2", marker="o", ms=5, ls="", label="Monte Carlo"))
    if is_flagged.any():
        label = "long-range order, two\nphases or not equilibrated"
        handles.append(Line2D([], [], color="0.2", marker="o", ms=5, mfc="white", ls="", label=label))
    if ramps:
        handles.append(Line2D([], [], color="0.2", lw=0.6, alpha=0.4, label="cooling ramp"))
    if curves:
        handles.append(Line2D([], [], color="0.2", lw=1.2, label="NIMM"))
    figure.legend(handles=handles, loc="outside right center", frameon=False, ncols=1 + len(handles) // 16)
    if interactions and any(interactions.notes_at(T) for T in temperatures):
        title += f"\nExtrapolated from the interactions at {interactions.temperature_K:g} K"
    if title:
        figure.suptitle(title.strip(), parse_math=False)
    return save_figure(figure, path)


def plot_potentials(scans: dict[str, TemperatureScan], path: PathLike | None = None, *, title: str = "") -> Figure:
    """Compare potentials: alpha by pair at a single temperature, or else first-shell alpha against temperature."""
    orders = [scan.points[0].order for scan in scans.values()]
    pairs = [label for label, _, _ in iter_pairs(orders[0].species, like=False)]
    temperatures = {point.temperature_K for scan in scans.values() for point in scan}
    panel_count = len(pairs) if len(temperatures) > 1 else min(len(order.alpha) for order in orders)
    width = 4.2 if len(temperatures) > 1 else max(4.6, 0.7 * len(pairs))
    figure, panels = create_figure(panel_count, max_columns=3, panel_size=(width if panel_count > 1 else 6.5, 3.8))
    for panel, axes in enumerate(panels):
        axes.axhline(0, color="0.6", lw=1)
        axes.set_ylabel(r"$\alpha$ (negative: favored)")
        for index, (name, scan) in enumerate(scans.items()):
            color, label, bar_width = f"C{index % 10}", name if panel == 0 else None, 0.8 / len(scans)
            if len(temperatures) > 1:
                alpha, error = scan[pairs[panel]][:, 0], scan.error(pairs[panel])[:, 0]
                axes.errorbar(scan.temperatures_K, alpha, error, fmt="o-", ms=4, color=color, label=label)
                axes.set(xlabel="temperature (K)", title=f"{pairs[panel]}, shell 1")
            else:
                alpha, error = np.transpose([(scan[pair][0, panel], scan.error(pair)[0, panel]) for pair in pairs])
                positions = np.arange(len(pairs)) + bar_width * (index + 0.5) - 0.4
                axes.bar(positions, alpha, 0.9 * bar_width, yerr=error, color=color, label=label, error_kw={"lw": 1})
                axes.set(xticks=range(len(pairs)), xticklabels=pairs, title=f"Shell {panel + 1}")
        if panel:
            axes.sharey(panels[0])
    panels[0].autoscale()
    for text in figure.legend(loc="outside right center", frameon=False).get_texts():
        text.set_parse_math(False)
    figure.suptitle(title if len(temperatures) > 1 else f"{title} at {min(temperatures):g} K", parse_math=False)
    return save_figure(figure, path)
