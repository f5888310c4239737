"""Swap search for a target with triplets: Monte Carlo with feedback control of bond and triplet energies.

Each targeted count has a learned energy and a harmonic restraint. The restraints are stiffened at the end, which
removes the thermal fluctuation.
"""

from collections.abc import Iterator

import numpy as np

from sroase.clusters.matching import BondGraph
from sroase.clusters.triangles import Triangles, enumerate_triangle_types, find_triangles
from sroase.design.swaps.diagnosis import describe_nonconvergence
from sroase.design.swaps.refinement import BondCountRefiner
from sroase.design.swaps.search import refine_bond_counts
from sroase.design.swaps.state import SwapSearchState
from sroase.models.bonds.controller import (
    RAMP_FRACTION,
    FeedbackController,
    compute_restraint_gain,
    estimate_swap_noise,
)
from sroase.models.targets.model import HarmonicRestraint
from sroase.models.targets.triplets import TripletDistance
from sroase.sampling.schedule import make_cooling_schedule

_EFFORTS = (1, 4, 16)  # Sampling length of each attempt relative to the first.
_MAX_TRIALS = 60_000_000  # About 20 s. No retry is started that would take more trial swaps.
_EQUILIBRATION_FRACTION = 0.5  # Fraction of the sweeps before the unconstrained features are averaged.
_ANNEAL_STAGES, _SWEEPS_PER_STAGE, _MIN_TRIALS_PER_STAGE = 14, 0.1, 10_000
_FINAL_SWAP_ENERGY = 40.0  # Restraint energy of a typical swap at the last annealing stage, in kT.
_RECOUNT_INTERVAL = 10  # Sweeps between updates of the best structure, for the log and for interrupted runs.


class TripletSearch:
    """Extends the pair ``search`` to match the probabilities of ``target_triplets`` as well."""

    def __init__(self, search: SwapSearchState, target_triplets: Triangles, composition: dict[str, float]) -> None:
        self.search, self.target_triplets, sites = search, target_triplets, search.sites
        self._table = find_triangles(
            sites.extended_shells, BondGraph.from_shells(sites.extended_shells), target_triplets.shell
        )[1]
        self._triplet_count = len(self._table.cluster_sites)
        # Rounding to integer atom counts changes the composition, and with it the triplet probabilities.
        self._composition_error = float(
            np.abs(sites.species_counts / sites.species_counts.sum() - [*composition.values()]).sum()
        )

    def count(self) -> Triangles:
        """Count the triplets of the best structure."""
        return Triangles.count(
            self.target_triplets.shell, self._table, self.search.sites.species, self.search.best_types
        )

    def get_tolerance(self, tol: float) -> float:
        """Return the tolerance of a triplet probability: ``tol / 2`` plus the rounding errors of atoms and triplets."""
        return tol / 2 + self._composition_error + 1 / self._triplet_count

    def solve(self, sweeps: int) -> Iterator[None]:
        """Search until the target is met or the trial limit is reached, yielding after each step."""
        search, attempts = self.search, []
        for effort in _EFFORTS:
            yield from self._run_attempt(effort * sweeps)
            attempts.append((self._get_scaled_error(), search.best_types))
            if search.best_cost > 0:  # A few selected swaps correct the bond counts with little effect on the triplets.
                yield from refine_bond_counts(
                    search, BondCountRefiner(search.sampler, search.restraint_center, search.tolerances, search.rng)
                )
                attempts.append((self._get_scaled_error(), search.best_types))
            scaled_error, best_types = min(attempts, key=lambda attempt: attempt[0])
            if scaled_error <= 1 or _EFFORTS[1] * effort * sweeps * search.trials_per_sweep > _MAX_TRIALS:
                break
        search.load(best_types)
        conflict_reason = (
            "The triplet and pair targets could not be met simultaneously in this cell. Use a larger cell or `tol`."
        )
        search.reason = (
            describe_nonconvergence(search, conflict_reason) if scaled_error <= 1 else ""
        ) or conflict_reason

    def _get_scaled_error(self) -> float:
        """Return the largest error of the best structure in units of its tolerance."""
        search = self.search
        pair_error = (search.get_residuals(search.best_alpha) / search.tolerances).max()
        return float(max(pair_error, self.count().distance(self.target_triplets) / self.get_tolerance(search.tol)))

    def is_converged(self) -> bool:
        """Return whether the triplet probabilities of the best structure are within tolerance."""
        return self.count().distance(self.target_triplets) <= self.get_tolerance(self.search.tol)

    def _run_attempt(self, sweeps: int) -> Iterator[None]:
        search, sites, target_triplets = self.search, self.search.sites, self.target_triplets
        setting = sites.build_model_setting(sites.draw_random_types(search.rng), search.rng)
        model = TripletDistance(setting, self._table, enumerate_triangle_types(sites.species, target_triplets.shell)[1])
        extra_shell_count = len(sites.extended_shells) - len(search.target_alpha)
        alpha = np.pad(search.target_alpha, ((0, extra_shell_count), (0, 0), (0, 0)), constant_values=np.nan)
        triplet_counts = self._triplet_count * np.array([*target_triplets.shares.values()])
        initial_counts, final_counts = (
            model.target_features,
            model.build_features((1 - alpha) * sites.get_random_bond_counts(extended=True), triplet_counts),
        )
        target_mask, final_counts = (
            ~np.isnan(final_counts),
            np.where(np.isnan(final_counts), initial_counts, final_counts),
        )
        variance = np.maximum((initial_counts + final_counts) / 2, 1.0)  # Poisson variance of independent counts.
        noise = estimate_swap_noise(len(final_counts), len(model.types))
        controller, unconstrained_samples = (
            FeedbackController(compute_restraint_gain(noise) * target_mask / variance),
            [],
        )
        search.stage = "sample"
        for sweep in range(1, sweeps + 1):
            model.set_target_features(
                initial_counts + (final_counts - initial_counts) * min(1, sweep / (RAMP_FRACTION * sweeps))
            )
            model.restraint = HarmonicRestraint(controller.energy, controller.gain)
            model.sweep(1, search.trials_per_sweep)
            controller.integrate_error(model.residuals)
            if sweep > _EQUILIBRATION_FRACTION * sweeps:
                unconstrained_samples.append(model.residuals * ~target_mask)
            if sweep % _RECOUNT_INTERVAL == 0:
                search.load(model.types)
            yield
        model.set_target_features(model.target_features + np.mean(unconstrained_samples, axis=0))
        search.stage, trial_count = (
            "anneal",
            max(int(_SWEEPS_PER_STAGE * search.trials_per_sweep), _MIN_TRIALS_PER_STAGE),
        )
        for temperature in make_cooling_schedule(
            float(1 / compute_restraint_gain(noise)), float(noise / _FINAL_SWAP_ENERGY), _ANNEAL_STAGES
        ):
            model.restraint = HarmonicRestraint(controller.energy, 1 / (temperature * variance))
            model.sweep(1, trial_count)
            yield
        search.load(model.types)
