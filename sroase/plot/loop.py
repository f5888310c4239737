"""Plot of the history of a closed loop."""

from typing import Any

import numpy as np

from sroase.core.files import PathLike
from sroase.plot.figure import Figure, check_figure, create_figure, save_figure
from sroase.surrogate.targets import get_unit_and_tolerance

_STYLES: dict[str, dict[str, Any]] = {
    "database": {"label": "from the database", "color": "0.75", "marker": "."},
    "explore": {"label": "exploration", "color": "0.4", "marker": "."},
    "gradient": {"label": "gradient design", "color": "C0", "marker": "o", "markersize": 4.5},
    "swap": {"label": "swaps from the best", "color": "C1", "marker": "s", "markersize": 4},
}
_BEST_STYLE: dict[str, Any] = {"marker": "o", "markersize": 11, "color": "C3", "fillstyle": "none", "linestyle": "none"}


def plot_loop(result: Any, path: PathLike | None = None) -> Figure:
    """Plot, for each property of a `LoopResult`, a parity plot and the verified values in evaluation order.

    Designed structures show their prediction before evaluation. Other structures show a cross-validated prediction.
    """
    check_figure(path)
    figure, panels = create_figure(2 * len(result.targets), max_columns=2)
    trial_numbers = np.array([n for n, trial in enumerate(result.trials, 1) if trial.status == "ok"], dtype=int)
    trials = [result.trials[n - 1] for n in trial_numbers]
    origins = np.array([trial.origin for trial in trials], dtype=str)
    verified = np.array([trial.values for trial in trials]).reshape(len(trials), len(result.targets))
    predicted = np.full_like(verified, np.nan)
    if result.surrogate is not None and np.array_equal(result.surrogate.values, verified):
        predicted[:] = result.surrogate.cross_validated
    for row, trial in zip(predicted, trials, strict=True):
        if trial.predicted is not None:
            row[:] = trial.predicted
    legend_handles: dict[str, Any] = {}
    for index, (name, target) in enumerate(result.targets.items()):
        parity_axes, history_axes = panels[2 * index], panels[2 * index + 1]
        x, y = verified[:, index], predicted[:, index]
        quantity = f"{name} ({get_unit_and_tolerance(name)[0]})".removesuffix(" ()")
        for origin, style in _STYLES.items():
            if (mask := origins == origin).any():
                parity_axes.plot(x[mask], y[mask], linestyle="none", **style)
                history_axes.plot(trial_numbers[mask], x[mask], linestyle="none", **style)
        if not isinstance(target, str):
            history_axes.axhline(target, color="C2", linewidth=1, label="target", zorder=0)
            history_axes.axhspan(
                target - result.tol[name], target + result.tol[name], color="C2", alpha=0.2, linewidth=0
            )
        if len(trials):
            best = np.flatnonzero((verified == [*result.values.values()]).all(axis=1))[0]
            parity_axes.plot(x[best], y[best], **_BEST_STYLE)
            history_axes.plot(trial_numbers[best], x[best], label="returned", **_BEST_STYLE)
            parity_axes.axline((x[best], x[best]), slope=1, color="0.6", linewidth=0.8, zorder=0)
        parity_axes.set(xlabel=f"verified {quantity}", ylabel=f"predicted {quantity}")
        history_axes.set(xlabel="structure", ylabel=f"verified {quantity}")
        history_axes.locator_params("x", integer=True)
        history_axes.ticklabel_format(axis="y", useOffset=False)
        parity_axes.ticklabel_format(useOffset=False)
        parity_axes.locator_params(axis="x", nbins=5)
        legend_handles |= {
            label: handle for handle, label in zip(*history_axes.get_legend_handles_labels(), strict=True)
        }
    if legend_handles:
        figure.legend(
            handles=legend_handles.values(), loc="outside lower center", ncols=6, frameon=False, fontsize="small"
        )
    figure.suptitle(result.table().title, fontsize="medium")
    return save_figure(figure, path)
