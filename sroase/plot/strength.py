"""Plot of the yield stress against temperature, and of the misfit volumes."""

import numpy as np

from sroase.core.files import PathLike
from sroase.plot.figure import Figure, check_result_type, create_figure, save_figure
from sroase.properties.solute_theory import REFERENCE_STRAIN_RATE
from sroase.properties.strength import Strength

_MAX_TEMPERATURE_K = 1000.0  # Extended for a higher test temperature.
_RATE_FACTORS = {"--": 1e3, ":": 1e-3}  # Strain-rate factors by line style.


def plot_strength(found: Strength, path: PathLike | None = None) -> Figure:
    """Plot the yield stress against temperature at three strain rates, the SRO contribution, and the misfit volumes.

    Args:
        found: The result of `strength`.
        path: The output image file, such as ``"strength.png"``. Default: not saved.

    Returns:
        The matplotlib figure.

    Example:
        >>> import sroase as sro
        >>> from ase.build import bulk
        >>> result = sro.strength(bulk("Ni"), "Onat2014")
        >>> len(sro.plot_strength(result, "strength.png").axes)
        2
    """
    result = found
    check_result_type(result, Strength, "strength")
    figure, (stress_axes, volume_axes) = create_figure(2)
    temperatures = np.linspace(0, 1, 200) ** 2 * max(_MAX_TEMPERATURE_K, 1.2 * result.temperature_K)
    stress, error = result.yield_at(temperatures), result.yield_error_at(temperatures)
    stress_axes.fill_between(temperatures, stress - error, stress + error, color="C0", alpha=0.25, lw=0)
    stress_axes.plot(temperatures, stress, color="C0", label=f"misfit contribution at {result.strain_rate:g}/s")
    for style, factor in _RATE_FACTORS.items():
        if (rate := result.strain_rate * factor) < REFERENCE_STRAIN_RATE:
            stress_axes.plot(
                temperatures, result.yield_at(temperatures, rate), style, color="C0", lw=1, label=f"at {rate:g}/s"
            )
    stress_axes.plot(result.temperature_K, result["yield"], "o", color="C0")
    order_stress, order_error = result["order"], np.nan_to_num(result.error("order"))
    stress_axes.fill_between(
        temperatures, order_stress - order_error, order_stress + order_error, color="C1", alpha=0.2, lw=0
    )
    stress_axes.plot(temperatures, np.full(len(temperatures), order_stress), color="C1", label="SRO contribution")
    stress_axes.axhline(0, color="black", lw=0.5)
    stress_axes.set(xlabel="temperature (K)", ylabel="tensile yield stress (MPa)", xlim=(0, temperatures[-1]))
    stress_axes.legend(frameon=False, fontsize="small")
    volumes, errors = result.misfit_volumes, list(result.misfit_errors.values())
    volume_axes.bar(list(volumes), list(volumes.values()), yerr=errors, color="0.7", capsize=3)
    volume_axes.axhline(0, color="black", lw=0.5)
    volume_axes.set(ylabel="misfit volume (Å$^3$)")
    figure.suptitle(f"{result.relaxed.get_chemical_formula()}, {result.model.lattice}", fontsize="medium")
    return save_figure(figure, path)
