"""Metropolis swaps with incrementally updated integer bond counts, for Monte Carlo and for design."""

import threading
from collections.abc import Iterator

import numpy as np

from sroase.core.threads import map_chunks
from sroase.lattice.shells import Shells
from sroase.models.bonds import kernels
from sroase.models.bonds.kernels import BiasArrays, BondEnergies, PairState, SitePool, Workspace
from sroase.models.bonds.slabs import SlabDecomposition, choose_slab_count, make_pool
from sroase.order.counting import compute_alpha, compute_random_counts

_MIN_BATCH_COUNT = 4  # Batches per sublattice in one call, since the bonds between sublattices need both to change.
_NEIGHBORS_PER_CALL = 40_000_000  # Neighbor visits between two checks for an interrupt: about 0.1 s.
_MAX_BOND_ENERGY = 1e5  # kT per bond. Larger energies are scaled down, which changes no decision and avoids overflow.


class AlphaBias:
    """A bias on alpha in units of kT, with one term per pair and shell. Arrays are (S, K, K).

    With x = |alpha - center|, a term is ``stiffness * (x - tolerance + offset)**2`` where x exceeds ``tolerance``.
    ``energy`` adds a cost per bond, and ``field`` (N, K) a cost per site. Sampling stops early once every x is within
    ``stop_tolerance``.
    """

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.terms = np.zeros((*shape, 5))
        self.center, self.stiffness, self.tolerance, self.offset, self.stop_tolerance = np.moveaxis(self.terms, -1, 0)
        self.stop_tolerance[:] = -1
        self.energy = np.zeros(shape)
        self.field = np.zeros((0, shape[-1]))

    def make_kernel_arrays(self) -> BiasArrays:
        """The arrays of the bias, with work buffers for the kernel."""
        species_count = self.field.shape[1]
        return BiasArrays(
            self.terms, self.field, np.zeros((species_count, species_count + 1)), np.ones((3, species_count))
        )


def _create_state(shells: Shells, types: np.ndarray, groups: np.ndarray) -> PairState:
    species_count, offsets, neighbors = len(groups), shells.offsets, shells.neighbors
    lane = np.zeros(0, np.int8 if shells.max_neighbor_count <= np.iinfo(np.int8).max else np.int16)
    stored_species, lanes = max(species_count - shells.uniform, 1), 8 // lane.itemsize
    word_indices, lane_indices = np.divmod(np.arange(len(shells) * stored_species).reshape(-1, stored_species), lanes)
    shell_words = [
        (shell, word) for shell, row in enumerate(word_indices.tolist()) for word in range(row[0], row[-1] + 1)
    ]
    increments = np.zeros((species_count, len(shell_words)), dtype=np.int64)
    for index, (shell, word) in enumerate(shell_words):
        is_in_word = (word_indices[shell] == word).astype(np.int64)
        increments[:stored_species, index] = is_in_word << 8 * lane.itemsize * lane_indices[shell]
    thread_masks: dict[int, np.ndarray] = {}  # One array per thread.

    def mark_chunk(start: int, stop: int) -> None:
        masks = thread_masks.setdefault(threading.get_ident(), np.zeros(len(types), np.uint8))
        kernels.mark_index_distances(offsets, neighbors, len(shells), start, stop, masks)

    map_chunks(mark_chunk, len(types))
    link_masks = np.bitwise_or.reduce([*thread_masks.values()])
    link_masks |= link_masks[0]  # In a thin cell, every site is bonded to its own images.
    return PairState(
        offsets=offsets,
        neighbors=neighbors,
        types=types,
        packed_counts=np.empty((word_indices.max() + 1, len(types)), dtype=np.int64),
        increments=increments,
        shell_words=np.array(shell_words, dtype=np.uint32),
        link_masks=link_masks,
        groups=groups.astype(np.uint8),
        lane=lane,
        shell_count=len(shells),
        stored_species=stored_species,
        one=np.uint64(1),
    )


