"""Plots of a migration fit, of a heat treatment and of the time-temperature diagram."""

import numpy as np

from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.kinetics.inverse import TreatmentDesign
from sroase.kinetics.model import MigrationModel
from sroase.kinetics.treatment import HeatTreatment
from sroase.order.pairs import iter_pairs
from sroase.plot.figure import Figure, check_result_type, create_figure, save_figure


def plot_barriers(model: MigrationModel, path: PathLike | None = None) -> Figure:
    """Plot the cross-validated barriers of a fit against those of NEB, and their distribution by species.

    Args:
        model: The result of `fit_migration_model`.
        path: The output image file, such as ``"barriers.png"``. Default: not saved.

    Returns:
        The matplotlib figure.

    Example:
        >>> import sroase as sro
        >>> model = sro.fit_migration_model("Ni", "Onat2014", temperature_K=1000, executor=1)
        >>> len(sro.plot_barriers(model).axes)
        2
    """
    check_result_type(model, MigrationModel, "fit_migration_model")
    if "barriers" not in model.diagnostics:
        raise InputError("model has no NEB barriers to plot. Give the result of fit_migration_model.")
    names = "barriers", "predicted_barriers", "jumping_species"
    barriers, predictions, species = (np.array(model.diagnostics[name]) for name in names)
    figure, (parity_axes, histogram_axes) = create_figure(2)
    edges = np.linspace(barriers.min() - 0.05, barriers.max() + 0.05, 30)
    for symbol in model.species:
        parity_axes.plot(barriers[species == symbol], predictions[species == symbol], ".", label=symbol)
        histogram_axes.hist(barriers[species == symbol], edges.tolist(), histtype="step", lw=1.5, label=symbol)
    parity_axes.plot(edges, edges, color="black", lw=0.5)
    parity_axes.set(xlabel="NEB barrier (eV)", ylabel="cross-validated barrier (eV)")
    histogram_axes.set(xlabel="NEB barrier (eV)", ylabel="paths")
    parity_axes.legend(frameon=False, title="jumping atom")
    error = model.cross_validated_error
    title = f"{model.diagnostics['potential']}, {model.lattice}" + (f": error {error:.3f} eV" if error else "")
    figure.suptitle(title, fontsize="medium")
    return save_figure(figure, path)


def plot_heat_treatment(treatment: HeatTreatment, path: PathLike | None = None) -> Figure:
    """Plot the temperature and first-shell alpha against time, beside equilibrium, and mark where order froze.

    Args:
        treatment: The result of `simulate_heat_treatment`.
        path: The output image file, such as ``"treatment.png"``. Default: not saved.

    Returns:
        The matplotlib figure.

    Example:
        >>> import sroase as sro
        >>> model = sro.MigrationModel({"Ag-Au": 0.03}, barriers={"Ag": 0.7, "Au": 0.8}, vacancy_formation_energy=1.0)
        >>> atoms = sro.build_lattice("fcc", 6, "AgAu")
        >>> atoms.symbols = "AgAu" * 432
        >>> len(sro.plot_heat_treatment(sro.simulate_heat_treatment(atoms, model, [(0, 700), (40, 500)], seed=1)).axes)
        2
    """
    check_result_type(treatment, HeatTreatment, "simulate_heat_treatment")
    figure, (temperature_axes, alpha_axes) = create_figure(2)
    times_s, temperatures_K = treatment.times_s - treatment.times_s[0], treatment.temperatures_K
    temperature_axes.plot(times_s, temperatures_K, color="black")
    for index, (label, _, _) in enumerate(iter_pairs(treatment.alpha.species, like=False)):
        alpha_axes.plot(times_s, treatment.alpha[label][:, 0], color=f"C{index}", lw=1.2, label=label)
        alpha_axes.plot(times_s, treatment.equilibrium_alpha[label][:, 0], "--", color=f"C{index}", lw=1)
    alpha_axes.plot([], [], "--", color="0.4", lw=1, label="equilibrium")
    if (freezing_K := treatment.freezing_temperature_K) is not None:
        temperature_axes.axhline(freezing_K, color="0.4", ls=":", label=f"order froze at {freezing_K:.0f} K")
        temperature_axes.legend(frameon=False, fontsize="small")
        if len(hotter_rows := np.flatnonzero(temperatures_K >= freezing_K)) and np.ptp(temperatures_K[:-1]):
            alpha_axes.axvline(times_s[hotter_rows[-1]], color="0.4", ls=":")
    temperature_axes.set(xlabel="time (s)", ylabel="temperature (K)")
    alpha_axes.set(xlabel="time (s)", ylabel=r"first-shell $\alpha$")
    alpha_axes.legend(fontsize="small")
    if not np.ptp(temperatures_K) and len(times_s) > 2:  # A hold relaxes over many decades.
        for axes in (temperature_axes, alpha_axes):
            axes.set(xscale="log", xlim=(times_s[1], times_s[-1]))
    figure.suptitle(f"Times are uncertain by a factor of {treatment.time_factor:.2g}", fontsize="medium")
    return save_figure(figure, path)


