"""Inverse Monte Carlo: Newton iteration on the interactions until the sampled alpha matches a target."""

from dataclasses import dataclass

import numpy as np

from sroase.core.statistics import detect_equilibration, estimate_standard_error
from sroase.core.types import StructureLike
from sroase.fitting.regression import generate_random_configurations
from sroase.lattice.shells import ShellOptions, find_sublattice_shells
from sroase.models.bonds.controller import FeedbackController, compute_feedback_gain
from sroase.models.bonds.pair_sampler import PairMetropolisSampler
from sroase.models.interactions import PairInteractions
from sroase.models.model import Setting
from sroase.models.nimm import compute_kT
from sroase.models.pairs import PairModel
from sroase.order.pairs import to_pair_dict
from sroase.order.target import SROTarget
from sroase.sampling.averages import SampleRecord
from sroase.sampling.sampler import Sampler
from sroase.structure.composition import round_species_counts
from sroase.structure.conversion import as_atoms, clear_occupancy
from sroase.structure.sites import set_types

_MAX_ITERATIONS = 6
_MAX_NEWTON_STEP = 0.1  # In V / 2kT.
_CONVERGENCE_SIGMAS = 4.0
_LEARNING_RATE = 0.1  # Lower than for a design, since the weights themselves are the result.


class BondWeightBasis:
    """One unknown per alpha that a target sets: the log weight of that bond type, V / 2kT for an unlike pair."""

    def __init__(self, target: SROTarget) -> None:
        self.target = target
        self.shell, self.row, self.column = np.nonzero(np.triu(~np.isnan(target.alpha)))
        self.target_alpha = self.select_entries(target.alpha)
        self.basis = np.zeros((len(self.target_alpha), *target.alpha.shape))
        for first, second in ((self.row, self.column), (self.column, self.row)):
            self.basis[np.arange(len(self.target_alpha)), self.shell, first, second] = 1

    def select_entries(self, values: np.ndarray) -> np.ndarray:
        """Return the entries (..., M) of an array (..., S, K, K) that the target sets."""
        return values[..., self.shell, self.row, self.column]

    def to_interactions(self, weights: np.ndarray, kT: float) -> np.ndarray:
        """Return V (..., S, K, K) in eV for ``weights`` (..., M). A like-pair weight shifts all V of that species."""
        weight_matrix = np.tensordot(weights, self.basis, 1)
        like_weights = np.diagonal(weight_matrix, axis1=-2, axis2=-1)
        return kT * (2 * weight_matrix - (like_weights[..., :, None] + like_weights[..., None, :]))


@dataclass(frozen=True)
class InverseMonteCarloResult:
    """V and its standard error, (S, K, K) in eV, with the shells and the diagnostics of the last unbiased run."""

    V: np.ndarray
    stderr: np.ndarray
    shells: dict[str, object]
    diagnostics: dict[str, object]
    notes: list[str]


