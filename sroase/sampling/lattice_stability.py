"""Tracking of the bonds between moving atoms, and detection of melting or a phase transformation.

Both use the mean positions and local criteria, so a grain boundary may slide and a particle may rotate.
"""

import numpy as np
from ase import Atoms

from sroase.core.errors import InputError
from sroase.core.warning import capture_warnings
from sroase.dynamics.site_map import LatticeInstabilityError
from sroase.lattice.local_structure import BCC, FCC, HCP, STRUCTURE_TYPES
from sroase.lattice.reference import snap_to_sites
from sroase.lattice.regions import Regions, compute_regions
from sroase.lattice.shells import ShellOptions, Shells, find_sublattice_shells
from sroase.order.frames import COORDINATION_TOLERANCE

_MONITORED_BOND_COUNT = 24_000  # First-shell bonds: a sufficient sample for a cell of any size.
_BREAKING_LENGTH = 1.3  # In bond lengths. The second shell of fcc and the third of bcc lie beyond it.
# The fraction of broken bonds that triggers a rebuild. It bounds the relative error of alpha.
_REBUILD_FRACTION = 0.002
_MELTING_FRACTION = 0.25  # The fraction of bonds that breaks between two checks only in a liquid.
# A check fails if the crystal has lost half of its atoms, and either nearly all of them or a quarter of the cell. The
# error is raised at once if both hold, and otherwise after consecutive failures, since a hopping vacancy briefly
# disturbs a small cell.
_MIN_LOSS_FRACTION, _TOTAL_LOSS_FRACTION, _CELL_LOSS_FRACTION = 0.5, 0.9, 0.25
_CHECK_INTERVAL = 10  # In sweeps. A structure identification costs about two EAM force calls.


def get_ideal_lattice(atoms: Atoms, options: ShellOptions) -> Atoms:
    """A copy of ``atoms`` without constraints, in which each atom that has a lattice site is moved onto it."""
    unconstrained = atoms.copy()
    unconstrained.set_constraint()
    return snap_to_sites(unconstrained, options.get("reference"))


