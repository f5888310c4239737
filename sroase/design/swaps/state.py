"""State common to the stages of the swap search: the target, the current structure and the best structure."""

import numpy as np

from sroase.design.feasibility import get_attainable_tolerance
from sroase.design.sites import DesignSites
from sroase.models.bonds.pair_sampler import PairMetropolisSampler
from sroase.order.target import SROTarget

MIN_TRIALS_PER_STEP = 1000  # Amortizes the overhead of a step.
ROUNDOFF_TOLERANCE = 1e-12
_TOLERANCE_MARGIN = (
    1 - 1e-7
)  # Errors of exactly `tol` are common, and round-off could make a caller's own comparison fail.
_MIN_BONDS_PER_SWAP = 3  # Lower limit on the assumed change of a bond count in one swap.
_BONDS_PER_SWAP_FACTOR = 1.2  # One swap typically changes a bond count by this factor times sqrt(coordination number).


class SwapSearchState:
    """State of a swap search. All alpha arrays have shape (shells, K, K).

    The search has converged when every alpha is within ``tolerances`` of ``restraint_center``. ``sampler`` holds the
    current structure, ``bond_energies`` the learned energies in kT, and ``best_types`` the best structure so far.
    """

    def __init__(self, sites: DesignSites, target: SROTarget, rng: np.random.Generator) -> None:
        self.sites, self.rng, self.shell_labels = sites, rng, target.places
        self.target_alpha, self.weights = target.padded(len(sites.shells))
        self.target_mask, self.restraint_center = ~np.isnan(self.target_alpha), np.nan_to_num(self.target_alpha)
        self.weights /= self.weights.max()
        self.sampler = sites.build_sampler(sites.draw_random_types(rng), rng)
        self.bond_energies = np.zeros_like(self.restraint_center)
        self.trials_per_sweep = max(len(sites.movable), MIN_TRIALS_PER_STEP)
        self.stage, self.reason, self.trial_count = "start", "", 0
        self._best_cost: float | None = None
        self.set_tolerance(0.0)
        self.best_types, self.best_alpha = self.sampler.types.copy(), self.sampler.alpha

    def set_tolerance(self, tol: float) -> None:
        """Set ``tol``, and the tolerance of each alpha that follows from it."""
        self.tol, self.reason, self._best_cost = tol, "", None
        self.tolerances = (
            get_attainable_tolerance(self.sites, self.target_alpha, tol * _TOLERANCE_MARGIN) + ROUNDOFF_TOLERANCE
        )

    def load(self, types: np.ndarray) -> None:
        """Make ``types`` both the current and the best structure."""
        self.sampler.set_types(types)
        self.best_types, self.best_alpha, self._best_cost = self.sampler.types.copy(), self.sampler.alpha, None

    def get_residuals(self, alpha: np.ndarray) -> np.ndarray:
        """Return |alpha - target|, with zero for unconstrained values."""
        return (
            abs(np.fmin(alpha, 1.0) - self.restraint_center) * self.target_mask
        )  # NaN is replaced by the upper bound of 1.

    def compute_cost(self, alpha: np.ndarray) -> float:
        """Return the weighted sum of squared residuals outside their tolerance, over the target shells."""
        residuals = self.get_residuals(alpha[: len(self.restraint_center)])
        return float(np.vdot(self.weights * (residuals > self.tolerances), residuals * residuals))

    @property
    def best_cost(self) -> float:
        """The cost of the best structure, which is zero at convergence."""
        if self._best_cost is None:
            self._best_cost = self.compute_cost(self.best_alpha)
        return self._best_cost

    def record(self, sampler: PairMetropolisSampler) -> None:
        """Count the trials of ``sampler``, and store its structure unless it is worse than the best."""
        self.trial_count, sampler.trials = self.trial_count + sampler.trials, 0
        alpha = sampler.alpha[: len(self.restraint_center)]
        if (cost := self.compute_cost(alpha)) <= self.best_cost:
            self.best_types, self.best_alpha, self._best_cost = sampler.types.copy(), alpha, cost

    def is_within_swaps(self, swap_count: int) -> bool:
        """Return whether every value of the best structure is within about ``swap_count`` swaps of its tolerance."""
        coordination = self.sites.shells.sublattice_coordination.max(axis=(1, 2))[:, None, None]
        bonds_per_swap = np.maximum(_MIN_BONDS_PER_SWAP, _BONDS_PER_SWAP_FACTOR * np.sqrt(coordination))
        margin = swap_count * bonds_per_swap * self.sites.get_alpha_resolution()
        return bool((self.get_residuals(self.best_alpha) <= self.tolerances + margin).all())
