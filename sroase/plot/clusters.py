"""Plot of the deviations of cluster correlations from their target."""

import numpy as np

from sroase.clusters.correlations import MATCH_TOLERANCE
from sroase.clusters.orbits import CLUSTER_ORDER_NAMES
from sroase.core.files import PathLike
from sroase.design.sqs.result import SQSResult
from sroase.order.clusters import ClusterOrder
from sroase.plot.figure import Figure, check_result_type, create_figure, save_figure

_MAX_TICKS = 12


def plot_clusters(result: SQSResult | ClusterOrder, path: PathLike | None = None) -> Figure:
    """Plot the deviation of each correlation, with one panel each for pairs, triplets and quadruplets.

    Args:
        result: The result of `sqs` or `count_clusters`.
        path: The output image file, such as ``"sqs.png"``. Default: not saved.

    Returns:
        The matplotlib figure.

    Example:
        >>> import sroase as sro
        >>> len(sro.plot_clusters(sro.sqs("CuAu", "fcc", 8, seed=1)).axes)
        2
    """
    order = result.clusters if isinstance(result, SQSResult) else result
    check_result_type(order, ClusterOrder, "sqs or count_clusters")
    starts, sizes, _ = order.space.scale
    deviations = np.split(order.deviations, starts[1:-1])
    limit = 1.15 * max(order.errors.max(), 10 * MATCH_TOLERANCE)
    figure, panels = create_figure(len(set(sizes)))
    for axes, size in zip(panels, np.unique(sizes), strict=True):
        orbit_indices = np.flatnonzero(sizes == size)
        axes.axhline(0, color="0.7", lw=1, zorder=0)
        for position, orbit in enumerate(orbit_indices):
            color = "C2" if order.errors[orbit] <= MATCH_TOLERANCE else "C1"
            axes.plot(np.full(len(deviations[orbit]), position), deviations[orbit], "o", ms=5, color=color, alpha=0.8)
        ticks = range(0, len(orbit_indices), -(-len(orbit_indices) // _MAX_TICKS))
        axes.set_xticks(ticks, [f"{order.space.orbits[orbit_indices[tick]].diameter:.1f}" for tick in ticks])
        axes.set(title=f"{CLUSTER_ORDER_NAMES[size].capitalize()}s", xlabel="diameter (Å)")
        axes.set(xlim=(-0.6, len(orbit_indices) - 0.4), ylim=(-limit, limit))
    panels[0].set_ylabel("correlation − target")
    figure.suptitle(f"mcsqs score {order.score:.4f}. Green: exactly matched clusters.", fontsize="medium")
    return save_figure(figure, path)