class PairMetropolisSampler:
    """The species on the sites, and their bond counts. ``types`` changes in place, on the ``movable`` sites only.

    ``groups`` is the sublattice of each species, and atoms swap within a sublattice. With ``supports_bias``, one kernel
    is compiled for both `sample` and `run_biased_sampling`. Without it, `sample` uses a smaller one.
    """

    def __init__(
        self,
        shells: Shells,
        types: np.ndarray,
        species: int,
        movable: np.ndarray,
        rng: np.random.Generator,
        groups: np.ndarray | None = None,
        *,
        supports_bias: bool = False,
    ) -> None:
        self._empty_bias = AlphaBias((0, species, species)).make_kernel_arrays() if supports_bias else None
        self.shells, self.types, self.movable = shells, types, movable.astype(np.uint32)
        self.counts = np.zeros((len(shells), species, species), dtype=np.int64)
        self.groups = np.zeros(species, dtype=np.int64) if groups is None else groups.astype(np.int64)
        self._rng, self._state = rng, _create_state(shells, types, self.groups)
        self._workspace = self._create_workspace(self.counts, 1, self._draw_seeds(1))
        self._zeros = np.zeros(self.counts.shape)
        self._random_counts: np.ndarray | None = None
        # Per sublattice, with the number of draws per trial.
        self._sublattices: list[tuple[SitePool, SlabDecomposition | None, float]] = []
        for group in range(self.groups.max() + 1):
            group_sites = self.movable[self.groups[types[movable]] == group] if self.groups.any() else self.movable
            fractions = np.bincount(types[group_sites]) / max(len(group_sites), 1)
            # A like pair is no trial, so more pairs are drawn: at most four per trial, as in a dilute alloy.
            draws_per_trial = len(group_sites) / max(len(movable), 1) / max(1 - float(fractions @ fractions), 0.25)
            if len(group_sites) > 1:
                self._sublattices.append(
                    (
                        make_pool(group_sites),
                        SlabDecomposition(shells, np.sort(group_sites))
                        if choose_slab_count(len(group_sites)) > 1
                        else None,
                        draws_per_trial,
                    )
                )
        self.set_types(types)
        self._batch_size = int(_NEIGHBORS_PER_CALL / (shells.coordination.sum() + 3 * species * len(shells)) / 2)
        self.trials = self.accepted = 0

    def _draw_seeds(self, count: int) -> np.ndarray:
        return self._rng.integers(2**64, size=count, dtype=np.uint64)

    def _create_workspace(self, counts: np.ndarray, weight: int, rng_state: np.ndarray) -> Workspace:
        (shells, species, _), words = counts.shape, len(self._state.packed_counts)
        pending_counts = np.zeros((species + 1, words * 8 // self._state.lane.itemsize), np.int32)
        alpha_arrays = np.zeros((shells, species, species + 1), np.int64), np.zeros(counts.shape)
        return Workspace(
            counts,
            weight,
            rng_state,
            np.zeros(words, np.int64),
            pending_counts,
            np.zeros(pending_counts.shape, np.float32),
            *alpha_arrays,
        )

    @property
    def alpha(self) -> np.ndarray:
        """The current alpha, from the running counts."""
        if self._random_counts is not None:
            return 1 - self.counts / self._random_counts
        return compute_alpha(self.counts, self.groups)

    def set_types(self, types: np.ndarray) -> None:
        """Replace the species with ``types``, and recount the bonds."""
        self.types[:] = types
        (shells, species, _), stored_species = self.counts.shape, self._state.stored_species

        def count_chunk(start: int, stop: int) -> np.ndarray:
            workspace = self._create_workspace(self.counts, 1, self._workspace.rng_state)
            kernels.count_neighbors(self._state, workspace, start, stop)
            return workspace.pending_counts[:species, : shells * stored_species]

        counts = np.sum(map_chunks(count_chunk, len(self.types)), axis=0, dtype=np.int64)
        self.counts[..., :stored_species] = counts.reshape(species, shells, stored_species).transpose(1, 0, 2)
        if stored_species < species:
            bonds = self.shells.sublattice_coordination.sum(axis=2)[:, self.groups] * np.bincount(
                self.types, minlength=species
            )
            self.counts[..., -1] = bonds - self.counts[..., :-1].sum(axis=-1)
        self._workspace.ends[0, 0, -1] = 0
        with np.errstate(invalid="ignore"):  # With uniform coordination, the counts of the random alloy are constant.
            expected_counts = compute_random_counts(self.counts, self.groups)
        self._random_counts = np.where(expected_counts > 0, expected_counts, np.nan) if self.shells.uniform else None

    def _iter_batches(
        self, trials: float, *, is_parallel: bool
    ) -> Iterator[tuple[SitePool, SlabDecomposition | None, int]]:
        """Yield the sublattices in rotation with the draws of one kernel call, which is about a sweep if parallel."""
        batch_count = _MIN_BATCH_COUNT if len(self._sublattices) > 1 else 0
        for pool, slabs, draws_per_trial in self._sublattices:
            max_draws = 4 * len(pool.sites) if is_parallel and slabs else self._batch_size
            batch_count = max(batch_count, 1 + int(trials * draws_per_trial / max_draws))
        for batch in range(batch_count):
            for pool, slabs, draws_per_trial in self._sublattices:
                total_draws = round(trials * draws_per_trial)
                yield pool, slabs, total_draws * (batch + 1) // batch_count - total_draws * batch // batch_count

    def sample(
        self,
        energy: np.ndarray,
        trials: float,
        *,
        target_alpha: np.ndarray | None = None,
        gain: np.ndarray | None = None,
    ) -> None:
        """Metropolis swaps with the energy ``energy[s, i, j]`` per bond, in units of kT.

        With feedback, ``gain * (alpha - target_alpha)`` is subtracted from it, and updated many times per sweep.
        """
        bonds = BondEnergies(
            _limit_energies(energy),
            self._zeros if target_alpha is None else target_alpha,
            self._zeros if gain is None else gain,
        )
        max_gain = 0.0 if gain is None else gain.max()
        interval = max(4, int(len(self.movable) / (4 * max_gain))) if max_gain > 0 else self._batch_size
        for pool, slabs, draws in self._iter_batches(trials, is_parallel=True):
            if slabs is None:
                self._record_trials(
                    *kernels.sample(self._state, self._workspace, pool, bonds, self._empty_bias, interval, draws)[:2]
                )
            else:
                self._sample_slabs(slabs, bonds, interval, draws)

    def _record_trials(self, trial_count: int, accepted_count: int) -> None:
        self.trials, self.accepted = self.trials + trial_count, self.accepted + accepted_count

    def _sample_slabs(self, slabs: SlabDecomposition, bonds: BondEnergies, interval: int, draws: int) -> None:
        """Sample in parallel. For the feedback, each slab pair extrapolates its changes to the entire cell."""
        pair_count, initial_counts = slabs.pair_count, self.counts.copy()
        seeds, counts = self._draw_seeds(pair_count), np.repeat(initial_counts[None], pair_count, axis=0)
        statistics = np.zeros((pair_count, 2), int)

        def sample_pair(index: int, pool: SitePool) -> None:
            workspace = self._create_workspace(initial_counts.copy(), pair_count, seeds[index : index + 1].copy())
            pair_draws = draws * (index + 1) // pair_count - draws * index // pair_count
            try:
                statistics[index] = kernels.sample(
                    self._state, workspace, pool, bonds, self._empty_bias, max(interval // pair_count, 4), pair_draws
                )[:2]
            finally:
                counts[index] = workspace.counts

        try:
            slabs.run_pairs(sample_pair, self._rng)
        finally:  # Keeps the counts consistent with the types after an interrupt.
            self.counts += (counts - initial_counts).sum(axis=0) // pair_count
            self._record_trials(*statistics.sum(axis=0).tolist())

    def run_biased_sampling(self, bias: AlphaBias, trials: float) -> bool:
        """Metropolis swaps under ``bias``. Returns True if they stopped early, within its ``stop_tolerance``."""
        bonds, bias_arrays = BondEnergies(bias.energy, self._zeros, self._zeros), bias.make_kernel_arrays()
        for pool, _, draws in self._iter_batches(trials, is_parallel=False):
            trial_count, accepted_count, is_reached = kernels.sample(
                self._state, self._workspace, pool, bonds, bias_arrays, draws, draws
            )
            self._record_trials(trial_count, accepted_count)
            if is_reached:
                return True
        return False


def _limit_energies(energy: np.ndarray) -> np.ndarray:
    is_bounded = np.vdot(energy, energy) <= _MAX_BOND_ENERGY**2
    return energy if is_bounded else energy * min(_MAX_BOND_ENERGY / abs(energy).max(), 1)
