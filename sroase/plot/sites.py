"""Plots of the site-energy spectrum of a point defect, and of its dependence on the local environment."""

import numpy as np

from sroase.core.files import PathLike
from sroase.plot.figure import Axes, Figure, check_result_type, create_figure, save_figure
from sroase.properties.point_defects.result import SiteEnergies

_ENERGY_LABELS = {"vacancy": "formation energy", "solute": "segregation energy", "interstitial": "energy"}
_BIN_COUNT_RANGE = (20, 50)
_MIN_SPACING_RANGE = 0.02  # Angstrom. Below this range of bond lengths, plot against coordination instead.
_MAX_POINTS = 3000  # Per scatter plot.


def plot_sites(sites: SiteEnergies, path: PathLike | None = None) -> Figure:
    """Plot the site-energy spectrum, and the energy against the neighbor count and the distance from defects.

    Args:
        sites: The result of `site_energies`.
        path: The output image file, such as ``"sites.png"``. Default: not saved.

    Returns:
        The matplotlib figure.

    Example:
        >>> import sroase as sro
        >>> from ase.build import fcc111
        >>> slab = fcc111("Ni", (3, 3, 7), a=3.52, vacuum=8)
        >>> len(sro.plot_sites(sro.site_energies(slab, "Cu", "Onat2014"), "sites.png").axes)
        3
    """
    check_result_type(sites, SiteEnergies, "site_energies")
    has_defects, label = bool(np.isfinite(sites.distance).any()), f"{_ENERGY_LABELS[sites.defect]} (eV)"
    names = sites.regions if has_defects else sites.kinds
    groups = {name: (names == name) & ~sites.moved for name in dict.fromkeys([*sites.groups]) if name in names}
    groups = {name: mask for name, mask in groups.items() if mask.any()}
    figure, panels = create_figure(2 + has_defects, panel_size=(3.9, 3.5))
    _plot_spectrum(panels[0], sites, groups)
    panels[0].set(xlabel=label, ylabel="sites")
    if len(sites.neighbors) > 1:
        _plot_neighbor_dependence(panels[1], sites)
        panels[1].set(ylabel=f"{label},\nrelative to the site-type mean")
    elif np.ptp(sites.spacing) < _MIN_SPACING_RANGE:
        _plot_scatter(panels[1], sites, next(iter(sites.neighbors.values())), groups)
        panels[1].set(xlabel="nearest neighbors", ylabel=label)
        panels[1].locator_params("x", integer=True, min_n_ticks=1)
    else:
        _plot_scatter(panels[1], sites, sites.spacing, groups)
        panels[1].set(xlabel="mean nearest-neighbor distance (Å)", ylabel=label)
    if has_defects:
        _plot_scatter(panels[2], sites, sites.distance, groups)
        panels[2].set(xlabel="distance from a defect (Å)", ylabel=label)
    defect_name = "Vacancy" if sites.defect == "vacancy" else f"{sites.defect.capitalize()} {sites.element}"
    figure.suptitle(f"{defect_name} in {sites.atoms.get_chemical_formula()}", fontsize="medium")
    return save_figure(figure, path)


def _plot_spectrum(axes: Axes, sites: SiteEnergies, groups: dict[str, np.ndarray]) -> None:
    energies = sites.energies[~sites.moved]
    edges = np.linspace(
        energies.min() - 0.01, energies.max() + 0.01, int(np.clip(len(energies) ** 0.5 * 1.5, *_BIN_COUNT_RANGE))
    )
    counts = np.array([np.histogram(sites.energies[mask], edges)[0] for mask in groups.values()])
    stacked = counts.max() < 10 * counts.max(axis=1).min()  # Otherwise bulk sites would hide defect sites.
    for index, name in enumerate(groups):
        baseline = counts[:index].sum(axis=0) * stacked
        color, alpha = f"C{index}", 0.85 if stacked else 0.5
        axes.stairs(baseline + counts[index], edges, baseline=baseline, fill=True, color=color, label=name, alpha=alpha)
    if not stacked:
        axes.set(yscale="log", ylim=(0.7, None))
    axes.legend(frameon=False, fontsize="small")
    axes.set_title(f"{sites.estimated.mean():.0%} estimated" if sites.estimated.any() else "", fontsize="medium")


def _plot_neighbor_dependence(axes: Axes, sites: SiteEnergies) -> None:
    is_calculated = ~sites.moved & ~sites.estimated
    classes = np.unique(np.char.add(sites.kinds, sites.regions)[is_calculated], return_inverse=True)[1]
    excess = (
        sites.energies[is_calculated]
        - (np.bincount(classes, sites.energies[is_calculated]) / np.bincount(classes))[classes]
    )
    axes.axhline(0, color="0.8", lw=1)
    for index, (name, counts) in enumerate(sites.neighbors.items()):
        values = {count: excess[counts[is_calculated] == count] for count in np.unique(counts[is_calculated])}
        values = {
            count: energies
            for count, energies in values.items()
            if len(energies) > 1 or len(excess) < _BIN_COUNT_RANGE[0]
        }
        errors = [energies.std() / max(len(energies) - 1, 1) ** 0.5 for energies in values.values()]
        means = [energies.mean() for energies in values.values()]
        axes.errorbar(list(values), means, errors, color=f"C{index}", marker="o", ms=4, capsize=2, label=name)
    axes.set(xlabel="nearest neighbors of the species")
    axes.locator_params("x", integer=True)
    axes.legend(frameon=False, fontsize="small")


def _plot_scatter(axes: Axes, sites: SiteEnergies, x_values: np.ndarray, groups: dict[str, np.ndarray]) -> None:
    """Plot the calculated sites, and a subsample of the estimated sites in a fainter color."""
    for index, mask in enumerate(groups.values()):
        for estimated, size, alpha in ((True, 2, 0.2), (False, 3.5, 0.8)):
            rows = np.flatnonzero(mask & (sites.estimated == estimated))
            rows = rows[:: 1 + len(rows) // _MAX_POINTS]
            axes.plot(x_values[rows], sites.energies[rows], "o", color=f"C{index}", mew=0, ms=size, alpha=alpha)
    axes.ticklabel_format(useOffset=False)
    axes.locator_params("x", nbins=5)
