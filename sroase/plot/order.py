"""Plots of one structure: heat maps of alpha, an atomic layer colored by species, and a designer's convergence."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ase import Atoms

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.core.types import StructureLike
from sroase.design.designer import OrderDesigner
from sroase.design.regions.designer import RegionDesigner
from sroase.design.regions.result import RegionResult
from sroase.design.result import DesignResult
from sroase.order.alpha import WarrenCowley
from sroase.order.pairs import iter_pairs
from sroase.plot.figure import COLORS, Axes, Figure, create_figure, save_figure
from sroase.structure.conversion import as_atoms
from sroase.structure.sublattice_species import strip_sublattice_number

_MAX_LABELED_VECTORS = 4  # Only the shortest vectors have space for a label.
_MAX_LAYER_WIDTH = 32  # Maximum layer width in nearest-neighbor distances, so that atoms stay visible.


@insert_shared_arguments
def plot_order(atoms: StructureLike, order: WarrenCowley, path: PathLike | None = None) -> Figure:
    """Plot a heat map of alpha for each shell, and one atomic layer colored by species.

    Args:
        {atoms}
        order: The result of `warren_cowley` for ``atoms``.
        path: The output image file, such as ``"order.png"``. Default: not saved.

    Returns:
        The matplotlib figure.

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("bcc", 3, "NiAl", a=2.88)
        >>> atoms.symbols = "NiAl" * 27
        >>> figure = sro.plot_order(atoms, sro.warren_cowley(atoms), "order.png")
    """
    if not isinstance(order, WarrenCowley):
        raise InputError(
            f"order must be the result of warren_cowley(atoms), not {order!r:.60}. The path is the third argument."
        )
    figure, _ = _create_structure_figure(as_atoms(atoms), order, extra_panels=0)
    return save_figure(figure, path)


def plot_design(designer: OrderDesigner | RegionDesigner, path: PathLike | None = None) -> Figure:
    """Plot the panels of `plot_order` for a design, and its error against the step number.

    For a target by lattice vector or by region, the target and the achieved values are plotted together.

    Args:
        designer: An `ARMCDesigner`, a `GradientDesigner` or a `RegionDesigner` that has run.
        path: The output image file, such as ``"order.png"``. Default: not saved.

    Returns:
        The matplotlib figure.

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("fcc", 4, "CuNi", a=3.56)
        >>> target = sro.SROTarget("CuNi", {"Cu-Ni": -0.125})
        >>> designer = sro.ARMCDesigner(atoms, target, seed=1)
        >>> designer.run()
        True
        >>> figure = sro.plot_design(designer, "design.png")
    """
    if not isinstance(designer, OrderDesigner | RegionDesigner):
        raise InputError(
            f"plot_design requires an ARMCDesigner, a GradientDesigner or a RegionDesigner, not a "
            f"{type(designer).__name__}. Use plot_order for any structure, or result.plot() for a closed loop."
        )
    result = designer.result
    if isinstance(result, RegionResult):
        figure, (fraction_axes, order_axes, axes) = create_figure(3)
        _plot_regions(fraction_axes, order_axes, result)
    elif result.target.vectors:
        figure, (order_axes, layer_axes, axes) = create_figure(3)
        _plot_vectors(order_axes, result)
        _draw_layer(layer_axes, result.atoms, result.order)
    else:
        figure, (axes,) = _create_structure_figure(result.atoms, result.order, extra_panels=1)
    _plot_convergence(axes, designer.history, np.nanmax(getattr(result, "allowed", 0), initial=result.tol))
    return save_figure(figure, path)


def _plot_comparison(
    axes: Axes, x: np.ndarray, target_values: np.ndarray, achieved: np.ndarray, label: str, index: int
) -> None:
    """Plot the target as open circles and the achieved values as dots."""
    color = COLORS[index % len(COLORS)]
    axes.plot(x, target_values, "o", mfc="none", color=color, ms=8)
    axes.plot(x, achieved, ".-", color=color, lw=0.8, label=label)


def _plot_vectors(axes: Axes, result: DesignResult) -> None:
    target, radii = result.target, result.order.shells.radii.reshape(-1, result.target.shells)[0]
    sorted_shells = np.argsort(radii, kind="stable")
    pairs = [(pair, i, j) for pair, i, j in iter_pairs(target.species) if not np.isnan(target.alpha[:, i, j]).all()]
    for index, (pair, i, j) in enumerate(pairs):
        target_alpha, achieved = target.alpha[sorted_shells, i, j], result.order.alpha[sorted_shells, i, j]
        _plot_comparison(axes, radii[sorted_shells], target_alpha, achieved, pair, index)
    for shell in sorted_shells[:_MAX_LABELED_VECTORS]:
        height = np.nanmax(target.alpha[shell])
        axes.annotate(str(target.name(shell)), (radii[shell], height), xytext=(6, 3), textcoords="offset points")
    axes.axhline(0, color="0.6", lw=0.8, zorder=0)
    axes.margins(y=0.12)
    axes.set(xlabel="vector length (Å)", ylabel=r"$\alpha$", title="Target (circles) and design (dots)")
    axes.legend(frameon=False)


def _plot_regions(fraction_axes: Axes, order_axes: Axes, result: RegionResult) -> None:
    target, occupied = result.target, np.flatnonzero(result.amounts.any(axis=1))
    x, counts = np.arange(len(occupied)), result.amounts[occupied]
    achieved = counts / counts.sum(axis=1, keepdims=True)
    for k, symbol in enumerate(target.species):
        _plot_comparison(fraction_axes, x, target.fractions[occupied, k], achieved[:, k], symbol, k)
    for index, (pair, i, j) in enumerate(iter_pairs(target.species, like=False)):
        _plot_comparison(order_axes, x, target.alpha[occupied, 0, i, j], result.alpha[occupied, 0, i, j], pair, index)
    for axes, name in ((fraction_axes, "atomic fraction"), (order_axes, r"first-shell $\alpha$")):
        ticks = slice(None, None, 1 + len(occupied) // 9)
        axes.set_xticks(x[ticks], [target.names[region] for region in occupied[ticks]])
        x_label = "distance from a defect (Å)" if target.by == "defect" else target.by
        axes.set(xlabel=x_label, ylabel=name, title="Target (circles) and design (dots)")
        axes.legend(frameon=False)


def _create_structure_figure(atoms: Atoms, order: WarrenCowley, extra_panels: int) -> tuple[Figure, list[Axes]]:
    shell_count = len(order.alpha)
    side = max(3.4, 0.5 * len(order.species))
    figure, axes = create_figure(shell_count + 1 + extra_panels, max_columns=4, panel_size=(side + 0.5, side))
    limit = max(0.02, float(np.abs(np.nan_to_num(order.alpha)).max()))
    for shell in range(shell_count):
        image = _draw_heat_map(axes[shell], order, shell, limit)
    figure.colorbar(image, ax=axes[shell_count - 1], shrink=0.8, label=r"$\alpha$ (negative: favored)")
    _draw_layer(axes[shell_count], atoms, order)
    return figure, axes[shell_count + 1 :]


def _draw_heat_map(axes: Axes, order: WarrenCowley, shell: int, limit: float) -> Any:
    image = axes.imshow(order.alpha[shell], cmap="RdBu_r", vmin=-limit, vmax=limit)
    ticks = range(len(order.species))
    axes.set_xticks(ticks, order.species)
    axes.set_yticks(ticks, order.species)
    axes.set_title(f"Shell {shell + 1}" + ("" if order.kinds else f", {order.shells.radii[shell]:.2f} Å"))
    for (i, j), value in np.ndenumerate(order.alpha[shell]):
        color = "white" if abs(value) > 0.6 * limit else "black"
        text = "-" if math.isnan(value) else f"{value:z.3f}"
        axes.text(j, i, text, ha="center", va="center", color=color, fontsize=10 if len(ticks) < 5 else 7)
    return image


def _draw_layer(axes: Axes, atoms: Atoms, order: WarrenCowley) -> None:
    """Plot the central atomic layer parallel to the first two cell vectors."""
    from matplotlib import colormaps
    from matplotlib.collections import EllipseCollection
    from matplotlib.lines import Line2D

    sites, spacing = order.shells.sites, float(np.nanmin(order.shells.radii[..., 0]))
    _, rotation = atoms.cell.complete().standard_form()
    points = atoms.positions[sites] @ rotation.T
    center = points[np.linalg.norm(points - np.median(points, axis=0), axis=1).argmin()]
    # With multiple sublattices, include the layer above, which may hold another one. It would hide the layer below.
    offsets, max_height = (points - center) / spacing, 0.7 if order.kinds else 0.3
    in_layer = (
        (np.abs(offsets[:, :2]) <= _MAX_LAYER_WIDTH / 2).all(axis=1)
        & (offsets[:, 2] >= -0.3)
        & (offsets[:, 2] <= max_height)
    )
    positions_2d, symbols = points[in_layer, :2], np.array(atoms.symbols[sites[in_layer]])
    species = sorted(set(map(strip_sublattice_number, order.species)))
    exceeds_palette = len(species) > len(COLORS)
    handles = []
    for index, symbol in enumerate(species):
        color = "white" if symbol == "X" else colormaps["tab20"](index % 20) if exceeds_palette else COLORS[index]
        style = {"facecolors": [color], "edgecolors": "0.25", "linewidths": 0.3, "offset_transform": axes.transData}
        width = 0.95 * spacing
        axes.add_collection(
            EllipseCollection(width, width, 0, units="xy", offsets=positions_2d[symbols == symbol], **style)
        )
        name = "vacancy" if symbol == "X" else symbol
        handles.append(Line2D([], [], ls="", marker="o", mfc=color, mec="0.25", mew=0.3, label=name))
    low, high = positions_2d.min(axis=0) - spacing / 2, positions_2d.max(axis=0) + spacing / 2
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal", xlabel="Å", title="One atomic layer")
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1, 1), frameon=False, handletextpad=0, borderpad=0)


def _plot_convergence(axes: Axes, history: Sequence[Mapping[str, Any]], tol: float) -> None:
    steps, errors = (np.array([entry[key] for entry in history]) for key in ("step", "error"))
    stages = np.array([entry["stage"] for entry in history])
    floor = min([*errors[errors > 1e-12], tol or 1e-6]) / 3  # Zero cannot be shown on a log axis.
    errors = np.maximum(errors, floor)
    axes.plot(steps, errors, color="0.6", lw=1)
    for stage in dict.fromkeys(stages):
        axes.plot(steps[stages == stage], errors[stages == stage], ".", label=stage)
    if tol:
        axes.axhline(tol, color="black", ls=":", lw=1, label="tolerance")
    axes.set(yscale="log", xlabel="step", ylabel=r"maximum error in $\alpha$", title="Convergence")
    axes.locator_params("x", nbins=5, integer=True)
    axes.legend(frameon=False)