def _estimate_weights(
    pair_sampler: PairMetropolisSampler, unknowns: BondWeightBasis, weights: np.ndarray, sweeps: int
) -> np.ndarray:
    """Adapt the weights during sampling, with a restraint that keeps the cell single-phase and near the target."""
    gain = compute_feedback_gain(len(pair_sampler.types), unknowns.basis.sum(axis=0))
    target_alpha = np.nan_to_num(unknowns.target.alpha)
    controller = FeedbackController(gain, energy=-np.tensordot(weights, unknowns.basis, 1), rate=_LEARNING_RATE)
    weight_history = []
    for _ in range(sweeps):
        residual = np.nan_to_num(
            controller.sample_with_feedback(pair_sampler, target_alpha, len(pair_sampler.types)) - target_alpha
        )
        weight_history.append(unknowns.select_entries(gain * residual - controller.energy))
    return np.mean(weight_history[sweeps // 2 :], axis=0)


def refine_against_monte_carlo(
    lattice: StructureLike,
    unknowns: BondWeightBasis,
    weights: np.ndarray,
    target_stderr: np.ndarray | None,
    temperature_K: float,
    sweeps: int,
    seed: int,
    options: ShellOptions,
) -> InverseMonteCarloResult:
    """Estimate the weights, then take Newton steps until an unbiased run matches the target within its noise.

    The Jacobian needs no additional runs: d<alpha>/d(weight) is the covariance of alpha with the bond count.
    """
    atoms, target = as_atoms(lattice).copy(), unknowns.target
    kT, rng = compute_kT(temperature_K), np.random.default_rng(seed)
    shells = find_sublattice_shells(atoms, target.shells, **options)
    site_count = len(shells.sites)
    clear_occupancy(atoms, shells.sites)
    types = generate_random_configurations(round_species_counts(target.composition, site_count), 1, rng)[0]
    pair_sampler = PairMetropolisSampler(shells, types, len(target.species), np.arange(site_count), rng)
    weights = _estimate_weights(pair_sampler, unknowns, weights, max(200, sweeps // 2))
    types = pair_sampler.types
    for iteration in range(1, _MAX_ITERATIONS + 1):
        V, samples, bond_count_series = unknowns.to_interactions(weights, kT), SampleRecord(), []
        set_types(atoms, shells.sites, target.species, types)
        interactions = PairInteractions(to_pair_dict(target.species, V, like=False))
        setting = Setting(atoms, shells, np.arange(site_count), rng, options)
        sampler = Sampler(PairModel(setting, interactions, options | ShellOptions(sites=shells.sites)))
        for _ in range(sweeps):
            samples.add_sweep(*(sweep := sampler.run_sweep(kT)))
            bond_count_series.append(sweep.counts)
        types = sampler.types
        alpha = np.nan_to_num(unknowns.select_entries(samples.get_alpha_series()))
        equilibrated = slice(detect_equilibration(alpha), None)
        alpha = alpha[equilibrated]
        counts = unknowns.select_entries(np.array(bond_count_series[equilibrated])) / (
            1 + (unknowns.row == unknowns.column)
        )
        residual, alpha_stderr = alpha.mean(axis=0) - unknowns.target_alpha, estimate_standard_error(alpha)[0]
        covariance = (alpha - alpha.mean(axis=0)).T @ (counts - counts.mean(axis=0)) / len(alpha)
        inverse_jacobian = np.linalg.pinv(covariance, 1e-9)
        # The factor sqrt(2) accounts for the equal noise of the run that set the weights.
        is_converged = bool((np.abs(residual) <= _CONVERGENCE_SIGMAS * np.sqrt(2) * alpha_stderr + 1e-9).all())
        if (is_converged and iteration > 1) or iteration == _MAX_ITERATIONS:
            break
        step = -inverse_jacobian @ residual
        weights = weights + step / max(1, np.abs(step).max() / _MAX_NEWTON_STEP)
    averages = samples.compute_averages(atoms, shells, target.species, temperature_K)
    dV_dalpha = unknowns.to_interactions(inverse_jacobian.T, kT)
    variance = (
        estimate_standard_error(np.tensordot(alpha, dV_dalpha, 1).reshape(len(alpha), -1))[0].reshape(V.shape) ** 2
    )
    variance += 0 if target_stderr is None else np.tensordot(target_stderr**2, dV_dalpha**2, 1)
    alpha_error, notes = float(np.abs(residual).max()), list(averages.order.notes)
    if not is_converged:
        notes.append(
            f"Monte Carlo deviates from the target by {alpha_error:.2g} after {_MAX_ITERATIONS} iterations. Increase "
            f"`sweeps` ({sweeps}). If the deviation persists, no pair interactions give this order on this lattice."
        )
    diagnostics = {
        "converged": is_converged and averages.equilibrated,
        "alpha_error": alpha_error,
        "alpha": to_pair_dict(target.species, averages.order.alpha),
        "alpha_stderr": float(alpha_stderr.max()),
        "rounds": iteration,
        "long_range": averages.long_range,
    }
    return InverseMonteCarloResult(V, np.sqrt(variance), shells.as_dict(), diagnostics, notes)
