"""The base class of the compiled models of potentials, with their undo log and their parallel sweep."""

from abc import abstractmethod
from typing import Any, NamedTuple

import numpy as np
from ase.data import atomic_numbers

from sroase.core.threads import map_threaded
from sroase.dynamics.evaluator import Evaluator
from sroase.models.batched import create_calculator_model
from sroase.models.metropolis import EXCHANGE, IMPOSE, SWAP, TrialBatch
from sroase.models.model import EnergyModel, Setting
from sroase.models.potential import PotentialModel
from sroase.models.potentials.domains import DOMAIN_SIZE, decompose_domains
from sroase.models.potentials.verlet_list import NeighborListCSR, VerletList


class UnsupportedPotentialError(Exception):
    """The potential uses a feature that its compiled kernel does not implement."""


class BondUndoLog(NamedTuple):
    """The state that a trial overwrote: the rows of ``counts[0]`` atoms and of ``counts[1]`` bonds."""

    counts: np.ndarray
    atom_indices: np.ndarray
    atom_rows: np.ndarray
    bond_indices: np.ndarray
    bond_rows: np.ndarray


class LocalModel(PotentialModel):
    """A potential whose kernel updates only the atoms within ``cutoff`` of a changed atom.

    ``elements`` covers all atoms, including those outside the sites, and ``kinds`` is each atom's index in it. `sweep`
    repeats its trials ``pass_count`` times, and stores the types after each pass in ``types_by_pass``.
    """

    cutoff: float
    calls_per_trial, compiled_sweep_cost = 0.0, 2.5
    domain_size = DOMAIN_SIZE
    passes_per_segment: int  # The number of passes that take slightly less time than one MD segment.

    def __init__(self, setting: Setting, evaluator: Evaluator) -> None:
        super().__init__(setting, evaluator)
        self.calc: Any = evaluator.calc
        self.elements = sorted({*self.atoms.symbols.species(), *self.species})
        kind_by_number = np.zeros(len(atomic_numbers), dtype=np.uint8)
        kind_by_number[[atomic_numbers[symbol] for symbol in self.elements]] = range(len(self.elements))
        self.kinds = kind_by_number[self.atoms.numbers]
        self._kind_by_type = np.searchsorted(self.elements, self.species).astype(np.uint8)
        self._type_by_kind = np.searchsorted(self.species, self.elements).astype(np.uint8)
        self._verlet_list: VerletList | None = None
        self._is_state_current, self.pass_count = False, 1
        self.types_by_pass: list[np.ndarray] = []

    @abstractmethod
    def build_state(self) -> None:
        """Build the state of the kernel for the current positions and kinds."""

    @abstractmethod
    def run_trial_batch(self, batch: TrialBatch) -> tuple[int, int, float]:
        """Run the Metropolis loop. Threads call this concurrently, on domains that do not interact."""

    def list_neighbors(self) -> NeighborListCSR:
        """The neighbors within ``cutoff`` at the current positions."""
        self._verlet_list = self._verlet_list or VerletList(self.cutoff)
        return self._verlet_list.get_neighbor_list(self.atoms, self.evaluator.mean_positions)

    def run_trial_batches(self, batches: list[TrialBatch]) -> list[tuple[int, int, float]]:
        """Call `run_trial_batch` in parallel on non-interacting domains."""
        return map_threaded(self.run_trial_batch, batches)

    def notify_moved(self, energy: float | None = None) -> None:
        super().notify_moved(energy)
        self._is_state_current = False

    def reset_types(self, types: np.ndarray) -> None:
        super().reset_types(types)
        self.kinds[self.shells.sites] = self._kind_by_type[types]

    def _ensure_state(self) -> float:
        """Rebuild the state of the kernel if it is stale. Returns the energy in eV."""
        if not self._is_state_current:
            self.build_state()
            self._is_state_current = True
        return self.energy

    def _apply_types(self, sites: np.ndarray, types: np.ndarray) -> float:
        """Set the ``types`` of ``sites`` in the state of the kernel. Returns the energy change in eV."""
        self._ensure_state()
        domain = self.shells.sites[sites].astype(np.uint32)
        return self.run_trial_batch(
            TrialBatch(IMPOSE, domain, len(domain), 1.0, self._kind_by_type[types], np.zeros(0), np.uint64(0))
        )[2]

    def cost(self, sites: np.ndarray, types: np.ndarray) -> float:
        energy_change = self._apply_types(sites, types)
        self._apply_types(sites, self.types[sites])
        return energy_change

    def commit(self, sites: np.ndarray, types: np.ndarray, cost: float) -> None:
        super().commit(sites, types, self._apply_types(sites, types))

    def sweep(self, kT: float, trials: int, potentials: np.ndarray | None = None) -> None:
        self.types_by_pass = []
        for _ in range(self.pass_count):
            self._run_pass(kT, trials, potentials)
            self.types_by_pass.append(self.types)

    def _run_pass(self, kT: float, trials: int, potentials: np.ndarray | None) -> None:
        energy, sites = self._ensure_state(), self.shells.sites[self.movable].astype(np.uint32)
        move, kind_potentials = SWAP if potentials is None else EXCHANGE, np.zeros(len(self.elements))
        kind_potentials[self._kind_by_type] = 0 if potentials is None else potentials
        self._energy = None  # Invalid until the pass ends, so that an interrupt leaves no stale value.
        try:
            for domains in decompose_domains(self.atoms, sites, 2 * self.cutoff, self.rng, self.domain_size):
                domains.sort(key=len, reverse=True)  # Largest first, for load balance.
                seeds = self.rng.integers(2**64, size=len(domains), dtype=np.uint64)
                batches = [
                    TrialBatch(
                        move,
                        domain,
                        round(trials * len(domain) / len(sites)),
                        kT,
                        self._kind_by_type,
                        kind_potentials,
                        seed,
                    )
                    for domain, seed in zip(domains, seeds, strict=True)
                ]
                for trial_count, accepted_count, energy_change in self.run_trial_batches(batches):
                    self.trials, self.accepted = self.trials + trial_count, self.accepted + accepted_count
                    energy += energy_change
            self._energy = energy
        finally:
            self.types = self._type_by_kind[self.kinds[self.shells.sites]]

    def fallback(self, types: np.ndarray) -> EnergyModel:
        return create_calculator_model(self.make_setting(types), self.evaluator)
