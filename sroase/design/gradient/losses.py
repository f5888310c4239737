"""Loss terms of the gradient designers. A term maps a `Configuration` to one value per structure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch

from sroase.order.counting import compute_alpha
from sroase.order.soft import SoftCounter
from sroase.order.target import SROTarget


@dataclass(frozen=True, eq=False)
class Configuration:
    """The input of a loss term: a batch of B structures with N sites and K ``species``.

    ``soft`` (B, N, K) is the softmax of the logits. ``occupancy`` has the value of the projected structure and the
    gradient of ``soft``; without ``straight_through`` it equals ``soft``. Site n is atom ``counter.shells.sites[n]``.
    """

    species: tuple[str, ...]
    counter: SoftCounter
    occupancy: torch.Tensor
    soft: torch.Tensor

    @cached_property
    def counts(self) -> torch.Tensor:
        """Bond counts of ``occupancy``, (B, S, K, K)."""
        # The counts are a symmetric quadratic form, so their gradient needs no second pass over the bonds.
        detached = self.occupancy.detach()
        environments = self.counter.environments(detached)
        first_order_change = (self.occupancy - detached).mT.unsqueeze(-3) @ environments
        return detached.mT.unsqueeze(-3) @ environments + first_order_change + first_order_change.mT

    @cached_property
    def alpha(self) -> torch.Tensor:
        """Warren-Cowley parameters of ``occupancy``, (B, S, K, K)."""
        return compute_alpha(self.counts + 1e-20, self.counter.groups)


Loss = Callable[[Configuration], torch.Tensor]


def build_sro_loss(targets: Sequence[SROTarget], shells: int) -> Loss:
    """Return the weighted sum of squared errors in the targeted alpha, with one target per structure."""
    target_alphas, weights = zip(*(target.padded(shells) for target in targets), strict=True)
    center, pair_weights = (
        torch.from_numpy(np.nan_to_num(np.array(target_alphas))),
        torch.from_numpy(np.triu(np.array(weights))),
    )
    return lambda configuration: (
        pair_weights.to(configuration.alpha) * (configuration.alpha - center.to(configuration.alpha)) ** 2
    ).sum((1, 2, 3))


def build_composition_loss(fractions: np.ndarray, weight: float) -> Loss:
    """Return the squared distance between the mean soft occupancy and ``fractions``."""
    target_fractions = torch.from_numpy(fractions)
    return lambda configuration: (
        weight * ((configuration.soft.mean(1) - target_fractions.to(configuration.soft)) ** 2).sum(1)
    )


def build_entropy_loss(weight: float) -> Loss:
    """Return -P ln P, averaged over sites and species. It vanishes for one-hot occupancies."""
    return lambda configuration: -weight * (configuration.soft * configuration.soft.clamp_min(1e-30).log()).mean((1, 2))
