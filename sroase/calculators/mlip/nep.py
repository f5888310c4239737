"""An ASE calculator for neuroevolution potentials (NEP), on the library nep-adapters."""

import tempfile
from collections.abc import Sequence
from itertools import combinations_with_replacement
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.cell import Cell
from ase.data import atomic_numbers, chemical_symbols
from ase.stress import full_3x3_to_voigt_6_stress

from sroase.calculators.checks import check_elements
from sroase.calculators.entries import compute_sha256, find_entry_by_contents
from sroase.calculators.library import LibraryCalculator
from sroase.calculators.mlip.nep_file import parse_nep
from sroase.calculators.potential_files import read_potential
from sroase.core.errors import CalculationError, InputError
from sroase.core.extras import require
from sroase.core.files import PathLike
from sroase.core.validation import validate_choice
from sroase.structure.conversion import as_atoms

_MAX_DENSITY = 2.0  # Atoms/A^3, ten times that of diamond. Far above it the neighbor list exhausts the memory.
_MIN_DIMER_LENGTH = 0.01  # Angstrom. The ZBL energy diverges at zero.


def _require_gpu() -> None:
    require("numba_cuda", "cuda")
    from numba import cuda

    if not cuda.is_available():
        raise InputError("device='cuda' needs an NVIDIA GPU and its driver, and none was found. Use device='cpu'.")


def _load_library_model(text: str, device: str) -> Any:
    library = require("nep_adapters", "nep")
    with tempfile.TemporaryDirectory(prefix="sroase-") as directory:
        Path(directory, "nep.txt").write_bytes(text.encode())
        return library.NEPCalculator(Path(directory, "nep.txt"), backend=device)


class NEP(LibraryCalculator[dict[str, Any]]):
    """The NEP in the file at ``path``. The calculator carries the file's content, so it can be sent to any worker.

    ``reach`` is the distance in angstrom beyond which an atom's energy ignores other atoms, or None with charges.
    """

    cache_key = "sroase.calculators.learned.nep.NEP"

    def __init__(self, path: PathLike, *, device: str = "cpu") -> None:
        super().__init__()
        self.device = validate_choice("device of a NEP", device, ("cpu", "cuda"))
        if device == "cuda":
            _require_gpu()
        content = read_potential(path)
        self.file, self._source = parse_nep(content, path), str(path)
        self.elements, self.file_hashes = self.file.elements, [compute_sha256(content)]
        self.potential_name = entry.name if (entry := find_entry_by_contents([content])) else Path(path).name
        self._types = np.full(len(chemical_symbols), -1)
        self._types[[atomic_numbers[symbol] for symbol in self.elements]] = range(len(self.elements))
        self._cutoff = float(self._get_model("cpu").model_info.cutoff_max)
        self.reach = None if self.file.charged else self._cutoff

    def identity(self) -> dict[str, object]:
        """What distinguishes this potential from every other."""
        return {"sha256": compute_sha256(self.file.text.encode()), "references": self.file.references}

    def get_backend(self) -> str:
        """The name of the backend that anneals on this potential."""
        if type(self).calculate is not NEP.calculate:
            return "ase"
        return "nep-library" if self.file.unsupported_feature else f"nep-{self.device}"

    def _get_model(self, device: str) -> Any:
        models = self._engine = self._engine or {}
        if device not in models:
            try:
                models[device] = _load_library_model(self.file.text, device)
            except (RuntimeError, ValueError) as error:
                raise InputError(f"nep-adapters cannot load {self._source} on device={device!r}: {error}") from error
        return models[device]

    def _build_periodic_box(self, atoms: Atoms) -> np.ndarray:
        """The library takes only periodic cells, so an open direction gets a vacuum that no bond crosses."""
        if self.file.charged and not atoms.pbc.all():
            raise InputError("A NEP with charges needs a periodic cell. Add a vacuum, and set atoms.pbc = True.")
        box = Cell(np.where(atoms.pbc[:, None], atoms.cell.array, 0.0)).complete().array
        for axis in np.flatnonzero(~atoms.pbc).tolist():
            box[axis] *= np.ptp(atoms.positions @ box[axis]) + 2 * self._cutoff
        if (volume := abs(np.linalg.det(box))) * _MAX_DENSITY < len(atoms):
            raise InputError(f"{len(atoms)} atoms do not fit in {volume:.3g} cubic angstrom. Check the cell's units.")
        return box

    def _compute(self, atoms: Atoms) -> dict[str, Any]:
        if len(atoms) > 1 or atoms.pbc.any():  # An isolated atom needs no cell.
            as_atoms(atoms)
        return self.calculate_on_device(atoms, self.device)

    def calculate_on_device(self, atoms: Atoms, device: str) -> dict[str, Any]:
        """ASE's results from the library's backend for ``device``."""
        types, box = self._types[atoms.numbers], self._build_periodic_box(atoms)
        if types.min() < 0:
            check_elements(self.potential_name, self.elements, atoms.symbols)
        with self._lock:
            model = self._get_model(device)
            predict = model.predict_charge_arrays if self.file.charged else model.predict_arrays
            try:
                prediction = predict(types, atoms.positions, box.T.ravel())
            except RuntimeError as error:
                raise CalculationError(f"{self.potential_name} failed ({error}). Check the structure.") from error
        energies = prediction.potential + np.take(self.file.references, types)
        if not (np.isfinite(energies).all() and np.isfinite(prediction.forces).all()):
            raise CalculationError(f"{self.potential_name} gave no finite energy. Check for atoms that overlap.")
        energy = float(energies.sum())
        results = {"energy": energy, "free_energy": energy, "energies": energies, "forces": prediction.forces}
        if (volume := atoms.cell.volume) > 0:
            virial = prediction.structure_virials[0].reshape(3, 3) * len(atoms)
            results["stress"] = full_3x3_to_voigt_6_stress(-virial / volume)
        return results

    def calculate_repulsion(self, elements: Sequence[str], distances: np.ndarray) -> np.ndarray:
        """The ZBL energy in eV of each pair of ``elements`` at ``distances``, as (K, K, *distances.shape).

        It comes from dimers in the library, which has the covalent radii that an element-wise ZBL depends on.
        """
        unique_elements, indices = np.unique(elements, return_inverse=True)
        energies = np.zeros((len(unique_elements), len(unique_elements), distances.size))
        if self.file.repulsion_cutoff:
            model = _load_library_model(self.file.format_repulsion(unique_elements.tolist()), "cpu")
            side, spacing = int(np.cbrt(distances.size)) + 1, 2 * self._cutoff
            positions = spacing * np.indices((side,) * 3).reshape(3, -1).T[: distances.size].repeat(2, axis=0)
            positions[1::2, 0] += np.maximum(distances.ravel(), _MIN_DIMER_LENGTH)
            box = (side * spacing * np.eye(3)).ravel()
            for pair in combinations_with_replacement(range(len(unique_elements)), 2):
                atomic_energies = model.predict_arrays(np.tile(pair, distances.size), positions, box).potential
                energies[pair] = energies[pair[::-1]] = atomic_energies.reshape(-1, 2).sum(axis=1)
        return energies[np.ix_(indices, indices)].reshape(len(elements), len(elements), *distances.shape)

    def __repr__(self) -> str:
        return f"<NEP {self.potential_name}: {' '.join(self.elements)}>"
