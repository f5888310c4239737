"""Plot of a composition and order profile."""

import numpy as np

from sroase.core.files import PathLike
from sroase.order.pairs import iter_pairs
from sroase.order.profile import Profile
from sroase.plot.figure import COLORS, Axes, Figure, check_result_type, create_figure, save_figure

_MIN_BIN_OCCUPANCY = 0.05  # Relative to the median atom count. Emptier bins are noisy and do not set the axis limits.
_MAX_TICKS = 20


def plot_profile(found: Profile, path: PathLike | None = None) -> Figure:
    """Plot the composition of each bin above the first-shell alpha of the unlike pairs, with error bars.

    Args:
        found: The result of `profile`.
        path: The output image file, such as ``"profile.png"``. Default: not saved.

    Returns:
        The matplotlib figure.

    Example:
        >>> import sroase as sro
        >>> from ase.build import fcc111
        >>> slab = fcc111("Ni", (2, 2, 4), vacuum=8)
        >>> slab.symbols[-6:] = "Cu"
        >>> len(sro.plot_profile(sro.profile(slab, by="z")).axes)
        2
    """
    profile = found
    check_result_type(profile, Profile, "profile")
    figure, (upper, lower) = create_figure(2, max_columns=1, panel_size=(6.4, 2.5))
    upper.sharex(lower)
    _plot_curves(
        upper, profile, {name: (profile.fraction[name], profile.fraction_error[name]) for name in profile.species}, 0
    )
    pairs = iter_pairs(profile.species, like=len(profile.species) == 1)
    alpha = {label: (profile.alpha[:, 0, i, j], profile.stderr[:, 0, i, j]) for label, i, j in pairs}
    _plot_curves(lower, profile, alpha, len(profile.species))
    lower.axhline(0, color="0.8", lw=1, zorder=0)
    is_populated = profile.atoms > _MIN_BIN_OCCUPANCY * np.median(profile.atoms)
    bounds = np.nan_to_num(
        [values[is_populated] + sign * errors[is_populated] for values, errors in alpha.values() for sign in (-1, 1)]
    )
    lower.set(ylabel=r"$\alpha$, shell 1", ylim=(1.15 * min(bounds.min(), -0.05), 1.15 * max(bounds.max(), 0.05)))
    upper.set(ylabel="atomic fraction", ylim=(0, None))
    upper.tick_params(labelbottom=False)
    lower.set_xlabel(profile.by if profile.labelled else f"{profile.by} (Å)")
    if profile.labelled:
        ticks = np.arange(len(profile.bins))[:: len(profile.bins) // _MAX_TICKS + 1]
        lower.set_xticks(ticks, [str(label).replace("$", r"\$") for label in profile.bins[ticks]])
    return save_figure(figure, path)


def _plot_curves(
    axes: Axes, profile: Profile, curves: dict[str, tuple[np.ndarray, np.ndarray]], first_color: int
) -> None:
    for index, (label, (values, errors)) in enumerate(curves.items()):
        cycle, color_index = divmod(first_color + index, len(COLORS))
        offset = 0.3 * ((index + 0.5) / len(curves) - 0.5)  # Separates the points of categorical bins.
        axes.errorbar(
            np.arange(len(profile.bins)) + offset if profile.labelled else profile.bins,
            values,
            errors if profile.samples > 1 else None,
            color=COLORS[color_index],
            marker="os^vD"[cycle % 5],
            markersize=5 if len(values) < 40 else 2.5,
            linestyle="" if profile.labelled else "-",
            linewidth=1.2,
            label=label,
        )
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False, ncols=1 + len(curves) // 11, fontsize="small")