class LatticeStabilityMonitor:
    """Keeps ``shells`` and ``regions`` current for atoms that started on the sites of ``lattice``."""

    def __init__(self, lattice: Atoms, shells: Shells, options: ShellOptions) -> None:
        self._options = options | ShellOptions(sites=shells.sites)
        self.regions: Regions = compute_regions(lattice, shells.sites)
        self._crystal, self._initial_count = _find_majority_crystal(self.regions)
        self._initial_shells = shells
        self.mean_atoms = lattice  # The mean positions and the cell at the last check.
        self._update_count = self.failed_check_count = 0
        self._set_lattice(lattice, shells)

    def _set_lattice(self, lattice: Atoms, shells: Shells) -> None:
        """Store ``lattice`` and ``shells``, and select the first-shell bonds to monitor."""
        self.lattice, self.shells = lattice, shells
        starts = shells.offsets[: -1 : len(shells)]
        degrees = shells.offsets[1 :: len(shells)] - starts
        selected = np.arange(0, len(shells.sites), max(1, int(degrees.sum()) // _MONITORED_BOND_COUNT))
        degrees = degrees[selected]
        entries = np.repeat(starts[selected] - np.cumsum(degrees) + degrees, degrees) + np.arange(degrees.sum())
        self._bond_ends = shells.sites[np.repeat(selected, degrees)], shells.sites[shells.neighbors[entries]]
        self._max_lengths = _BREAKING_LENGTH * np.maximum(self._measure_bond_lengths(lattice), shells.radii[0])

    def _measure_bond_lengths(self, atoms: Atoms) -> np.ndarray:
        """The lengths of the monitored bonds in angstrom, scaled to the initial cell."""
        first, second = (atoms.positions.take(end, axis=0) for end in self._bond_ends)
        scaled_vectors = (second - first) @ np.linalg.inv(atoms.cell.complete().array)
        if atoms is self.lattice:
            self._images = np.round(scaled_vectors) * atoms.pbc
        vectors = (scaled_vectors - self._images) @ self.lattice.cell.complete().array
        return np.sqrt(np.einsum("ij,ij->i", vectors, vectors))

    def rebuild_shells(self, lattice: Atoms) -> None:
        """Rebuild the neighbor shells on the sites of ``lattice``."""
        with capture_warnings(silent=True):  # These warnings were issued when the run started.
            shells = find_sublattice_shells(lattice, len(self.shells), **self._options | ShellOptions(reference=None))
            # If a strain has split a shell, the initial cutoffs apply.
            if not np.allclose(shells.coordination, self._initial_shells.coordination, rtol=COORDINATION_TOLERANCE):
                shells = find_sublattice_shells(
                    lattice, sites=shells.sites, cutoffs=self._initial_shells.cutoffs.tolist()
                )
        self._set_lattice(lattice, shells)

    def _check_stability(self, regions: Regions, broken_fraction: float, temperature_K: float) -> None:
        if self._crystal is None:
            if broken_fraction > _MELTING_FRACTION:
                raise LatticeInstabilityError.from_evidence(
                    temperature_K,
                    "melted, or lost its lattice",
                    f"{broken_fraction:.0%} of its bonds broke between two checks",
                )
            return
        lost_count = self._initial_count - (regions.codes == STRUCTURE_TYPES.index(self._crystal)).sum()
        criteria = (
            lost_count >= _TOTAL_LOSS_FRACTION * self._initial_count,
            lost_count > _CELL_LOSS_FRACTION * len(regions.codes),
        )
        has_failed = lost_count > _MIN_LOSS_FRACTION * self._initial_count and any(criteria)
        self.failed_check_count = self.failed_check_count + 1 if has_failed else 0
        if all(criteria) or self.failed_check_count > _CHECK_INTERVAL:
            crystal, atom_count = _find_majority_crystal(regions)
            has_transformed = (
                crystal not in (None, self._crystal) and atom_count >= _MIN_LOSS_FRACTION * self._initial_count
            )
            change = f"transformed to {crystal}" if has_transformed else "melted, or lost its lattice"
            evidence = (
                f"{self._initial_count - lost_count} atoms are {self._crystal}, of {self._initial_count} at the start"
            )
            raise LatticeInstabilityError.from_evidence(temperature_K, change, evidence)

    def update(
        self, atoms: Atoms, mean_positions: np.ndarray, temperature_K: float, *, force_check: bool = False
    ) -> None:
        """Process the ``mean_positions`` after a sweep. Raises `LatticeInstabilityError` if the crystal is lost."""
        mean_atoms = Atoms(numbers=atoms.numbers, positions=mean_positions, cell=atoms.cell, pbc=atoms.pbc)
        broken_fraction = float(np.mean(self._measure_bond_lengths(mean_atoms) > self._max_lengths))
        self._update_count += 1
        if not (
            force_check
            or self.failed_check_count
            or broken_fraction > _REBUILD_FRACTION
            or self._update_count % _CHECK_INTERVAL == 0
        ):
            return
        regions = compute_regions(mean_atoms, self.shells.sites)
        self._check_stability(regions, broken_fraction, temperature_K)
        if self.failed_check_count:
            return
        self.regions, self.mean_atoms = regions, mean_atoms.copy()
        if broken_fraction > _REBUILD_FRACTION:
            mean_atoms.set_cell(self.lattice.cell, scale_atoms=bool(atoms.pbc.all()))
            try:
                with capture_warnings(silent=True):
                    self.rebuild_shells(get_ideal_lattice(mean_atoms, self._options))
            except InputError as error:
                raise LatticeInstabilityError.from_evidence(
                    temperature_K, "lost its lattice", f"its neighbor shells cannot be rebuilt ({error})"
                ) from error


def _find_majority_crystal(regions: Regions) -> tuple[str | None, int]:
    """The majority crystal structure and its atom count. In a twinned particle this need not be the host."""
    counts = np.bincount(regions.codes, minlength=len(STRUCTURE_TYPES))
    code = max((FCC, HCP, BCC), key=counts.__getitem__)
    return STRUCTURE_TYPES[code] if regions.host and counts[code] else None, int(counts[code])
