"""The assignment of moving atoms to lattice sites, with detection of melting and transformation.

The criteria are stricter than those of `LatticeStabilityMonitor`, which allows grains to slide: a fit needs each atom
on a site, and must reject a partly melted or distorted cell within a dozen MD segments.
"""

from collections.abc import Sequence

import numpy as np
from ase import Atoms
from ase.geometry import find_mic

from sroase.core.errors import CalculationError
from sroase.lattice.bonds import NearestNeighborBonds

# Displacements are in units of the bond length.
_OFF_LATTICE_DISTANCE = 0.5  # Beyond this displacement, an atom may be nearer to another site.
_MAX_RMS_DISPLACEMENT = 0.27  # A bcc crystal melts at about 0.2, and a liquid has 0.36 relative to any lattice.
_MAX_MEAN_DISPLACEMENT = 0.125  # RMS of the mean positions. The shuffles from bcc to hcp or omega start at 0.136.
_MAX_OFF_LATTICE_FRACTION = 0.25  # Of all atoms. Diffusion displaces only a few at a time.


class LatticeInstabilityError(CalculationError):
    """The crystal melted or transformed."""

    @classmethod
    def from_evidence(cls, temperature_K: float, change: str, evidence: str) -> "LatticeInstabilityError":
        """``change`` is the event, such as ``"melted"``, and ``evidence`` states the measured value."""
        return cls(
            f"At {temperature_K:g} K the crystal {change}: {evidence}, so order on this lattice is undefined. "
            "Choose a temperature, a lattice or a potential for which it is stable."
        )


class SiteMap:
    """The sites of the structure ``ideal``, which scale with the cell. Atom n occupies site ``site_indices[n]``."""

    def __init__(self, ideal: Atoms, temperature_K: float) -> None:
        self.scaled_sites, self.temperature_K = ideal.get_scaled_positions(wrap=False), temperature_K
        self.site_indices = np.arange(len(ideal))
        self.bond_length = NearestNeighborBonds.from_atoms(ideal).length

    def _compute_displacements(self, atoms: Atoms) -> np.ndarray:
        """The displacement of each atom from its site in angstrom, after removing any rigid translation."""
        scaled_offsets = atoms.get_scaled_positions(wrap=False) - self.scaled_sites[self.site_indices]
        scaled_offsets -= (
            np.round(scaled_offsets - np.median(scaled_offsets - np.round(scaled_offsets), axis=0)) * atoms.pbc
        )
        return (scaled_offsets - np.median(scaled_offsets, axis=0)) @ atoms.cell.complete().array

    def update_assignment(self, atoms: Atoms) -> np.ndarray:
        """Reassign atoms that have hopped between sites. Returns the displacements (N, 3), ordered by site."""
        displacements = self._compute_displacements(atoms)
        off_lattice = np.flatnonzero(np.linalg.norm(displacements, axis=1) > _OFF_LATTICE_DISTANCE * self.bond_length)
        if 1 < len(off_lattice) < _MAX_OFF_LATTICE_FRACTION * len(atoms):
            from scipy.optimize import linear_sum_assignment

            site_positions = self.scaled_sites[self.site_indices[off_lattice]] @ atoms.cell.complete().array
            separations = ((site_positions + displacements[off_lattice])[:, None] - site_positions).reshape(-1, 3)
            squared_distances = find_mic(separations, atoms.cell, atoms.pbc)[1].reshape(len(off_lattice), -1) ** 2
            self.site_indices[off_lattice] = self.site_indices[off_lattice[linear_sum_assignment(squared_distances)[1]]]
            displacements = self._compute_displacements(atoms)
        if (rms := self._compute_rms(displacements)) > _MAX_RMS_DISPLACEMENT:
            raise LatticeInstabilityError.from_evidence(
                self.temperature_K, "melted, or lost its lattice", f"the RMS displacement is {rms:.2f} bond lengths"
            )
        return displacements[np.argsort(self.site_indices)]

    def check_mean_displacements(self, displacements: Sequence[np.ndarray]) -> None:
        """Raise `LatticeInstabilityError` if the time average of ``displacements`` shows a transformation."""
        if (rms := self._compute_rms(np.mean(displacements, axis=0))) > _MAX_MEAN_DISPLACEMENT:
            raise LatticeInstabilityError.from_evidence(
                self.temperature_K,
                "transformed",
                f"the RMS displacement of the mean positions is {rms:.2f} bond lengths",
            )

    def _compute_rms(self, displacements: np.ndarray) -> float:
        return float(np.sqrt(np.var(displacements, axis=0).sum()) / self.bond_length)