def plot_time_temperature(design: TreatmentDesign, path: PathLike | None = None) -> Figure:
    """Plot first-shell alpha of isothermal holds from the random alloy, with the target and the selected anneal.

    Args:
        design: The result of `design_heat_treatment`.
        path: The output image file, such as ``"diagram.png"``. Default: not saved.

    Returns:
        The matplotlib figure, with a panel for each pair that has a first-shell target.

    Example:
        >>> import sroase as sro
        >>> model = sro.MigrationModel({"Ag-Au": 0.03}, barriers={"Ag": 0.7, "Au": 0.8}, vacancy_formation_energy=1.0)
        >>> target = sro.SROTarget("AgAu", {"Ag-Au": -0.08})
        >>> design = sro.design_heat_treatment(target, model, lattice="fcc", max_duration_s=60, tolerance=0.03, seed=1)
        >>> figure = sro.plot_time_temperature(design, "diagram.png")
    """
    check_result_type(design, TreatmentDesign, "design_heat_treatment")
    first_shell = design.values[0][1]
    targets = {
        label: value for label, shell, value, _ in design.values if shell == first_shell and shell in (1, "110", "111")
    }
    labels = list(targets) or [label for label, _, _ in iter_pairs(design.diagram_alpha.species, like=False)]
    figure, panels = create_figure(len(labels))
    grid = design.diagram_times_s, design.diagram_temperatures_K
    anneal = np.array(design.schedule[-3:-1] if len(design.schedule) > 2 else design.schedule[:1])
    for axes, label in zip(panels, labels, strict=True):
        alpha = design.diagram_alpha[label][..., 0]
        limit = max(np.abs(alpha).max(), 0.02)
        figure.colorbar(axes.contourf(*grid, alpha, 12, cmap="RdBu_r", vmin=-limit, vmax=limit), ax=axes)
        if label in targets and alpha.min() < targets[label] < alpha.max():
            axes.contour(*grid, alpha, [targets[label]], colors="black", linestyles="solid", linewidths=1)
            axes.plot([], [], color="black", lw=1, label=f"target {targets[label]:.3f}")
        duration_s = np.full(len(anneal), max(np.ptp(anneal[:, 0]), grid[0][0]))
        axes.plot(duration_s, anneal[:, 1], "o-", color="gold", mec="black", label="selected anneal")
        axes.set(
            xscale="log", xlabel="hold time (s)", ylabel="temperature (K)", title=rf"first-shell $\alpha$, {label}"
        )
        axes.legend(fontsize="small", loc="upper right")
    factor = design.duration_range_s[1] / design.duration_s
    figure.suptitle(f"Times are uncertain by a factor of {factor:.2g}", fontsize="medium")
    return save_figure(figure, path)
