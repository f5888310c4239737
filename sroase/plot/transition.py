"""Plot of the thermodynamic curves around a transition."""

import re
from typing import Any

import numpy as np

from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.plot.figure import Figure, create_figure, save_figure

_LABELS = {
    "order_parameter": "order parameter",
    "heat_capacity": r"heat capacity ($k_B$/site)",
    "entropy": r"configurational entropy ($k_B$/site)",
}


def plot_transition(found: Any, path: PathLike | None = None) -> Figure:
    """Plot the order parameter with its hysteresis, the heat capacity and the entropy against temperature.

    Args:
        found: The result of `transition`.
        path: The output image file, such as ``"transition.png"``. Default: not saved.

    Returns:
        The matplotlib figure.

    Example:
        >>> import sroase as sro
        >>> result = sro.transition("CuNi", {"Cu-Ni": -0.001}, temperatures_K=(300, 900), sweeps=20, executor=1)
        >>> figure = sro.plot_transition(result, "transition.png")
    """
    result = found
    if not hasattr(result, "branches"):  # The class belongs to a higher layer, so it cannot be imported.
        raise InputError(f"This figure requires the result of transition, not a {type(result).__name__}.")
    temperatures = result.temperatures_K
    # NaN without a phase.
    names = [name for name in _LABELS if np.isfinite(getattr(result, name)).any()]
    figure, panels = create_figure(len(names), panel_size=(3.9, 3.6))
    for axes, name in zip(panels, names, strict=True):
        values, errors = getattr(result, name), result.errors_of(name)
        is_below = temperatures < (result.temperature_K or 0) * (1 - 1e-9)
        for mask in (is_below, ~is_below):
            axes.errorbar(temperatures[mask], values[mask], errors[mask], fmt="o-", ms=3, lw=1, color="0.15")
        if result.temperature_K is not None and result.error is not None:
            axes.axvspan(
                result.temperature_K - result.error, result.temperature_K + result.error, color="C2", alpha=0.25
            )
            axes.axvline(result.temperature_K, color="C2", lw=1)
        axes.set(xlabel="temperature (K)", ylabel=_LABELS[name])
    if "order_parameter" in names:
        for (name, branch), style in zip(result.branches().items(), ("<C0:", ">C3:"), strict=False):
            panels[0].plot(*branch, style, ms=4, mfc="none", label=name, zorder=1)
        panels[0].legend(frameon=False)
    fractions = np.array([*result.composition.values()])
    panels[-1].axhline(-fractions @ np.log(fractions), color="0.6", lw=1, ls="--", label="random alloy")
    panels[-1].legend(frameon=False, loc="lower right")
    figure.suptitle(re.sub(r"_(\w+)", r"$_\\mathrm{\1}$", result.heading().replace("+/-", "±")))
    return save_figure(figure, path)
