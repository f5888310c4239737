"""The SQS search over supercell shapes and arrangements.

The mcsqs score rewards exactly matched clusters in discontinuous steps, which annealing cannot follow. Each anneal
therefore has a subproblem: either the orbits that must be exact for the next reward level, or the refinement of the
remaining errors at the current level. Shapes that did well on a subproblem are selected more often. Work is counted in
cluster updates rather than seconds, and anneals are planned in batches, so the result is independent of the thread
count.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product

import numpy as np

from sroase.clusters.correlations import MATCH_TOLERANCE, ClusterSpace, compute_mcsqs_score
from sroase.clusters.orbits import LENGTH_TOLERANCE
from sroase.clusters.table import SiteClusterIndex
from sroase.core.threads import map_threaded
from sroase.design.sqs.kernels import (
    CONTROL_INTERVAL,
    AnnealParameters,
    anneal,
    compute_deviations,
    enumerate_arrangements,
)
from sroase.design.sqs.tables import CorrelationTables
from sroase.lattice.supercells import HermiteForm
from sroase.sampling.schedule import make_cooling_schedule

_WORK_PER_SECOND = 350_000_000  # Work of one core in 1 s of enumeration, or in 0.5 s of annealing.
_ORBIT_WORK = 12  # Overhead of evaluating one orbit, in units of one cluster update.
_MAX_CACHE_BYTES = 50_000_000  # Cluster tables beyond this size are rebuilt for each anneal.
_MAX_ENUMERATION_WORK = 10 * _WORK_PER_SECOND
_MIN_WORK, _MAX_WORK = 12 * _WORK_PER_SECOND, 36 * _WORK_PER_SECOND  # At `effort=1`.
_SMALL_SEARCH_SPACE = 2.0**28  # With fewer arrangements, the minimum work scales as their cube root.
_STALL_WORK_RATIO = 3  # The search ends at this multiple of the work done up to the last improvement.
_MIN_IMPROVEMENT = 0.002  # Smallest decrease of the score that counts as an improvement.
_BATCH_SIZE = 32  # Anneals per batch.
_REFINEMENT_FRACTION = 0.3  # Fraction of anneals that refine the current reward level while higher levels remain.
_EXPLORATION_FRACTION = 0.35  # Fraction of anneals on a random shape.
_MIN_TRIALS_FACTOR = 12  # The shortest anneal has this many trials times the squared site count.
_MAX_TRIALS = 2_000_000  # Per anneal. Longer ones would delay the response to Ctrl-C.
_INITIAL_ACCEPTANCE, _FINAL_ACCEPTANCE = 0.08, 0.004  # Acceptance ratios of an anneal.
_FEASIBILITY_ANNEALS = 8  # Anneals that must fail to make an orbit exact before it is considered infeasible.
_EXACT_WEIGHT_RANGE = (1.5, 8.0)  # Relative weight of the exact orbits during refinement.
_FINGERPRINT_DIAMETERS = (
    4.1,
    1.8,
)  # Pair and triplet diameters, in site spacings, that distinguish inequivalent cells.
_MAX_REWARD_LEVELS = 14  # Per cluster order.


@dataclass(frozen=True, eq=False)
class SQSCandidate:
    """An arrangement in the order of `list_supercell_sites`, with its mcsqs score."""

    score: float
    form: HermiteForm
    types: np.ndarray
    exact: np.ndarray  # Whether each orbit matches its target exactly.


@dataclass
class _Subproblem:
    """A set of orbits to make exact, with the work spent on it and the running mean objective of each shape."""

    orbits: tuple[int, ...]
    is_refinement: bool
    work: int = 0
    objective_by_form: dict[HermiteForm, float] = field(default_factory=dict)

    def get_priority(self) -> float:
        """Return the sort key, which is lowest for a subproblem with little work and a low objective."""
        return (self.work + 1) * (0.5 + max(min(self.objective_by_form.values(), default=0.0), 0.0))


class SQSSearch:
    """Search over the shapes ``forms`` for arrangements of ``species_counts`` that best match the target correlations.

    ``best_candidates`` holds up to ``candidate_count`` inequivalent arrangements, best first. ``optimality_proof`` is
    set once the first is known to be optimal. Setting ``stop[0]`` ends the running kernels.
    """

    def __init__(
        self,
        space: ClusterSpace,
        target_correlations: np.ndarray,
        species_counts: Sequence[np.ndarray],
        forms: Sequence[HermiteForm],
        rng: np.random.Generator,
        candidate_count: int,
    ) -> None:
        cell_count = forms[0][0] * forms[0][2] * forms[0][5]
        self.space, self.forms, self.rng, self.candidate_count = space, forms, rng, candidate_count
        self.tables = CorrelationTables.from_cluster_space(space, target_correlations, cell_count)
        groups = np.tile(space.parent.groups, cell_count)
        self._sites = [np.flatnonzero(groups == group) for group in range(len(species_counts))]
        self._sorted_types = np.zeros(len(groups), dtype=np.int64)
        for sites, counts in zip(self._sites, species_counts, strict=True):
            self._sorted_types[sites] = np.repeat(np.arange(len(counts)), counts)
        sizes = [len(sites) for sites in self._sites]
        self._movable = np.concatenate(self._sites)
        self._partner_ranges = np.repeat(np.c_[np.cumsum(sizes) - sizes, sizes], sizes, axis=0)
        log_permutations = sum(
            math.lgamma(counts.sum() + 1) - sum(math.lgamma(n + 1) for n in counts) for counts in species_counts
        )
        # If all sites of the first sublattice are translation equivalent, fix the rarest species on its first site.
        self._fixed_site_count = int((space.parent.groups == 0).sum() == 1)
        leading_sites = self._sites[0][: species_counts[0][: species_counts[0].argmin()].sum() + 1]
        self._sorted_types[leading_sites] = np.roll(self._sorted_types[leading_sites], self._fixed_site_count)
        self._log_arrangements = log_permutations + math.log(
            len(forms) * (species_counts[0].min() / sizes[0]) ** self._fixed_site_count
        )
        self.stop, self.work, self.optimality_proof = np.zeros(1, dtype=np.bool_), 0, ""
        self._cluster_cache: dict[HermiteForm, SiteClusterIndex] = {}
        self.best_candidates = [self._evaluate_candidate(forms[0], self._draw_random_types(rng))]
        self._subproblems: dict[tuple[tuple[int, ...], bool], _Subproblem] = {}
        self._fingerprints: dict[SQSCandidate, bytes] = {}
        self._feasible_orbits: dict[int, bool] = {}

    def _get_site_clusters(self, form: HermiteForm) -> SiteClusterIndex:
        if (site_clusters := self._cluster_cache.get(form)) is None:
            site_clusters = self.space.build_table(form).build_site_index(self.space.base)
            if (len(self._cluster_cache) + 1) * site_clusters.entries.nbytes < _MAX_CACHE_BYTES:
                self._cluster_cache[form] = site_clusters
        return site_clusters

    def _draw_random_types(self, rng: np.random.Generator) -> np.ndarray:
        types = self._sorted_types.copy()
        for sites in self._sites:
            types[sites] = rng.permutation(types[sites])
        return types

    def _evaluate_candidate(
        self, form: HermiteForm, types: np.ndarray, deviations: np.ndarray | None = None
    ) -> SQSCandidate:
        if deviations is None:
            deviations = compute_deviations(self.tables, self._get_site_clusters(form), types)
        exact = np.maximum.reduceat(np.abs(deviations), self.space.scale.starts[:-1]) <= MATCH_TOLERANCE
        return SQSCandidate(float(compute_mcsqs_score(self.space.scale, deviations)), form, types.copy(), exact)

    def _update_best(self, new_candidates: Sequence[SQSCandidate]) -> None:
        """Merge ``new_candidates`` into the best ones. Ties go to the earlier, more compact shape."""
        distinct: dict[bytes, SQSCandidate] = {}
        for candidate in sorted(
            [*self.best_candidates, *new_candidates],
            key=lambda candidate: (round(candidate.score, 9), self._form_ranks[candidate.form]),
        ):
            if self.candidate_count > 1 and candidate not in self._fingerprints:
                self._fingerprints[candidate] = np.concatenate(
                    self._fingerprint_space.count_decorations(candidate.form, candidate.types)
                ).tobytes()
            distinct.setdefault(self._fingerprints.get(candidate, b""), candidate)
            if len(distinct) == self.candidate_count:
                break
        self.best_candidates, self._fingerprints = (
            list(distinct.values()),
            {candidate: key for key, candidate in distinct.items()},
        )
        if self.best_candidates[0].exact.all():
            self.optimality_proof = "All correlations are exact, so the cell is optimal."

    @cached_property
    def _fingerprint_space(self) -> ClusterSpace:
        parent = self.space.parent
        return ClusterSpace(
            parent, self.space.species, [diameter * parent.spacing for diameter in _FINGERPRINT_DIAMETERS]
        )

    @cached_property
    def _form_ranks(self) -> dict[HermiteForm, int]:
        return {form: rank for rank, form in enumerate(self.forms)}

    @cached_property
    def _orbit_work(self) -> np.ndarray:
        """The work of evaluating a swap for each orbit: its clusters at two sites, plus its cluster functions."""
        space = self.space
        site_count = int((space.parent.groups >= 0).sum())
        cluster_work = [2 * len(orbit.members) * orbit.order // site_count for orbit in space.orbits]
        return np.array([_ORBIT_WORK + basis.functions.size // 3 for basis in space.decorations]) + cluster_work

    @cached_property
    def _swap_noise(self) -> np.ndarray:
        """The typical change in a correlation of each orbit due to one swap."""
        site_clusters, starts = self._get_site_clusters(self.forms[0]), self.space.scale.starts
        std = np.std(
            [
                compute_deviations(self.tables, site_clusters, self._draw_random_types(self.rng))
                for _ in range(4 * _BATCH_SIZE)
            ],
            axis=0,
        )
        orbit_std = np.add.reduceat(std, starts[:-1]) / np.diff(starts)
        return np.maximum(orbit_std, orbit_std.max() / 10 + MATCH_TOLERANCE) * np.sqrt(8 / len(self._movable))

    def iter_steps(self, effort: float) -> Iterator[float]:
        """Run the search, yielding an estimate of the completed fraction after each batch."""
        work_per_site = sum(len(orbit.members) * orbit.order + 20 for orbit in self.space.orbits) / len(
            self.space.parent.groups
        )
        if self._log_arrangements + math.log(3 * work_per_site) < math.log(_MAX_ENUMERATION_WORK * effort):
            yield from self._enumerate()
            if self.candidate_count == 1:
                return
        min_work = effort * _MIN_WORK * math.exp(min(0.0, (self._log_arrangements - math.log(_SMALL_SEARCH_SPACE)) / 3))
        work_at_improvement, reference_score, batch_index = 0, np.inf, 0
        while self.work < (
            work_limit := min(max(min_work, _STALL_WORK_RATIO * work_at_improvement), effort * _MAX_WORK)
        ):
            if len(self.best_candidates) == self.candidate_count and self.best_candidates[-1].exact.all():
                return
            batch_index += 1
            self._anneal(self._plan_batch(), batch_index)
            if self.best_candidates[0].score < reference_score - _MIN_IMPROVEMENT:
                work_at_improvement, reference_score = self.work, self.best_candidates[0].score
            yield min(self.work / work_limit, 1.0)

    def _enumerate(self) -> Iterator[float]:
        group_bounds = np.r_[self._fixed_site_count, np.cumsum([*map(len, self._sites)])]

        def enumerate_shape(form: HermiteForm) -> SQSCandidate:
            best_types = enumerate_arrangements(
                self.tables, self._get_site_clusters(form), self._movable, group_bounds, self._sorted_types, self.stop
            )
            return self._evaluate_candidate(form, best_types)

        for start in range(0, len(self.forms), _FEASIBILITY_ANNEALS):
            self._update_best(map_threaded(enumerate_shape, self.forms[start : start + _FEASIBILITY_ANNEALS]))
            yield start / len(self.forms)
        if not self.stop[0]:
            self.optimality_proof = "All arrangements were enumerated, so the cell is optimal among these shapes."

    def _is_feasible(self, orbit: int) -> bool:
        """Return whether ``orbit`` alone can be made exact. Integer cluster counts often prevent this."""
        if orbit not in self._feasible_orbits:
            subproblem = _Subproblem((orbit,), is_refinement=False)
            candidates = (
                self.best_candidates[:1]
                if self.best_candidates[0].exact[orbit]
                else self._anneal([subproblem] * _FEASIBILITY_ANNEALS, 1)
            )
            self._feasible_orbits[orbit] = any(candidate.exact[orbit] for candidate in candidates)
        return self._feasible_orbits[orbit]

    def _find_reward_levels(self) -> tuple[tuple[int, ...], list[tuple[int, ...]]]:
        """Return the exact orbits behind the current reward, and every minimal set of orbits with a higher reward."""
        _, orders, diameters = self.space.scale
        levels_by_order, current_levels = [], []
        for order in np.unique(orders):
            orbits = np.flatnonzero(orders == order)
            level_ends = [0, *(np.flatnonzero(np.diff(diameters[orbits]) > LENGTH_TOLERANCE) + 1), len(orbits)][
                :_MAX_REWARD_LEVELS
            ]
            exact_ranges = np.r_[diameters[orbits], diameters[orbits[-1]] + 1]
            current_levels.append(
                max(level for level, end in enumerate(level_ends) if self.best_candidates[0].exact[orbits[:end]].all())
            )
            levels = [((), exact_ranges[0])]
            for level, end in enumerate(level_ends[1:], 1):
                if level > current_levels[-1] and not all(map(self._is_feasible, orbits[:end].tolist())):
                    break
                levels.append((tuple(orbits[:end].tolist()), exact_ranges[end]))
            levels_by_order.append(levels)
        rewards = {
            combination: np.minimum.accumulate(
                [levels[level][1] for levels, level in zip(levels_by_order, combination, strict=True)]
            ).sum()
            for combination in product(*(range(len(levels)) for levels in levels_by_order))
        }

        def find_minimal_sets(threshold: float) -> list[tuple[int, ...]]:
            sufficient = {combination for combination, value in rewards.items() if value > threshold}
            return [
                sum((levels[level][0] for levels, level in zip(levels_by_order, combination, strict=True)), ())
                for combination in sorted(sufficient)
                if not any(
                    (*combination[:n], combination[n] - 1, *combination[n + 1 :]) in sufficient
                    for n in range(len(combination))
                )
            ]

        current_reward = rewards[tuple(current_levels)]
        current_orbits = next(
            orbit_set
            for orbit_set in find_minimal_sets(current_reward - LENGTH_TOLERANCE)
            if self.best_candidates[0].exact[list(orbit_set)].all()
        )
        return current_orbits, find_minimal_sets(current_reward + LENGTH_TOLERANCE)

    def _plan_batch(self) -> list[_Subproblem]:
        current_orbits, higher_orbit_sets = self._find_reward_levels()
        refinement, *subproblems = (
            self._subproblems.setdefault(key, _Subproblem(*key))
            for key in [(current_orbits, True), *((orbits, False) for orbits in higher_orbit_sets)]
        )
        selected = sorted(subproblems, key=_Subproblem.get_priority)[:2] or [refinement]
        return [
            refinement if n < _REFINEMENT_FRACTION * _BATCH_SIZE else selected[n % len(selected)]
            for n in range(_BATCH_SIZE)
        ]

    def _select_shape(self, subproblem: _Subproblem) -> HermiteForm:
        """Select a random shape, or a previously tried one with a probability inversely proportional to its rank."""
        if not subproblem.objective_by_form or self.rng.random() < _EXPLORATION_FRACTION:
            untried = [form for form in self.forms if form not in subproblem.objective_by_form] or self.forms
            return untried[int(self.rng.integers(len(untried)))]
        return sorted(subproblem.objective_by_form, key=subproblem.objective_by_form.__getitem__)[
            int(len(subproblem.objective_by_form) ** self.rng.random()) - 1
        ]

    def _build_anneal_parameters(self, subproblem: _Subproblem, batch_index: int) -> AnnealParameters:
        """Return the parameters of an anneal of random length, whose upper limit grows with ``batch_index``."""
        diameters, noise, rng = self.space.scale.diameters, self._swap_noise, self.rng
        costs = [len(orbit.members) * orbit.order for orbit in self.space.orbits] * diameters
        exact_orbits = sorted(subproblem.orbits, key=costs.__getitem__)
        remaining_orbits = [
            orbit
            for orbit in np.argsort(costs, kind="stable")
            if subproblem.is_refinement and orbit not in exact_orbits
        ]
        exact_weight = np.exp(rng.uniform(*np.log(_EXACT_WEIGHT_RANGE))) if remaining_orbits else 1.0
        weights = np.r_[exact_weight / noise[exact_orbits], np.full(len(remaining_orbits), 1 / noise.mean())]
        trial_count = int(
            min(_MIN_TRIALS_FACTOR * len(self._movable) ** 2 * (1 + batch_index / 4) ** rng.random(), _MAX_TRIALS)
        )
        sites, seed = (self._movable, self._partner_ranges), rng.integers(2**64, dtype=np.uint64)
        interval_ends = (
            np.array([CONTROL_INTERVAL - 1, trial_count - trial_count % CONTROL_INTERVAL - 1]) / trial_count
        )  # First and last control interval.
        start, end = _INITIAL_ACCEPTANCE * (_FINAL_ACCEPTANCE / _INITIAL_ACCEPTANCE) ** interval_ends
        acceptance_targets = make_cooling_schedule(start, end, trial_count // CONTROL_INTERVAL)
        sequence = np.array(exact_orbits + remaining_orbits)
        return AnnealParameters(
            sequence,
            weights,
            self._orbit_work[sequence],
            len(exact_orbits),
            trial_count,
            acceptance_targets,
            *sites,
            seed,
            self.stop,
        )

    def _anneal(self, subproblems: Sequence[_Subproblem], batch_index: int) -> list[SQSCandidate]:
        jobs = [
            (
                self._select_shape(subproblem),
                self._build_anneal_parameters(subproblem, batch_index),
                self._draw_random_types(self.rng),
            )
            for subproblem in subproblems
        ]

        def run_anneal(job: tuple[HermiteForm, AnnealParameters, np.ndarray]) -> tuple[SQSCandidate, float, int]:
            form, parameters, types = job
            site_clusters, best_types = self._get_site_clusters(form), types.copy()
            objective, work = anneal(self.tables, site_clusters, parameters, types, best_types)
            return (
                self._evaluate_candidate(form, best_types, compute_deviations(self.tables, site_clusters, best_types)),
                objective,
                work + 8 * len(site_clusters.entries),
            )

        results = map_threaded(run_anneal, jobs)
        for subproblem, (candidate, objective, work) in zip(subproblems, results, strict=True):
            subproblem.objective_by_form[candidate.form] = (
                objective + subproblem.objective_by_form.get(candidate.form, objective)
            ) / 2
            subproblem.work, self.work = subproblem.work + work, self.work + work
        self._update_best([candidate for candidate, _, _ in results])
        if self.candidate_count > 1:  # The anneals may all find the same best cell, but their final states differ.
            self._update_best([self._evaluate_candidate(form, final_types) for form, _, final_types in jobs])
        return [candidate for candidate, _, _ in results]
