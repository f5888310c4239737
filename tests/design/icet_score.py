"""Independent reference for the mcsqs score, calculated from icet's cluster vector."""

import numpy as np


def compute_icet_score(atoms, primitive, diameters, symbols=None):
    """``symbols`` lists the allowed species of each site of ``primitive``. The default allows all species."""
    from icet import ClusterSpace
    from icet.tools.structure_generation import _get_sqs_cluster_vector

    space = ClusterSpace(primitive, list(diameters), symbols or sorted(set(atoms.symbols)))
    site_symbols = np.array(atoms.get_chemical_symbols())
    fractions = {
        sublattice.symbol: {
            symbol: float(np.mean(site_symbols[sublattice.indices] == symbol)) for symbol in sublattice.chemical_symbols
        }
        for sublattice in space.get_sublattices(atoms).active_sublattices
    }
    errors = np.abs(space.get_cluster_vector(atoms) - _get_sqs_cluster_vector(space, fractions))
    rows = [row for row in space.as_list if row["order"] > 1]
    errors, orders = errors[[row["index"] for row in rows]], np.array([row["order"] for row in rows])
    orbit_diameters = np.array([max(space.orbit_list.orbits[row["orbit_index"]].distances) for row in rows])
    bond_length, exact_ranges = orbit_diameters.min(), [np.inf]
    for order in np.unique(orders):
        has_order = orders == order
        exact_ranges.append(
            min(
                exact_ranges[-1],
                orbit_diameters[has_order].max() + bond_length,
                *orbit_diameters[has_order & (errors > 1e-3)],
            )
        )
    scored_errors = errors[orbit_diameters >= exact_ranges[-1] - 1e-4]
    return scored_errors.sum() / max(len(scored_errors), 1) - sum(exact_ranges[1:]) / bond_length
