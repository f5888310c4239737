"""The NIMM free energy as a loss term, for the hybrid designer."""

from functools import lru_cache

import numpy as np
import torch

from sroase.core.errors import InputError
from sroase.core.validation import validate_positive
from sroase.core.warning import warn
from sroase.design.gradient.losses import Configuration, Loss
from sroase.models.interactions import PairInteractions, as_interactions
from sroase.models.nimm import compute_kT, describe_validity_range, solve_equilibrium


class _FreeEnergyLoss:
    """F - F_eq = kT sum_s (z_s / 2) sum_ij p_ij ln(p_ij / p_eq,ij), with the NIMM pair probabilities p_eq."""

    def __init__(self, interactions: PairInteractions, kT: float, weight: float) -> None:
        self.interactions, self.kT, self.weight, self.shells = interactions, kT, weight, interactions.shells
        self._interaction_matrices: dict[tuple[str, ...], np.ndarray] = {}

    def __call__(self, configuration: Configuration) -> torch.Tensor:
        if configuration.species not in self._interaction_matrices:
            if configuration.counter.shells.groups is not None:
                raise InputError("The free energy loss supports one sublattice only. Select it with `sites`.")
            self._interaction_matrices[configuration.species] = self.interactions.matrix(configuration.species)
            self.interactions.check_lattice(configuration.counter.shells)
            warn(
                *describe_validity_range(
                    self._interaction_matrices[configuration.species], self.kT, configuration.species
                )
            )
        # Near the minimum the terms cancel to about 1e-6, which requires float64.
        counts = configuration.counts[:, : self.shells].double()
        p = counts / counts.sum((-1, -2), keepdim=True)
        # F_eq is stationary with respect to p_eq, so the gradient is exact with p_eq detached.
        concentrations = p.detach().sum(-1).clamp_min(1e-12).cpu().numpy()
        V = self._interaction_matrices[configuration.species]
        log_equilibrium = [
            [_solve_log_probabilities(V[s].tobytes(), c.tobytes(), self.kT) for s, c in enumerate(row)]
            for row in concentrations
        ]
        # The derivative diverges for a pair with no bonds. Evaluate it at 0.1 bonds instead.
        min_probability = 0.1 / counts.detach().sum((-1, -2), keepdim=True)
        log_ratio = torch.where(p > 0, p, min_probability).log() - torch.from_numpy(np.array(log_equilibrium)).to(p)
        bonds_per_site = torch.from_numpy(configuration.counter.shells.coordination[: self.shells] / 2).to(p)
        return self.weight * self.kT * (p * (log_ratio + (p <= 0))).sum((-1, -2)) @ bonds_per_site


@lru_cache(maxsize=256)
def _solve_log_probabilities(V: bytes, c: bytes, kT: float) -> np.ndarray:
    concentrations = np.frombuffer(c)
    return solve_equilibrium(
        np.frombuffer(V).reshape(1, len(concentrations), -1), concentrations / concentrations.sum(), kT
    )[0][0]


def free_energy_loss(interactions: PairInteractions, temperature_K: float, *, weight: float = 0.1) -> Loss:
    """Return a loss term for `GradientDesigner`: the NIMM free energy in eV/atom, relative to its minimum.

    The term vanishes at the equilibrium order, and drives the unconstrained pairs toward equilibrium.

    Args:
        interactions: `PairInteractions`, or a dict of V in eV.
        temperature_K: Temperature in kelvin.
        weight: Prefactor of the term. The default of 0.1, from the source paper, has little effect on the targeted
            values. Above about 10, the design is a compromise between the target and equilibrium.

    Returns:
        The loss term, for ``losses=[...]``.

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("fcc", 4, "CuNi", a=3.56)
        >>> target = sro.SROTarget("CuNi", {"Cu-Ni": -0.125})
        >>> term = sro.free_energy_loss(sro.PairInteractions({"Cu-Ni": 0.03}), 900)
        >>> sro.GradientDesigner(atoms, target, losses=[term], seed=1).run(tol=0.01)
        True
    """
    return _FreeEnergyLoss(
        as_interactions(interactions), compute_kT(temperature_K), validate_positive("weight", weight)
    )
