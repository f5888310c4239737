"""Detection of long-range order and phase separation, by finite-size scaling of the concentration waves.

The intensity of the strongest waves is finite under short-range order, scales as N^(2/3) at a critical point, and as N
below it. A cell is below its transition if the intensity exceeds the critical value for its size.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from ase import Atoms

from sroase.core.errors import InputError
from sroase.lattice.shells import Shells
from sroase.order.alpha import WarrenCowley
from sroase.order.phases import PHASE_SEPARATION, format_wave_vector
from sroase.order.site_grid import SiteGrid, find_site_grid
from sroase.order.waves import Spectrum, find_spectra, select_crest_species

# The summed intensity of the three strongest waves over N^(2/3), at the critical points of the Ising model. A test
# measures both. It is lower for separation, since a fixed composition suppresses the wave at k = 0.
CRITICAL_ORDERING_INTENSITY, CRITICAL_SEPARATION_INTENSITY = 1.4, 0.42
_PEAK_COUNT = 3  # L1_2 has three equivalent waves, and antiphase boundaries split a peak in two.


class LongRangeOrder(NamedTuple):
    """``kind`` is ``"long-range order"`` or ``"phase separation"``, and ``phase`` a name such as ``"L1_2"``."""

    kind: str
    description: str
    phase: str


def _compute_relative_intensity(spectrum: Spectrum) -> float:
    """The intensity of the strongest waves relative to the critical one, or 0 if it is below the noise level."""
    site_count, strongest = len(spectrum.grid.atoms), spectrum.intensities[spectrum.peaks[:_PEAK_COUNT]]
    # A dilute species saturates when all its atoms scatter in phase. A third of that intensity indicates a precipitate.
    saturation = site_count * spectrum.fractions[select_crest_species(spectrum.weights)].sum()
    if strongest[0] < spectrum.noise or strongest.sum() < min(
        CRITICAL_SEPARATION_INTENSITY * site_count ** (2 / 3), saturation
    ):
        return 0.0
    critical = (
        CRITICAL_SEPARATION_INTENSITY if spectrum.pattern.phase == PHASE_SEPARATION else CRITICAL_ORDERING_INTENSITY
    )
    return float(strongest.sum() / min(critical * site_count ** (2 / 3), saturation))


def find_long_range_spectrum(grid: SiteGrid, arrangements: Sequence[np.ndarray], species: int) -> Spectrum | None:
    """The spectrum of the species that have ordered or separated in ``arrangements``, or None."""
    spectrum = max(find_spectra(grid, arrangements, species), key=_compute_relative_intensity, default=None)
    return spectrum if spectrum is not None and _compute_relative_intensity(spectrum) > 1 else None


def _find_interior_sites(shells: Shells) -> np.ndarray:
    """The mask of sites that have the bulk coordination, as have all their nearest neighbors."""
    if shells.uniform:
        return np.ones(len(shells.sites), dtype=bool)
    nearest = shells.select_shells(slice(1))
    degrees = nearest.degrees()[:, 0]
    degree_counts = np.bincount(degrees)
    # In a thin slab the surface sites are the majority.
    is_near_defect = degrees != np.flatnonzero(degree_counts >= degree_counts.max() / 2)[-1]
    is_near_defect[nearest.neighbors[np.repeat(is_near_defect, degrees)]] = True
    return ~is_near_defect


def detect_long_range_order(
    atoms: Atoms, order: WarrenCowley, snapshots: Sequence[np.ndarray]
) -> LongRangeOrder | None:
    """The long-range order or phase separation in ``snapshots`` of the types on the sites of ``order``, or None.

    Sites near defects are excluded, so that segregation does not count. Of several grains, only one is analyzed.
    """
    sites = order.shells.sites
    try:
        grid = find_site_grid(atoms, sites)
    except InputError:  # Too few atoms to define a lattice.
        return None
    if grid is None:
        return None
    indices = np.argsort(sites)[np.sort(sites).searchsorted(grid.atoms)]
    is_interior = _find_interior_sites(order.shells)[indices]
    if not is_interior.any():
        return None
    interior_types = [types[indices[is_interior]] for types in snapshots]
    spectrum = find_long_range_spectrum(grid.select_atoms(is_interior), interior_types, len(order.species))
    if spectrum is None:
        return None
    phase, hkl = spectrum.pattern[:2]
    names = "+".join(np.array(order.species)[select_crest_species(spectrum.weights)])
    intensity = f"is {spectrum.intensities.max():.0f} times as intense as in a random alloy"
    if phase == PHASE_SEPARATION:
        kind, label, wave = PHASE_SEPARATION, PHASE_SEPARATION, f"a long-wavelength concentration wave of {names}"
    else:
        kind, wave = "long-range order", f"the {format_wave_vector(hkl)} concentration wave of {names}"
        label = f"{kind} ({phase})"
    return LongRangeOrder(kind, f"the cell shows {label}, so alpha depends on its size: {wave} {intensity}.", phase)
