"""Plot of generalized stacking-fault curves and of the distribution of fault energies."""

import numpy as np

from sroase.core.files import PathLike
from sroase.core.table import format_with_error
from sroase.plot.figure import Figure, check_result_type, create_figure, save_figure
from sroase.properties.faults.result import FaultEnergies

_UNIT = "mJ/m$^2$"


def plot_fault(fault: FaultEnergies, path: PathLike | None = None) -> Figure:
    """Plot the energy along each slip path, and a histogram of each fault energy.

    Args:
        fault: The result of `stacking_fault`.
        path: The output image file, such as ``"fault.png"``. Default: not saved.

    Returns:
        The matplotlib figure.

    Example:
        >>> import sroase as sro
        >>> from ase.build import bulk
        >>> figure = sro.plot_fault(sro.stacking_fault(bulk("Ni", a=3.52), "Wang2023"), "fault.png")
    """
    check_result_type(fault, FaultEnergies, "stacking_fault")
    curves = np.array([curve for curve in fault.curves() if curve is not None])
    names = () if fault.pure and len(curves) else fault.names
    figure, panels = create_figure(bool(len(curves)) + len(names), panel_size=(3.6, 3.3))
    if len(curves):
        slip_fractions, qualifier = np.linspace(0, 1, curves.shape[1]), "" if fault.lattice == "bcc" else "partial "
        panels[0].plot(slip_fractions, curves.T, color="0.7", lw=0.5)
        panels[0].plot(slip_fractions, curves.mean(axis=0), color="C0", lw=2)
        panels[0].axhline(0, color="black", lw=0.5)
        panels[0].set(xlabel=f"slip ({qualifier}Burgers vectors)", ylabel=f"energy ({_UNIT})", xlim=(0, 1))
        panels[0].set_title("Slip systems and their mean", fontsize="medium")
    for axes, name in zip(panels[len(panels) - len(names) :], names, strict=True):
        values = fault.values(name)
        axes.hist(values[~np.isnan(values)], bins="auto", color="0.7")
        axes.axvline(fault[name], color="C0", lw=2)
        axes.set(xlabel=f"{name} ({_UNIT})", ylabel="slip systems")
        axes.set_title(
            "Mean " + format_with_error(fault[name], fault.error(name), 1).replace("+/-", "±"), fontsize="medium"
        )
        axes.locator_params("x", nbins=5)
        axes.locator_params("y", integer=True)
    return save_figure(figure, path)
