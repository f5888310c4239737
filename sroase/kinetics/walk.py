"""One vacancy in a cell: the rate tables of a migration model, and the state that the kernel advances."""

import math
from collections.abc import Sequence
from itertools import combinations, product
from typing import Any

import numpy as np
from ase import Atoms

from sroase.core.errors import CalculationError, InputError
from sroase.kinetics.geometry import JumpLattice, get_jump_environments
from sroase.kinetics.kernels import HISTORY_LENGTH, WINDOW_GROUP_SIZE, RateTables, WalkState, Workspace, run_hops
from sroase.kinetics.model import MigrationModel
from sroase.lattice.build import build_lattice
from sroase.lattice.shells import Shells
from sroase.models.expansion import kernels as expansion_kernels
from sroase.models.expansion.terms import CellExpansion
from sroase.models.interactions import describe_extrapolation
from sroase.models.model import Setting
from sroase.models.nimm import compute_kT
from sroase.models.nimm_calculator import NIMMCalculator
from sroase.models.selection import create_energy_model
from sroase.order.counting import compute_alpha, count_bonds
from sroase.sampling.sampler import Sampler
from sroase.structure.composition import VACANCY
from sroase.structure.sites import get_species_and_types
from sroase.structure.species import round_species_counts

_VECTOR_WIDTH = 32  # The kernel's dot product has no scalar remainder for a multiple of this length.


def get_exchange_energies(model: MigrationModel, species: tuple[str, ...]) -> np.ndarray:
    """The energy of a bond from each species to each neighbor, minus that from a vacancy, (shells + 1, K, K).

    The last shell is zero, and stands for all sites that are further away.
    """
    V = np.zeros((model.shell_count + 1, len(species), len(species)))
    if (interactions := model.interactions) is not None:
        V[: interactions.shells] = interactions.matrix(species)
        if VACANCY in interactions.species:
            V[: interactions.shells] -= np.transpose([interactions[symbol, VACANCY] for symbol in species])[:, None]
    if model.environment is not None:
        vacancy_pairs = model.environment.vacancy_pairs[:, None, np.searchsorted(model.species, species)]
        V[: len(vacancy_pairs)] -= vacancy_pairs
    return -V / 2


def _get_saddle_energies(model: MigrationModel, species: tuple[str, ...], lattice: str) -> tuple[np.ndarray, ...]:
    """The terms of K: constants (jumps, K), sites (jumps, sites, K, K) and window pairs (jumps, K, P, K, K)."""
    environments, K = get_jump_environments(lattice), len(species)
    if lattice != "hcp" and any(np.size(model.barriers[symbol]) > 1 for symbol in species):
        raise InputError(f"barriers has two values for a species, which applies to hcp, and the lattice is {lattice}.")
    constants = np.transpose([np.resize(model.barriers[symbol], 2) for symbol in species])[environments.classes]
    site_energies = np.zeros((*environments.site_orbits.shape, K, K))
    pair_energies = np.zeros((len(constants), K, 0, K, K))
    site_energies[np.arange(len(constants))[:, None], environments.windows] = [
        [model.window_energies.get(symbol, {}).get(other, 0.0) for other in species] for symbol in species
    ]
    if (terms := model.environment) is not None:
        indices = np.searchsorted(model.species, species)
        by_orbit = terms.site_energies[indices][:, :, indices].swapaxes(0, 1)
        site_energies += by_orbit[environments.site_orbits] * (environments.site_orbits >= 0)[..., None, None]
        by_orbit = terms.pair_energies[indices][:, :, indices][..., indices]
        pair_energies = (by_orbit + by_orbit.swapaxes(2, 3))[:, environments.pair_orbits].swapaxes(0, 1) / 2
    return constants.astype(float), site_energies, pair_energies


