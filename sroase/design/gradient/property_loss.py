"""The loss between surrogate predictions and target properties, and its minimization by descent and swaps."""

from collections.abc import Container, Iterator
from itertools import chain

import numpy as np
import torch

from sroase.design.gradient.descent import GradientSettings, LogitOptimizer
from sroase.design.gradient.losses import Configuration
from sroase.design.sites import DesignSites
from sroase.order.soft import SoftCounter
from sroase.sampling.schedule import make_cooling_schedule
from sroase.surrogate.model import Surrogate
from sroase.surrogate.targets import PropertyTargets, find_property

_TOLERANCE_FRACTION = 0.2  # Predictions are converged to this fraction of `tol`; the rest allows for surrogate error.
_TARGET_WEIGHT, _NOVELTY_WEIGHT = 3.0, 300.0  # Relative to a weight of 1 for a maximized or minimized property.
_SCREENED_SWAPS = 3000  # Swaps per move that are ranked to first order.
_EVALUATED_CANDIDATES = 6  # Candidates per move that are evaluated exactly.
_MAX_MOVES = 30
_DESCENT_STOP_LOSS = 0.1  # Below this loss, swaps are more efficient than gradient descent.
_INTERACTION_STRENGTHS = make_cooling_schedule(0.5, 25, 40)  # Annealing schedule, in kT per site.
_MIN_TRIALS_PER_STAGE = 10_000


