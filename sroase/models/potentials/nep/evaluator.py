"""Energies, forces and stress of a NEP from its moments, checked against the library nep-adapters."""

from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from ase import Atoms

from sroase.calculators.checks import check_elements
from sroase.calculators.mlip.nep import NEP
from sroase.calculators.mlip.nep_file import NEPFile
from sroase.core.threads import get_thread_count, map_chunks
from sroase.core.warning import warn
from sroase.dynamics.evaluator import Evaluator, is_same_structure
from sroase.dynamics.langevin import ForceResults
from sroase.models.potentials.nep import cpu_kernels
from sroase.models.potentials.nep.atom import FORCE_UNIT, NEPState
from sroase.models.potentials.nep.neighbors import bin_points
from sroase.models.potentials.nep.tables import Tables, allocate_records, build_state_dtypes, build_tables
from sroase.structure.cell_list import MAX_NEIGHBORS, make_neighbor_limit_error, reduce_cell
from sroase.structure.conversion import drop_vacancy_markers

_MIN_ATOMS_PER_THREAD = 200  # About a millisecond of work.
_CHECK_INTERVAL = 500  # Calls between two comparisons with the library, each of which takes about 0.1 s.
_CHECK_TOLERANCES = 1e-4, 1e-3  # Of an atomic energy in eV and of a force in eV/A, both absolute and relative.
_tables_by_file: WeakKeyDictionary[NEPFile, dict[object, Tables]] = WeakKeyDictionary()


def _get_tables(calc: NEP, elements: tuple[str, ...], real: np.dtype) -> Tables:
    """`build_tables`, cached for the lifetime of the calculator."""
    cached = _tables_by_file.setdefault(calc.file, {})
    if (elements, real) not in cached:
        cached[elements, real] = build_tables(calc, elements, real)
    return cached[elements, real]


