"""The work of alchemical transmutations in a vibrating crystal: the part of the thermal fit that calls the potential.

A task runs molecular dynamics on a configuration. On each snapshot it changes the species of single atoms at frozen
positions and records the energy change. With per-atom energies, one call evaluates about ten distant sites, and each
atom's energy change is assigned to the nearest of them.
"""

from contextlib import closing
from dataclasses import dataclass
from typing import Self

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce
from ase.units import kB

from sroase.calculators.checks import supports_atomic_energies
from sroase.dynamics.dynamics import Dynamics, find_free_axes
from sroase.dynamics.site_map import SiteMap
from sroase.execution.label import Label
from sroase.execution.task import Task
from sroase.fitting.energies import CellTemplate
from sroase.fitting.regression import generate_random_configurations

_VERSION = 1  # Increment when the results of a task change, to invalidate stored labels.
_MAX_THERMALIZATION_CALLS = 180  # Force calls of `Dynamics.thermalize`.
_STABILITY_SEGMENTS = 12  # MD segments after thermalization, in which an unstable lattice transforms.
_SEGMENT_PHASE = 3.0  # Length of an MD segment in radians of a typical vibration: about half a period.
_MAX_SEGMENT_STEPS = 8  # Limits the cost on a potential that requires short time steps.
_VOLUME_MOVE_INTERVAL = 2  # In MD segments.
_MAX_VOLUME_MOVE_CALLS = 4  # Per group of axes.
_EQUILIBRATION_SEGMENTS = 4  # Per configuration. Each segment removes half of the released strain energy.
_SNAPSHOT_COUNT = 6  # Per configuration.
_CALLS_PER_SNAPSHOT = {True: 12, False: 30}  # With and without per-atom energies. Comparable in cost to an MD segment.
# Between simultaneously transmuted sites, in cube roots of the volume per site: just beyond shell 4 of fcc.
_MIN_SITE_SPACING = 2.3
_TRIAL_SWAP_COUNT = 1500  # Per species pair. The measured transmutations are resampled from these.
_CONTROL_SHELL_RADII = (1.08, 1.5, 1.8, 2.05)  # In bond lengths. Forces in these shells give the control variates.
_SPECIES_RESOLVED_SHELLS = 2  # Inner shells with one control variate per species.


