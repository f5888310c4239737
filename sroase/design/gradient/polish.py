"""Swap refinement that minimizes the full loss, including user-defined terms."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from sroase.design.gradient.descent import LogitOptimizer, sum_losses
from sroase.design.gradient.losses import Configuration, Loss
from sroase.models.bonds.pair_sampler import AlphaBias, PairMetropolisSampler

_MAX_ITERATIONS = 120
_MAX_STALLED_ITERATIONS = 24
_RELATIVE_TOLERANCE = 1e-9  # For comparing losses.


def _compute_loss_and_gradients(
    optimizer: LogitOptimizer, losses: Sequence[Loss], types: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Return the loss of ``types``, its gradient per bond (S, K, K), and the remaining gradient per site (N, K)."""
    with torch.enable_grad():
        occupancy = optimizer.encode_one_hot(types[None]).requires_grad_()
        configuration = Configuration(optimizer.sites.species, optimizer.counter, occupancy, occupancy)
        counts = vars(configuration)["counts"] = configuration.counts.detach().requires_grad_()
        value = sum_losses(losses, configuration).sum() + 0 * counts.sum()
        gradients = torch.autograd.grad(value, (counts, occupancy), materialize_grads=True)
    count_gradient, site_gradient = (gradient[0].cpu().numpy().astype(float) for gradient in gradients)
    return value.item(), count_gradient + count_gradient.transpose(0, 2, 1), site_gradient


def refine_by_swaps(
    optimizer: LogitOptimizer,
    losses: Sequence[Loss],
    sampler: PairMetropolisSampler,
    target_alpha: np.ndarray,
    weights: np.ndarray,
) -> Iterator[float]:
    """Minimize ``losses`` plus the weighted squared errors in alpha. At each yield, ``sampler`` holds the optimum.

    This is a trust-region method. Each iteration swaps greedily on the exact squared errors, the linearized ``losses``
    and a damping term on the change in alpha. If the true loss increases, the iteration is reverted, and the next one
    uses fewer trials and stronger damping.
    """
    target_alpha, off_diagonal = np.nan_to_num(target_alpha), 1 - np.eye(target_alpha.shape[-1])

    def compute_target_loss() -> float:
        return float(np.triu(weights * (np.nan_to_num(sampler.alpha) - target_alpha) ** 2).sum())

    value, bond_gradient, site_gradient = _compute_loss_and_gradients(optimizer, losses, sampler.types)
    best_loss, accepted_types = value + compute_target_loss(), sampler.types.copy()
    # The initial damping allows alpha to change by about 0.05.
    damping = (
        10 * float(np.abs((bond_gradient - bond_gradient.mean()) / optimizer.sites.get_alpha_resolution()).max())
        + 1e-12
    )
    trial_count, stalled_count = float(len(accepted_types)), 0
    for _ in range(_MAX_ITERATIONS):
        restraint, inverse_temperature = AlphaBias(target_alpha.shape), 1e12 / (abs(best_loss) + 1e-12)
        stiffness = weights + damping * off_diagonal
        weighted_center = weights * target_alpha + damping * off_diagonal * np.nan_to_num(sampler.alpha)
        restraint.center[:] = weighted_center / (stiffness + 1e-300)
        restraint.stiffness[:], restraint.energy, restraint.field = (
            inverse_temperature * stiffness,
            inverse_temperature * bond_gradient,
            inverse_temperature * site_gradient,
        )
        if stalled_count >= _MAX_STALLED_ITERATIONS // 2:
            # Near their minimum the linearized losses overshoot, so correct only alpha, with as few swaps as possible.
            errors = np.abs(np.nan_to_num(sampler.alpha) - target_alpha)[weights > 0]
            restraint = AlphaBias(target_alpha.shape)
            restraint.center[:], restraint.stiffness[:] = target_alpha, inverse_temperature * weights
            restraint.stop_tolerance[:] = np.where(
                weights > 0, (1 - _RELATIVE_TOLERANCE) * errors.max(initial=0), np.inf
            )
            trial_count = 5.0 * len(accepted_types)
        sampler.run_biased_sampling(restraint, trial_count)
        value, *gradients = _compute_loss_and_gradients(optimizer, losses, sampler.types)
        total = value + compute_target_loss()
        if total < best_loss:
            (bond_gradient, site_gradient), best_loss, accepted_types = gradients, total, sampler.types.copy()
            damping, trial_count, stalled_count = damping / 2, min(2 * trial_count, 5.0 * len(accepted_types)), 0
        elif total <= best_loss + _RELATIVE_TOLERANCE * abs(best_loss):  # Neutral swaps can enable later improvements.
            (bond_gradient, site_gradient), accepted_types = gradients, sampler.types.copy()
            damping, trial_count, stalled_count = (
                damping / 2,
                min(4 * trial_count, 5.0 * len(accepted_types)),
                stalled_count + 1,
            )
        else:
            sampler.set_types(accepted_types)
            damping, trial_count, stalled_count = damping * 3, max(trial_count / 2, 2), stalled_count + 1
        yield best_loss
        if stalled_count == _MAX_STALLED_ITERATIONS:
            return