class NEPEvaluator(Evaluator):
    """Each call leaves the records of all atoms in ``state``, from which `NEPModel` makes its swaps.

    If a comparison with the library fails, the library does all further calls.
    """

    calc: NEP
    precision = 1e-4
    real: np.dtype = np.dtype(np.float32)
    pads_records = True
    neighbor_capacity = 128  # It doubles when an atom has more neighbors.
    array_module: ModuleType = np

    def __init__(self, calc: NEP, *, threaded: bool = True) -> None:
        super().__init__(calc, threaded=threaded)
        self.elements: list[str] = []
        self.is_verified = True
        self.state: Any = None
        self._last: tuple[Atoms, ForceResults] | None = None
        self._next_check = 0

    def include_elements(self, elements: list[str]) -> None:
        """Extend the tables to ``elements``. An atom's kind is the index of its element in ``self.elements``."""
        if set(elements) <= set(self.elements):
            return
        check_elements(self.calc.potential_name, self.calc.elements, [symbol for symbol in elements if symbol != "X"])
        self.elements = sorted({*self.elements, *elements})
        self._kind_of_number = np.full(256, len(self.elements), np.uint8)
        self._kind_of_number[Atoms(self.elements).numbers] = range(len(self.elements))
        tables = _get_tables(self.calc, tuple(self.elements), self.real)
        self.record_dtypes, self._tables = build_state_dtypes(tables, padded=self.pads_records), self._upload(tables)
        self.cutoff, self._constants = tables.radial.cutoff, tables.constants
        self._last, self._next_check = None, self.call_count

    def _upload(self, arrays: Any) -> Any:
        """An array, or nested named tuples of arrays, in the memory that the kernels use."""
        return arrays

    def _allocate_state(self, atom_count: int) -> tuple[Any, ...]:
        return tuple(map(allocate_records, (atom_count, atom_count, 1), self.record_dtypes))

    def _run_force_kernel(self) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The atomic energies, the forces in `FORCE_UNIT` and the virials, unless ``neighbor_capacity`` is too low."""
        atom_count = len(self.state.kinds)
        virials = np.empty((atom_count, 6))

        def calculate_chunk(first: int, end: int) -> tuple[bool, np.ndarray]:
            row, forces = np.empty(self.neighbor_capacity, np.uint32), np.zeros((atom_count, 3), np.int64)
            return cpu_kernels.calculate_forces(self.state, first, end, row, forces, virials), forces

        chunk_size = max(_MIN_ATOMS_PER_THREAD, -(-atom_count // (get_thread_count() if self.threaded else 1)))
        successes, forces = zip(*map_chunks(calculate_chunk, atom_count, chunk_size), strict=True)
        return (self.state.radial["energy"], sum(forces[1:], forces[0]), virials) if all(successes) else None

    def _load_kinds(self, atoms: Atoms) -> None:
        """Prepare ``state`` for the species of ``atoms``."""
        if not self.elements or self._kind_of_number[atoms.numbers].max() == len(self.elements):
            self.include_elements(list(atoms.symbols.species()))
        kinds = self._kind_of_number[atoms.numbers]
        self._constant_energies = self.array_module.asarray(self._constants[kinds])
        if self.state is None or len(self.state.kinds) != len(atoms):
            self._records = self._allocate_state(len(atoms))
        self._kinds, self._last = self._upload(kinds), None

    def _calculate(self, atoms: Atoms, positions: np.ndarray) -> ForceResults:
        """The results, in arrays of ``array_module``, for the loaded species in the cell of ``atoms``."""
        binned = self._upload(bin_points(positions, atoms, self.cutoff, self.array_module))
        self.state = NEPState(self._kinds, *self._records, binned, self._tables)  # type: ignore[call-arg]
        while (outputs := self._run_force_kernel()) is None:
            if self.neighbor_capacity > MAX_NEIGHBORS:
                raise make_neighbor_limit_error(self.cutoff)
            self.neighbor_capacity *= 2
        energies, forces, virials = outputs
        self.call_count += 1
        energies, volume = energies + self._constant_energies, atoms.cell.volume
        stress = np.array(virials.sum(axis=0).tolist()) / volume if volume else None
        return self._validate_finite(ForceResults(float(energies.sum()), forces * FORCE_UNIT, energies, stress))

    def _download(self, results: ForceResults) -> ForceResults:
        return results

    def evaluate(self, atoms: Atoms, *, per_atom: bool = False) -> ForceResults:
        if not self.is_verified:
            return super().evaluate(atoms, per_atom=per_atom)
        if self._last is None or not is_same_structure(atoms, self._last[0]):
            self._load_kinds(atoms)
            results = self._calculate(atoms, self.array_module.asarray(atoms.positions))
            self._cache_results(atoms, self._download(results))
        return self._last[1] if self._last else self.evaluate(atoms, per_atom=per_atom)

    def _cache_results(self, atoms: Atoms, results: ForceResults) -> None:
        """Keep the ``results`` that belong to ``state``, if they pass the check that may be due."""
        if self.call_count > self._next_check:
            self._next_check = self.call_count + _CHECK_INTERVAL
            self.is_verified = self._compare_with_library(atoms, results)
        if self.is_verified:
            self._last = Atoms(numbers=atoms.numbers, positions=atoms.positions, cell=atoms.cell), results
        else:
            warn(f"The compiled forces of {self.calc.potential_name} differ from nep-adapters, which is used instead.")

    def _compare_with_library(self, atoms: Atoms, results: ForceResults) -> bool:
        """Compare around one atom, at a cost that does not grow with the cell.

        The library gets the atoms within two cutoffs along each axis. That fixes the force on the central atom, and
        the energies of the atoms within one cutoff.
        """
        indices = np.flatnonzero(atoms.numbers)
        center = np.random.default_rng(self.call_count).integers(len(indices))
        reciprocal = np.linalg.inv(reduce_cell(atoms.cell.array, atoms.pbc))
        offsets = (atoms.positions[indices] - atoms.positions[indices[center]]) @ reciprocal
        distances = np.abs((offsets - np.round(offsets) * atoms.pbc) / np.linalg.norm(reciprocal, axis=0)).max(axis=1)
        cluster = indices[distances <= 2 * self.cutoff]
        cluster_atoms = Atoms(atoms.numbers[cluster], atoms.positions[cluster], cell=atoms.cell, pbc=atoms.pbc)
        reference = self.calc.calculate_on_device(cluster_atoms, "cpu")
        inner = indices[distances <= self.cutoff]
        assert results.atomic_energies is not None
        energies = results.atomic_energies[inner], reference["energies"][np.searchsorted(cluster, inner)]
        forces = results.forces[indices[center]], reference["forces"][np.searchsorted(cluster, indices[center])]
        comparisons = zip((energies, forces), _CHECK_TOLERANCES, strict=True)
        return all(np.allclose(*pair, rtol=tolerance, atol=tolerance) for pair, tolerance in comparisons)

    def invalidate_cache(self) -> None:
        """Note that swaps have changed ``state``."""
        self._last = None

    def calculate_energy(self, atoms: Atoms) -> float:
        return self.evaluate(atoms if self.is_verified else drop_vacancy_markers(atoms)).energy

    def calculate_atomic_energies(self, atoms: Atoms) -> np.ndarray:
        return np.array(self.evaluate(atoms, per_atom=True).atomic_energies)

    def close(self) -> None:
        self.elements, self.state, self._last = [], None, None
        vars(self).pop("_records", None)


class DoubleNEPEvaluator(NEPEvaluator):
    """The same kernels in double precision, whose energies are smooth enough for relaxations."""

    real = np.dtype(np.float64)