class PropertyLoss:
    """Distance of the predicted properties from ``targets``, plus a penalty on novelty above ``trust``.

    Let z be a property divided by its standard deviation in the labels. A target value z* contributes a pseudo-Huber
    term 3 |z - z*|, and a maximized property -z. The gradient is bounded, so a distant target cannot outweigh the
    novelty penalty.
    """

    def __init__(
        self, sites: DesignSites, counter: SoftCounter, surrogate: Surrogate, targets: PropertyTargets, trust: float
    ) -> None:
        self.sites, self.counter, self.surrogate, self.targets, self.trust = sites, counter, surrogate, targets, trust
        self.columns = [surrogate.properties.index(find_property(name, surrogate.properties)) for name in targets.names]
        self._label_std = surrogate.spread[self.columns]
        self._fractions = torch.from_numpy(sites.species_counts / sites.species_counts.sum())

    @property
    def tol(self) -> np.ndarray:
        """The tolerance of each property."""
        return self.targets.get_tolerances(self._label_std)

    def _compute_outputs(self, occupancy: torch.Tensor, counter: SoftCounter) -> torch.Tensor:
        """Return the properties and the novelty, shape (B, P + 1), at the exact rather than the soft composition."""
        return self._predict(self.surrogate.descriptor(occupancy, counter).to("cpu", torch.float64))

    def _predict(self, features: torch.Tensor) -> torch.Tensor:
        features = torch.cat([self._fractions.expand(len(features), -1), features[:, len(self._fractions) :]], dim=1)
        return torch.cat([self.surrogate(features)[:, self.columns], self.surrogate.novelty(features)[:, None]], dim=1)

    def _evaluate_cost(self, outputs: torch.Tensor) -> torch.Tensor:
        scale, sense = np.where(self._label_std > 0, self._label_std, 1.0), torch.from_numpy(self.targets.sense)
        center = np.where(self.targets.sense, self.surrogate.values[:, self.columns].mean(axis=0), self.targets.target)
        z = (outputs[:, :-1] - torch.from_numpy(center)) / torch.from_numpy(scale)
        smoothing = torch.from_numpy(np.clip(self.tol / scale, 1e-4, 1) / 2)
        terms = _TARGET_WEIGHT * (sense == 0) * (torch.hypot(z, smoothing) - smoothing) - sense * z
        return terms.sum(1) + _NOVELTY_WEIGHT * (outputs[:, -1] / self.trust - 1).clamp_min(0) ** 2

    def __call__(self, configuration: Configuration) -> torch.Tensor:
        return self._evaluate_cost(self._compute_outputs(configuration.occupancy, configuration.counter)).to(
            configuration.occupancy
        )

    def _encode_one_hot(self, types: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(np.eye(len(self.sites.species))[types])

    def predict_values(self, types: np.ndarray) -> np.ndarray:
        """Return the predicted properties (B, P) of ``types`` (B, N)."""
        return self._compute_outputs(self._encode_one_hot(types), self.counter)[:, :-1].numpy()

    def compute_cost(self, types: np.ndarray) -> np.ndarray:
        """Return the loss (B,) of ``types`` (B, N)."""
        return self._evaluate_cost(self._compute_outputs(self._encode_one_hot(types), self.counter)).numpy()

    def _is_converged(self, values: np.ndarray) -> np.ndarray:
        """Return whether ``values`` (..., P) meet all targets and no property is maximized or minimized."""
        return (self.targets.get_scaled_error(values, self.tol) <= _TOLERANCE_FRACTION) & ~self.targets.sense.any()

    def iter_descent(self, settings: GradientSettings, rng: np.random.Generator, batch: int) -> Iterator[np.ndarray]:
        """Run gradient descent from random logits, yielding the best types so far, shape (``batch``, N)."""
        optimizer = LogitOptimizer(self.sites, [self], settings, rng, batch=batch)
        optimizer.counter = self.counter.to(settings.device)  # Reuses the cached triplet list.
        done = False
        while not done:
            optimizer.step()
            done = bool(optimizer.finished.all())
            if settings.straight_through and not self.targets.sense.any():
                done |= bool(optimizer.best_loss.max() < _DESCENT_STOP_LOSS)
            yield optimizer.best_types

    def anneal(self, types: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the best of ``types`` and the structures from annealing with the loss gradient as bond energies.

        Gradient descent freezes in defects well below the maximum order of the lattice, whereas slow cooling does not.
        """
        sites, descriptor = self.sites, self.surrogate.descriptor
        with torch.enable_grad():
            features = descriptor(self._encode_one_hot(types[None]), self.counter).requires_grad_()
            values = self._predict(features)[:, :-1]
            (gradient,) = torch.autograd.grad(
                self._evaluate_cost(torch.nn.functional.pad(values, (0, 1))).sum(), features
            )
        bond_energies, (i, j) = np.zeros(sites.get_alpha_resolution().shape), np.triu_indices(len(sites.species), 1)
        for shell, shell_energies in enumerate(bond_energies, 1):
            shell_energies[i, j] = shell_energies[j, i] = -gradient[0, descriptor.groups[f"alpha{shell}"]].numpy()
        bond_energies *= sites.get_alpha_resolution()
        energy_scale = np.sqrt(np.tensordot(sites.shells.coordination, bond_energies**2, 1).max())
        if (
            energy_scale == 0
            or self.targets.get_scaled_error(values[0].detach().numpy(), self.tol) <= 1
            and not self.targets.sense.any()
        ):
            return types
        sampler, candidates = sites.build_sampler(sites.draw_random_types(rng), rng), [types]
        for strength in _INTERACTION_STRENGTHS:
            sampler.sample(strength / energy_scale * bond_energies, max(_MIN_TRIALS_PER_STAGE, 5 * len(sites.movable)))
            candidates.append(sampler.types.copy())
        features = torch.from_numpy(descriptor.of_types(np.array(candidates), self.counter))
        return candidates[int(self._evaluate_cost(self._predict(features)).argmin())]

    def iter_swap_moves(
        self,
        types: np.ndarray,
        rng: np.random.Generator,
        *,
        verified_values: np.ndarray | None = None,
        excluded: Container[bytes] = (),
    ) -> Iterator[np.ndarray]:
        """Yield the types after each multi-swap move that lowers the loss, skipping structures in ``excluded``.

        Swaps are screened to first order, and the best are evaluated exactly. If the ``verified_values`` of ``types``
        are given, the surrogate predicts only the change, so that most of its error cancels.
        """
        correction, best_cost = None, np.inf
        for _ in range(_MAX_MOVES if len(self.sites.movable) else 0):
            with torch.enable_grad():
                # One copy per output gives the Jacobian in a single backward pass.
                copies = self._encode_one_hot(np.tile(types, (len(self.columns) + 1, 1))).requires_grad_()
                outputs = self._compute_outputs(copies, self.counter).diagonal()
                gradients = torch.autograd.grad(outputs.sum(), copies)[0].permute(1, 2, 0)
            outputs = outputs.detach()
            if correction is None:
                correction = torch.zeros_like(outputs)
                if verified_values is not None:
                    correction[:-1] = torch.from_numpy(verified_values) - outputs[:-1]
                best_cost = (
                    np.inf if types.tobytes() in excluded else self._evaluate_cost((outputs + correction)[None]).item()
                )
            if best_cost < np.inf and self._is_converged((outputs + correction)[:-1].numpy()):
                return
            candidates = self._select_candidates(types, outputs + correction, gradients.numpy(), rng, excluded)
            if not len(candidates):
                return
            costs = self._evaluate_cost(
                self._compute_outputs(self._encode_one_hot(candidates), self.counter) + correction
            ).numpy()
            if costs.min() >= best_cost:
                return
            types, best_cost = candidates[costs.argmin()], costs.min()
            yield types

    def _select_candidates(
        self,
        types: np.ndarray,
        outputs: torch.Tensor,
        gradients: np.ndarray,
        rng: np.random.Generator,
        excluded: Container[bytes],
    ) -> np.ndarray:
        """Return the best candidates one move away, ranked by ``outputs`` and their ``gradients`` (N, K, P + 1)."""
        movable = self.sites.movable
        species_counts = np.bincount(types[movable])[types[movable]]
        probabilities = (1 / species_counts) / (1 / species_counts).sum()  # Every species is drawn equally often.
        site_pairs = rng.choice(movable, (2, _SCREENED_SWAPS), p=probabilities)
        i, j = np.divmod(np.unique(site_pairs.min(axis=0) * len(types) + site_pairs.max(axis=0)), len(types))
        i, j = i[types[i] != types[j]], j[types[i] != types[j]]
        change = gradients[i, types[j]] - gradients[i, types[i]] + gradients[j, types[i]] - gradients[j, types[j]]
        order = self._evaluate_cost(outputs + torch.from_numpy(change)).numpy().argsort(kind="stable")
        # Far from the target, one move combines many swaps. Each site takes part only in its best swap.
        first_occurrences = np.unique(np.stack([i[order], j[order]], axis=1), return_index=True)[1]
        disjoint_swaps = order[np.bincount(first_occurrences // 2, minlength=len(order)) == 2][: len(movable) // 16 + 1]
        costs = self._evaluate_cost(outputs + torch.from_numpy(change[disjoint_swaps].cumsum(axis=0))).numpy()
        best_count = int(costs.argmin()) + 1 if len(costs) else 0
        candidates = []
        for swap_indices in chain(
            (disjoint_swaps[:count] for count in (best_count, best_count // 3) if count > 1), order
        ):
            candidate = types.copy()
            candidate[i[swap_indices]], candidate[j[swap_indices]] = types[j[swap_indices]], types[i[swap_indices]]
            if candidate.tobytes() not in excluded:
                candidates.append(candidate)
            if len(candidates) == _EVALUATED_CANDIDATES:
                break
        return np.array(candidates)