def _group_window_pairs(lattice: str, pair_energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Groups of window sites (jumps, G, 4) that contain every pair, and their tables of energies (jumps, G, K^5)."""
    environments, (jump_count, K, pair_count, *_) = get_jump_environments(lattice), pair_energies.shape
    halves = np.arange(environments.windows.shape[1]).reshape(-1, 2).tolist()
    groups = [first + second for first, second in combinations(halves, 2)] if pair_count else []
    energies = np.zeros((jump_count, len(groups), K, K**WINDOW_GROUP_SIZE), np.float32)
    digits = np.indices([K] * WINDOW_GROUP_SIZE).reshape(WINDOW_GROUP_SIZE, -1)
    for index, pair in enumerate(environments.pairs[:pair_count].tolist()):
        group = next(group for group, members in enumerate(groups) if {*pair} <= {*members})
        energies[:, group] += pair_energies[:, :, index][..., *digits[[groups[group].index(site) for site in pair]]]
    members = np.array(groups, int).reshape(-1, WINDOW_GROUP_SIZE)
    return environments.windows[:, members], energies.reshape(jump_count, len(groups), K * digits.shape[1])


def build_rate_tables(model: MigrationModel, species: tuple[str, ...], lattice: JumpLattice) -> RateTables:
    """The tables of ``model`` for the ``species`` on ``lattice``, without the sites that change no rate."""
    vectors, shell_indices = lattice.get_shell_indices(model.shell_count)
    constants, saddle_energies, pair_energies = _get_saddle_energies(model, species, lattice.name)
    exchange_energies, jumps = get_exchange_energies(model, species), np.arange(len(constants))
    energies = (exchange_energies[shell_indices[0]] - exchange_energies[shell_indices[1:]]) / 2
    energies[jumps, jumps + 1] = 0
    energies[:, : saddle_energies.shape[1]] += saddle_energies
    sites, is_used = lattice.get_sites(0, vectors), energies.any(axis=(2, 3))
    if (is_used & ((sites == 0) | (sites == sites[jumps + 1, None]))).any() or len({*sites[: len(jumps) + 1]}) <= len(
        jumps
    ):
        raise InputError("The cell is so thin that a jump interacts with its own periodic image. Repeat the cell.")
    parents, directions = lattice.build_paths(vectors)
    is_slot = is_used.any(axis=0) | (np.arange(len(vectors)) <= len(jumps))
    window_sites, window_energies = _group_window_pairs(lattice.name, pair_energies)
    is_slot[window_sites] = True
    for index in range(len(vectors) - 1, 0, -1):
        is_slot[parents[index]] |= is_slot[index]
    slot_indices = np.cumsum(is_slot) - 1
    weights = (energies[..., 1:] - energies[..., :1])[:, is_slot].transpose(0, 2, 3, 1).reshape(*constants.shape, -1)
    return RateTables(
        neighbors=lattice.neighbors,
        parents=slot_indices[parents[is_slot]].astype(np.uint32),
        directions=directions[is_slot].astype(np.uint32),
        constants=np.ascontiguousarray(constants + energies[..., 0].sum(axis=1)),
        weights=np.pad(weights, [(0, 0), (0, 0), (0, -weights.shape[2] % _VECTOR_WIDTH)]).astype(np.float32, order="C"),
        window_slots=np.ascontiguousarray(slot_indices[window_sites], np.uint32),
        window_energies=window_energies,
        reverse=lattice.reverse,
        signs=lattice.signs,
        jump_vectors=lattice.jump_vectors,
    )


def build_random_cell(
    model: MigrationModel,
    lattice: str,
    size: int | Sequence[int],
    fractions: dict[str, float],
    rng: np.random.Generator,
) -> Atoms:
    """A random alloy with the lattice constants of ``model``."""
    atoms = build_lattice(lattice, size, fractions, **model.lattice_constants)
    atoms.symbols = rng.permutation(np.repeat(list(fractions), round_species_counts(fractions, len(atoms))))
    return atoms


def create_swap_sampler(atoms: Atoms, shells: Shells, model: MigrationModel, rng: np.random.Generator) -> Sampler:
    """Equilibrium Monte Carlo on the interactions of ``model``, starting from ``atoms``."""
    setting = Setting(atoms.copy(), shells, np.arange(len(atoms)), rng)
    return Sampler(create_energy_model(NIMMCalculator(model.interactions), setting))


class VacancyWalk:
    """A vacancy that replaces one atom of the majority species. ``types`` has that atom on the vacant site.

    Times are physical: one vacancy on N sites stands for the concentration c_v, so each rate is multiplied by N c_v.
    ``shells`` are the ``shell_count`` shells in which alpha is measured.
    """

    def __init__(self, atoms: Atoms, model: MigrationModel, shell_count: int, rng: np.random.Generator) -> None:
        self.model, self.rng = model, rng
        self.lattice = JumpLattice(atoms, max(shell_count, model.shell_count))
        self.shells = self.lattice.shells.select_shells(slice(shell_count))
        self.species, types = get_species_and_types(atoms, self.shells.sites)
        if unknown_species := sorted({*self.species} - {*model.species}):
            raise InputError(f"model has no barrier for {', '.join(unknown_species)}. Add it to barriers.")
        if model.lattice not in (None, self.lattice.name):
            raise InputError(f"model is for {model.lattice}, and the structure is {self.lattice.name}. Fit it again.")
        if model.interactions is not None:
            model.interactions.check_lattice(self.lattice.shells)
        self.species_counts = np.bincount(types)
        self._tables = tables = build_rate_tables(model, self.species, self.lattice)
        self.state = WalkState(
            types=types,
            atom_indices=np.arange(len(types), dtype=np.uint32),
            displacements=np.zeros((len(types), 3)),
            hop_counts=np.zeros(tables.constants.shape[::-1]),
            counters=np.array([0, 0, rng.integers(2**63)], np.uint64),
        )
        self._work = Workspace(
            slot_sites=np.zeros(len(tables.parents), np.uint32),
            slot_types=np.zeros(len(tables.parents), np.uint8),
            occupations=np.zeros(tables.weights.shape[2], np.float32),
            rates=np.zeros((HISTORY_LENGTH, len(tables.reverse))),
            total_rates=np.zeros(HISTORY_LENGTH),
            return_jumps=np.zeros(HISTORY_LENGTH, np.int64),
        )
        self._clusters = self._build_clusters(atoms)
        self.atom_types = types.copy()  # Of each row of the displacements. The replaced atom has the type K.
        self.load_types(types)

    def _build_clusters(self, atoms: Atoms) -> Any:
        """The triplets and quadruplets of the interactions. Their mean is zero, and so is their value at a vacancy."""
        if self.model.interactions is None or self.model.interactions.expansion is None:
            return None
        basis, values = self.model.interactions.coefficients()
        terms, base = CellExpansion(basis, atoms, self.lattice.shells), len(self.species) + 1
        indices = [basis.species.index(s) if s in basis.species else -1 for s in (*self.species, VACANCY)]
        energies = []
        for order, by_code in zip(terms.table.orders, terms.tabulate_cluster_energies(values), strict=True):
            corners = np.array([*product(indices, repeat=order)])[:, ::-1]
            energies.append(
                by_code[corners.clip(0) @ terms.species_count ** np.arange(order)] * (corners >= 0).all(axis=1)
            )
        codes, active = np.cumsum([0, *map(len, energies)]), np.arange(basis.shells, len(energies))
        clusters = expansion_kernels.Clusters(
            *terms.table.build_site_index(base), terms.table.orders, codes, base, active
        )
        return expansion_kernels.ExpansionState(
            self.state.types, clusters, np.concatenate(energies), np.zeros((len(atoms), base))
        )

    def load_types(self, types: np.ndarray) -> None:
        """Start from ``types``, with the vacancy on a random site and all displacements zero."""
        state = self.state
        vacancy = self.rng.choice(np.flatnonzero(types == self.species_counts.argmax()))
        state.types[:], state.atom_indices[:], state.displacements[:] = types, np.arange(len(types)), 0
        state.counters[0], state.types[vacancy] = vacancy, len(self.species)
        self.atom_types[:] = state.types

    def restore_state(self, arrays: dict[str, np.ndarray], atom_types: np.ndarray) -> None:
        """Continue from the stored ``arrays`` of a `WalkState`. The kernel checks no bounds, so they are validated."""
        types, vacancy = arrays["types"], int(arrays["counters"][0])
        is_consistent = np.array_equal(np.bincount(types), np.bincount(self.state.types))
        if not is_consistent or types[vacancy] != len(self.species) or arrays["atom_indices"].max() >= len(self):
            raise ValueError("its state does not match the structure")
        for name, array in self.state._asdict().items():
            array[:] = arrays[name]
        self.atom_types[:] = atom_types

    def set_temperature(self, temperature_K: float) -> None:
        """Use the rates and the vacancy concentration of ``temperature_K``."""
        prefactors = self.model.get_log_prefactors(self.species, temperature_K, len(self.lattice.reverse))
        self._log_prefactors, self._beta = prefactors + math.log(len(self)), 1 / compute_kT(temperature_K)
        self.temperature_K = float(temperature_K)

    def __len__(self) -> int:
        return len(self.atom_types)

    @property
    def types(self) -> np.ndarray:
        """The species on all sites, without a vacancy."""
        types = self.state.types.copy()
        types[self.state.counters[0]] = self.species_counts.argmax()
        return types

    @property
    def hop_count(self) -> int:
        """The hops that were made one by one."""
        return int(self.state.counters[1])

    def advance(self, hop_count: int, duration_s: float = math.inf) -> float:
        """Make ``hop_count`` hops, or fewer if ``duration_s`` ends first. Returns the elapsed time in seconds."""
        arguments = self._tables, self.state, self._work, self._clusters, self._log_prefactors, self._beta
        if math.isinf(elapsed_s := run_hops(*arguments, int(hop_count), float(duration_s))):
            raise CalculationError(f"The vacancy is immobile at temperature_K={self.temperature_K:g}. Increase it.")
        return elapsed_s

    def calculate_barriers(self, types: np.ndarray, vacancy: int) -> np.ndarray:
        """K + dE / 2 in eV of each jump into the site ``vacancy`` of ``types``. The walk's own state is unchanged."""
        state = self.state._replace(counters=np.array([vacancy, 0, 0], np.uint64))
        saved_types = state.types.copy()
        state.types[:], state.types[vacancy] = types, len(self.species)
        run_hops(self._tables, state, self._work, self._clusters, np.zeros(len(self.species)), 1.0, 1, 0.0)
        state.types[:] = saved_types
        return -np.log(self._work.rates[0])

    def measure_alpha(self) -> np.ndarray:
        """alpha of `types`, (shells, K, K)."""
        return compute_alpha(count_bonds(self.shells, self.types, len(self.species)))

    def sum_squares(self, vectors: np.ndarray) -> np.ndarray:
        """For each species, the sum of the squared lengths of the ``vectors`` of its atoms."""
        return np.bincount(self.atom_types, np.einsum("ni,ni->n", vectors, vectors))[:-1]

    def get_model_notes(self, temperature_K: float) -> tuple[str, ...]:
        """Notes on using the interactions away from the temperature or the composition of their fit."""
        if self.model.interactions is None:
            return ()
        return describe_extrapolation(self.model.interactions, self.species, self.species_counts, temperature_K)