def _count_segment_calls(segment_count: int) -> int:
    return segment_count * _MAX_SEGMENT_STEPS + (segment_count // _VOLUME_MOVE_INTERVAL + 2) * _MAX_VOLUME_MOVE_CALLS


def count_thermalization_calls() -> int:
    """Return the maximum number of force calls to thermalize a cell."""
    return _MAX_THERMALIZATION_CALLS + _count_segment_calls(_STABILITY_SEGMENTS)


def count_measurement_calls(*, per_atom: bool) -> int:
    """Return the maximum number of force calls to measure one configuration."""
    return (
        2
        + _count_segment_calls(_EQUILIBRATION_SEGMENTS + _SNAPSHOT_COUNT)
        + _SNAPSHOT_COUNT * (1 + _CALLS_PER_SNAPSHOT[per_atom])
    )


@dataclass(frozen=True, eq=False)
class AlchemicalTask(Task):
    """A measurement on ``configurations`` (M, sites) that starts from the thermalized ``atoms``.

    ``ideal_atoms`` is the lattice, whose ``sites`` hold species with the atomic ``numbers``. ``site_energies`` (M,
    sites, K) is the lattice-model energy of each species on each site, in kT. If it is None, the task only thermalizes.
    """

    ideal_atoms: Atoms
    sites: np.ndarray
    numbers: np.ndarray
    temperature_K: float
    expand: bool
    configurations: np.ndarray
    site_energies: np.ndarray | None
    frequency_squared: float | None
    seed: int
    reduced_timestep: float = np.nan  # Tuned during thermalization, like frequency_squared.

    @classmethod
    def create_thermalization(
        cls, template: CellTemplate, species_counts: np.ndarray, temperature_K: float, *, expand: bool, seed: int
    ) -> Self:
        """Create the first task of a fit, which thermalizes a random alloy."""
        configurations = generate_random_configurations(species_counts, 1, np.random.default_rng(seed))
        ideal_atoms, numbers = template.decorate(configurations[0]), Atoms(template.species).numbers
        return cls(
            ideal_atoms, ideal_atoms, template.sites, numbers, temperature_K, expand, configurations, None, None, seed
        )

    def get_key_fields(self) -> dict[str, object]:
        """Return the cache key fields. Their literal names are stored in databases."""
        fields = {
            "ideal": self.ideal_atoms,
            "sites": self.sites,
            "numbers": self.numbers,
            "temperature_K": self.temperature_K,
            "expand": self.expand,
            "arrangements": self.configurations,
            "costs": self.site_energies,
            "stiffness": self.frequency_squared,
            "seed": self.seed,
        }
        return {"task": {"class": "sroase.interactions.probing.Task", **fields}}


class AlchemicalMeasurement:
    """The callable that executes an `AlchemicalTask`."""

    cache_key = "sroase.interactions.probing.Measurement"

    def identity(self) -> int:
        """Return the version that enters the cache key."""
        return _VERSION

    def __call__(self, task: AlchemicalTask) -> Label:
        atoms, rng = task.atoms.copy(), np.random.default_rng(task.seed)
        with closing(Dynamics(atoms, task.atoms.calc, kB * task.temperature_K, rng)) as dynamics:
            dynamics.frequency_squared = task.frequency_squared or dynamics.frequency_squared
            dynamics.reduced_timestep = (
                dynamics.reduced_timestep if np.isnan(task.reduced_timestep) else task.reduced_timestep
            )
            crystal = _VibratingCrystal(task, dynamics)
            rows = crystal.thermalize() if task.site_energies is None else crystal.measure(task.site_energies)
        values = {
            "calls": float(dynamics.call_count + 1),
            "stiffness": dynamics.frequency_squared,
            "phase": dynamics.reduced_timestep,
        }
        data = {"rows": np.array(rows), "cell": np.mean(crystal.cells, axis=0), "arrangements": task.configurations}
        return Label(atoms, values, relaxed=atoms, data=data)


class _VibratingCrystal:
    """The simulation cell of one task. Atom n stays on site n."""

    def __init__(self, task: AlchemicalTask, dynamics: Dynamics) -> None:
        self.task, self.dynamics, self.atoms, self.rng = task, dynamics, dynamics.atoms, dynamics.rng
        self.site_map, self.strain_axes = (
            SiteMap(task.ideal_atoms, task.temperature_K),
            find_free_axes(task.ideal_atoms) * task.expand,
        )
        self.per_atom = supports_atomic_energies(dynamics.calc, self.atoms)
        self.cells: list[np.ndarray] = []
        self.segment_count = 0
        cell = np.array(minkowski_reduce(task.ideal_atoms.cell.complete(), task.ideal_atoms.pbc)[0])
        scaled = task.ideal_atoms.positions @ np.linalg.inv(cell)
        scaled_vectors = scaled - scaled[task.sites, None]
        vectors = (
            scaled_vectors - np.round(scaled_vectors) * task.ideal_atoms.pbc
        ) @ cell  # From each site to each atom.
        self.distances = np.linalg.norm(vectors, axis=-1)
        self.directions = vectors / np.maximum(self.distances, 1e-9)[..., None]
        self.control_shells = np.where(
            self.distances > 0, np.digitize(self.distances / self.site_map.bond_length, _CONTROL_SHELL_RADII), -1
        )
        min_spacing = _MIN_SITE_SPACING * (abs(np.linalg.det(cell)) / len(task.sites)) ** (1 / 3)
        self.is_too_close = self.distances[:, task.sites] < min_spacing

    def _run_segment(self) -> np.ndarray:
        """Run one MD segment, and return the displacements from the sites."""
        if self.strain_axes and self.segment_count % (_VOLUME_MOVE_INTERVAL * len(self.strain_axes)) == 0:
            self.dynamics.sample_volume(self.strain_axes)
        self.dynamics.run_md_steps(min(round(_SEGMENT_PHASE / self.dynamics.reduced_timestep), _MAX_SEGMENT_STEPS))
        self.segment_count += 1
        displacements = self.site_map.update_assignment(self.atoms)
        # Undo diffusive exchanges, so that the configuration is preserved.
        if (np.diff(self.site_map.site_indices) != 1).any():
            for vectors in (self.atoms.positions, self.dynamics.velocities, self.dynamics.mean_positions):
                vectors[:] = vectors[np.argsort(self.site_map.site_indices)]
            self.site_map.site_indices.sort()
            self.dynamics.refresh_results()
        return displacements

    def _decorate(self, types: np.ndarray) -> None:
        self.atoms.numbers[self.task.sites] = self.task.numbers[types]
        self.dynamics.invalidate_cache()

    def thermalize(self) -> list[np.ndarray]:
        """Thermalize the ideal lattice, including its thermal expansion. Returns no measurements."""
        self._decorate(self.task.configurations[0])
        self.dynamics.thermalize(self.strain_axes)
        displacement_history = [self._run_segment() for _ in range(_STABILITY_SEGMENTS)]
        self.site_map.check_mean_displacements(displacement_history[len(displacement_history) // 2 :])
        self.cells.append(self.atoms.cell.array.copy())
        return []

    def measure(self, site_energies: np.ndarray) -> list[np.ndarray]:
        """Return one row per transmutation: configuration index, site, new species, work in eV and control variates."""
        rows, displacement_history = [], []
        for index, types in enumerate(self.task.configurations):
            self._decorate(types)
            for _ in range(_EQUILIBRATION_SEGMENTS):
                self._run_segment()
            for _ in range(_SNAPSHOT_COUNT):
                displacement_history.append(self._run_segment())
                self.cells.append(self.atoms.cell.array.copy())
                if self.per_atom and self.dynamics.last_results.atomic_energies is None:
                    self.dynamics.refresh_results(per_atom=True)
                for sites, new_types in self._build_batches(types, site_energies[index]):
                    work = self._compute_work(sites, new_types)
                    control_variates = self._compute_control_variates(sites, displacement_history[-1])
                    rows += list(np.c_[np.full(len(sites), index), sites, new_types, work, control_variates])
        self.site_map.check_mean_displacements(displacement_history)
        return rows

    def _draw_transmutations(self, types: np.ndarray, site_energies: np.ndarray) -> np.ndarray:
        """Return sites and their new species, (M, 2), from swaps weighted by their lattice-model acceptance.

        A swap and its reverse are then equally likely, so the dissipated work cancels between them.
        """
        sites_by_species = [np.flatnonzero(types == species) for species in range(site_energies.shape[1])]
        pairs = list(zip(*np.triu_indices(len(sites_by_species), 1), strict=True))
        i, j = (
            np.concatenate([self.rng.choice(sites_by_species[pair[end]], _TRIAL_SWAP_COUNT) for pair in pairs])
            for end in (0, 1)
        )
        swap_energies = (
            site_energies[i, types[j]]
            - site_energies[i, types[i]]
            + site_energies[j, types[i]]
            - site_energies[j, types[j]]
        )
        weights = np.where(self.is_too_close[i, j], -np.inf, -np.maximum(swap_energies, 0))
        weights = np.exp(weights - weights.max())
        drawn_indices = self.rng.choice(len(i), _TRIAL_SWAP_COUNT, p=weights / weights.sum())
        return self.rng.permutation(
            np.c_[np.r_[i[drawn_indices], j[drawn_indices]], types[np.r_[j[drawn_indices], i[drawn_indices]]]]
        )

    def _build_batches(self, types: np.ndarray, site_energies: np.ndarray) -> list[np.ndarray]:
        """Return the sites to transmute and their new species, (2, M), for each force call."""
        batches = []
        for candidates in np.array_split(
            self._draw_transmutations(types, site_energies), _CALLS_PER_SNAPSHOT[self.per_atom]
        ):
            batch: list[np.ndarray] = []
            while len(candidates) and (self.per_atom or not batch):
                batch.append(candidates[0])
                candidates = candidates[~self.is_too_close[candidates[0, 0], candidates[:, 0]]]
            batches.append(np.transpose(batch))
        return batches

    def _compute_work(self, sites: np.ndarray, new_types: np.ndarray) -> np.ndarray:
        trial_atoms, before = self.atoms.copy(), self.dynamics.last_results
        trial_atoms.numbers[self.task.sites[sites]] = self.task.numbers[new_types]
        after = self.dynamics.evaluate(trial_atoms, per_atom=self.per_atom)
        if after.atomic_energies is None or before.atomic_energies is None:
            return np.array([after.energy - before.energy])
        # An equidistant atom is split equally.
        is_nearest = self.distances[sites] < self.distances[sites].min(axis=0) + 1e-3
        return is_nearest / is_nearest.sum(axis=0) @ (after.atomic_energies - before.atomic_energies)

    def _compute_control_variates(self, sites: np.ndarray, displacements: np.ndarray) -> np.ndarray:
        """Return sums of the forces along the bonds of each site, which correlate with the thermal noise of the work.

        Each has a thermal mean of exactly zero in any configuration, so regressing them out adds no bias.
        """
        forces, atom_indices, shells = (
            self.dynamics.last_results.forces,
            self.task.sites[sites],
            self.control_shells[sites],
        )
        bond_forces, bond_extensions = (
            np.einsum("mnx,mnx->mn", vectors - vectors[atom_indices, None], self.directions[sites])
            for vectors in (forces, displacements)
        )
        species_masks = [self.atoms.numbers == atomic_number for atomic_number in self.task.numbers]
        species_masks.append(~np.any(species_masks, axis=0))
        masks = [
            (shells == shell) & species_mask
            for shell in range(_SPECIES_RESOLVED_SHELLS)
            for species_mask in species_masks
        ]
        masks += [shells == shell for shell in range(_SPECIES_RESOLVED_SHELLS, len(_CONTROL_SHELL_RADII))]
        virial = ((bond_forces * bond_extensions + 2 * self.dynamics.kT) * (shells == 0)).sum(axis=1)
        return np.c_[np.einsum("kmn,mn->mk", masks, bond_forces), virial]
