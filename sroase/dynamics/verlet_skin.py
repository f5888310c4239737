"""The rebuild criterion of a Verlet neighbor list.

A list built on the mean positions of the atoms stays valid under thermal vibration, unlike one built on a snapshot.
"""

import numpy as np
from ase import Atoms

_SKIN_PER_AMPLITUDE = 3.3  # Skin over the 99.9th percentile of the amplitude: about 13 standard deviations.
_SKIN_RANGE = (1.0, 2.5)  # angstrom
_MAX_REFERENCE_OFFSET = 0.35  # Maximum distance from an atom to its reference position, as a fraction of the skin.


class VerletSkin:
    """The reference ``positions`` of a list and its ``skin`` in angstrom, which is 0 without ``mean_positions``."""

    def __init__(self, atoms: Atoms, mean_positions: np.ndarray | None) -> None:
        self.positions, self.cell, self.skin = atoms.positions.copy(), atoms.cell.complete().array.copy(), 0.0
        if mean_positions is not None:
            offsets = mean_positions - atoms.positions
            amplitudes = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
            self.skin = float(np.clip(_SKIN_PER_AMPLITUDE * np.quantile(amplitudes, 0.999), *_SKIN_RANGE))
            self.positions += offsets / np.maximum(amplitudes / (_MAX_REFERENCE_OFFSET * self.skin), 1)[:, None]

    def is_valid(self, atoms: Atoms, cutoff: float | None = None) -> bool:
        """Whether the list still contains every pair of ``atoms``. With ``cutoff``, the cell may have been strained."""
        cell, reference_positions = atoms.cell.complete().array, self.positions
        contraction = 0.0  # angstrom: the maximum contraction of a listed distance by the strain
        if len(atoms) != len(reference_positions):
            return False
        if not np.array_equal(cell, self.cell):
            if cutoff is None:
                return False
            deformation = np.linalg.solve(self.cell, cell)
            reference_positions = reference_positions @ deformation
            contraction = (1 - np.linalg.svd(deformation, compute_uv=False)[-1]) * (cutoff + self.skin)
        displacements = atoms.positions - reference_positions
        return bool(2 * np.sqrt(np.einsum("ij,ij->i", displacements, displacements).max()) + contraction <= self.skin)
