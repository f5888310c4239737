"""The evaluator of LAMMPS potentials, which reuses neighbor lists between calls."""

import numpy as np
from ase import Atoms

from sroase.calculators.lammps.calculator import LAMMPS
from sroase.calculators.lammps.engine import LAMMPSEngine
from sroase.calculators.lammps.script import get_active_commands
from sroase.core.threads import get_thread_count
from sroase.dynamics.evaluator import Evaluator, is_same_structure
from sroase.dynamics.langevin import ForceResults
from sroase.dynamics.verlet_skin import VerletSkin
from sroase.structure.conversion import drop_vacancy_markers

_MIN_THREADED_ATOMS = 2000  # Below this, the OpenMP overhead exceeds the speedup.


class LammpsEvaluator(Evaluator):
    """A private LAMMPS instance, which reuses its neighbor lists where that is valid.

    EAM has one cutoff for all species, so its lists are reused while the atoms vibrate. The lists of other styles are
    reused while only the species change. That optimization is unverified, since the cutoffs may depend on the species.
    It is disabled for hybrid styles, whose lists always do.
    """

    calc: LAMMPS

    def __init__(self, calc: LAMMPS, *, threaded: bool = True) -> None:
        super().__init__(calc, threaded=threaded)
        style = calc.get_pair_style()
        has_only_coefficients = all(
            words[0] == "pair_coeff" for words in get_active_commands(calc.script, calc.contents)[1:]
        )
        self._is_eam = has_only_coefficients and calc.get_backend() == "eam"
        self._reuses_lists_after_swaps = has_only_coefficients and not self._is_eam and not style.startswith("hybrid")
        self._engine: LAMMPSEngine | None = None
        self._verlet_skin: VerletSkin | None = None
        self._last_call: tuple[Atoms, ForceResults] | None = None
        self._computes_atomic_energies = False

    def evaluate(self, atoms: Atoms, *, per_atom: bool = False) -> ForceResults:
        if per_atom and not self._computes_atomic_energies:
            self.close()
            self._computes_atomic_energies = True
        if self._last_call is not None and is_same_structure(atoms, self._last_call[0]):
            return self._last_call[1]
        # The engine is stored again only on success, so that the call after an error or interrupt creates a new one.
        engine, verlet_skin, self._engine, self._verlet_skin = self._engine, self._verlet_skin, None, None
        engine = engine or self._create_engine(len(atoms))
        results, has_charges = None, self.calc.parameters["atom_style"] == "charge"
        if (
            verlet_skin is None
            or has_charges
            or not (self._is_eam or self._reuses_lists_after_swaps)
            or not verlet_skin.is_valid(atoms)
        ):
            has_mean_positions = (
                self._is_eam and self.mean_positions is not None and len(self.mean_positions) == len(atoms)
            )
            verlet_skin = VerletSkin(atoms, self.mean_positions if has_mean_positions else None)
            if has_mean_positions:
                engine.run_command(f"neighbor {verlet_skin.skin!r} bin")
            if np.array_equal(verlet_skin.positions, atoms.positions):
                results = engine.compute(atoms)
            else:
                engine.compute(
                    Atoms(numbers=atoms.numbers, positions=verlet_skin.positions, cell=atoms.cell, pbc=atoms.pbc)
                )
        results = results or engine.compute_with_cached_neighbors(atoms, per_atom=self._computes_atomic_energies)
        force_results = ForceResults(
            results["energy"], results["forces"], results.get("energies"), results.get("stress")
        )
        self._engine, self._verlet_skin, self.call_count = engine, verlet_skin, self.call_count + 1
        self._last_call = Atoms(numbers=atoms.numbers, positions=atoms.positions, cell=atoms.cell), force_results
        return force_results

    def _create_engine(self, atom_count: int) -> LAMMPSEngine:
        engine = self.calc.new_engine(
            threads=get_thread_count() if self.threaded and atom_count >= _MIN_THREADED_ATOMS else 1
        )
        if self._computes_atomic_energies:
            engine.require_atomic_energies()
        return engine

    def reset_mean_positions(self, mean_positions: np.ndarray) -> None:
        self.mean_positions, self._verlet_skin, self._last_call = mean_positions, None, None

    def calculate_energy(self, atoms: Atoms) -> float:
        return self.evaluate(atoms if atoms.numbers.all() else drop_vacancy_markers(atoms)).energy

    def calculate_atomic_energies(self, atoms: Atoms) -> np.ndarray:
        return np.array(self.evaluate(atoms, per_atom=True).atomic_energies)

    def calculate_reference_energy(self, atoms: Atoms) -> float:
        if self._reuses_lists_after_swaps:
            self._verlet_skin = self._last_call = None
        return self.calculate_energy(atoms)

    def drop_unverified_optimizations(self) -> bool:
        was_enabled, self._reuses_lists_after_swaps, self._last_call = self._reuses_lists_after_swaps, False, None
        return was_enabled

    def close(self) -> None:
        if self._engine is not None:
            self._engine.close()
        self._engine = self._verlet_skin = self._last_call = None
