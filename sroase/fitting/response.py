"""Equilibrium configurations of a cluster expansion, and the linear response of alpha to its coefficients."""

from copy import copy

import numpy as np

from sroase.fitting.regression import generate_random_configurations
from sroase.models.expansion.terms import CellExpansion, ExpansionChain
from sroase.order.counting import compute_alpha, count_bonds
from sroase.sampling.sampler import Sampler
from sroase.sampling.schedule import make_cooling_schedule

_DISORDERED_ACCEPTANCE = 0.6  # An alloy with this swap acceptance ratio is above any ordering transition.
_COOLING_STAGES = 8  # Gradual cooling avoids the antiphase boundaries that a quench would freeze in.
_SWEEPS_PER_STAGE = 6
_TRIALS_PER_SOLUTE = 8  # Defines a sweep of a dilute alloy.


class CanonicalEnsemble:
    """A random alloy with ``species_counts`` atoms, cooled to ``kT`` (eV) under the coefficients ``values``.

    Cooling stops early if the swap acceptance ratio would fall below ``min_acceptance``.
    """

    def __init__(
        self,
        terms: CellExpansion,
        values: np.ndarray,
        species_counts: np.ndarray,
        kT: float,
        rng: np.random.Generator,
        min_acceptance: float = 0,
    ) -> None:
        self.terms, self.values = terms, values
        self._trials_per_sweep = int(
            min(species_counts.sum(), _TRIALS_PER_SOLUTE * (species_counts.sum() - species_counts.max()))
        )
        self._sampler = Sampler(
            ExpansionChain(terms, values, generate_random_configurations(species_counts, 1, rng)[0], rng)
        )
        self.kT = kT
        while self._measure_acceptance(self.kT, self._trials_per_sweep) < _DISORDERED_ACCEPTANCE and np.isfinite(
            self.kT
        ):
            self.kT *= 2
        for stage_kT in make_cooling_schedule(self.kT, kT, _COOLING_STAGES).tolist():
            if self._measure_acceptance(stage_kT, _SWEEPS_PER_STAGE * self._trials_per_sweep) < min_acceptance:
                break
            self.kT = stage_kT

    def _measure_acceptance(self, kT: float, trial_count: int) -> float:
        accepted_before = self._sampler.model.accepted
        self._sampler.run_verified_trials(kT, trial_count)
        return (self._sampler.model.accepted - accepted_before) / max(trial_count, 1)

    def shift_coefficients(self, shift: np.ndarray) -> "CanonicalEnsemble":
        """Return the ensemble for ``values + shift``.

        It starts from the current configuration, to retain its domains.
        """
        ensemble, model = copy(self), self._sampler.model
        ensemble.values = self.values + shift
        ensemble._sampler = Sampler(ExpansionChain(self.terms, ensemble.values, model.types.copy(), model.rng))
        return ensemble

    def sample_configurations(self, count: int, sweep_interval: int = 1) -> np.ndarray:
        """Return ``count`` configurations, sampled every ``sweep_interval`` sweeps."""
        models = self._sampler.iter_samples(self.kT, count, sweep_interval * self._trials_per_sweep)
        return np.array([model.types.copy() for model in models])


def compute_alpha_series(terms: CellExpansion, configurations: np.ndarray) -> np.ndarray:
    """Return alpha of each configuration in all shells of ``terms``, of shape (configurations, S, K, K)."""
    return compute_alpha(np.array([count_bonds(terms.shells, types, terms.species_count) for types in configurations]))


def compute_alpha_response(terms: CellExpansion, configurations: np.ndarray, kT: float) -> np.ndarray:
    """Return d alpha / d coefficient, (S, K, K, columns): minus the covariance of alpha with each column, over kT."""
    totals = terms.compute_features(configurations)
    alpha = np.nan_to_num(compute_alpha_series(terms, configurations))
    return np.tensordot(alpha, totals.mean(axis=0) - totals, (0, 0)) / (kT * len(configurations))


def get_max_unlike_error(errors: np.ndarray) -> float:
    """Return the largest magnitude in ``errors`` (S, K, K) over unlike pairs.

    Shells beyond the first have weight 1/2.
    """
    unlike_errors = np.abs(np.nan_to_num(errors[:, *np.triu_indices(errors.shape[-1], 1)]))
    return float(max(unlike_errors[0].max(), unlike_errors[1:].max(initial=0) / 2))
