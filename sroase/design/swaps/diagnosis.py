"""Diagnostic messages for a swap search that did not converge."""

import numpy as np

from sroase.design.swaps.state import ROUNDOFF_TOLERANCE, SwapSearchState

REFINEMENT_RANGE_SWAPS = 4  # An error within this many swaps is due to discreteness rather than to the type of order.
_WEAK_BOND_ENERGY = (
    1.5  # In kT per bond. Weaker interactions are far from any transition, and equilibrate within a few sweeps.
)


def is_limited_by_discreteness(search: SwapSearchState) -> bool:
    """Return whether the error is small and the interactions are weak, so that longer sampling cannot help."""
    return search.is_within_swaps(REFINEMENT_RANGE_SWAPS) and np.abs(search.bond_energies).max() < _WEAK_BOND_ENERGY


def describe_nonconvergence(search: SwapSearchState, known_reason: str = "") -> str:
    """Return the reason for nonconvergence with a remedy, or an empty string if the target is met."""
    residuals, site_count = search.get_residuals(search.best_alpha), len(search.best_types)
    resolution = search.sites.get_alpha_resolution().flat[residuals.argmax()]
    resolution_note = (
        f"one bond changes alpha by {resolution:.2g} in this cell of {site_count} sites. Use a larger cell or `tol`."
    )
    if residuals.max() <= search.tol + ROUNDOFF_TOLERANCE:
        return ""
    if search.best_cost == 0:
        return f"This is the smallest error that integer bond counts allow: {resolution_note}"
    if known_reason:
        return known_reason
    if search.is_within_swaps(1):
        return f"The error is within a few bonds of the target: {resolution_note}"
    if is_limited_by_discreteness(search):
        return f"The target constrains too many values to match simultaneously: {resolution_note}"
    pinning_note = " with these sites pinned" if len(search.sites.movable) < site_count else ""
    return (
        f"Longer sampling did not reduce the error. The target is probably infeasible in this cell{pinning_note}: "
        "weaken the target order, or leave a shell unconstrained."
    )
