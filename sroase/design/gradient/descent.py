"""Gradient descent on the softmax logits of a batch of structures."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from sroase.core.errors import InputError
from sroase.core.validation import validate_integer, validate_positive
from sroase.design.gradient.losses import Configuration, Loss, build_composition_loss, build_entropy_loss
from sroase.design.gradient.projection import project_onto_counts
from sroase.design.sites import DesignSites
from sroase.order.soft import SoftCounter

_MAX_LOGIT = 10.0  # Keeps the exponential and its gradient finite.
_MAX_LEARNING_RATE = 2.0
_RATE_DECREASE, _RATE_INCREASE = 0.6, 1.2  # Learning rate factors after the loss rises and after it falls.
_MAX_STALLED_STEPS = 25
_MIN_RELATIVE_PROGRESS = 1e-3  # A step that lowers the loss by less than this fraction counts as stalled.
# Both are indexed by `GradientSettings.straight_through`.
_INITIAL_LOGIT_STD = {True: 0.5, False: 0.1}
_ADAM_PARAMETERS = {True: (0.3, 0.99, 1e-20), False: (0.9, 0.999, 1e-8)}  # beta1, beta2, epsilon
_NOISE_FIRST_STEP = 30
_NOISE_END_FRACTION = 0.9  # Fraction of the step limit after which no noise is added.
_CONSTANT_NOISE, _DECAYING_NOISE = 0.15, 0.45  # Contributions to the standard deviation of the logit noise.
_NOISE_EXIT_RATIO = 2e-3  # Noise stops once the loss is below this fraction of its value when the noise started.
_PROJECTION_INTERVAL = 100  # Steps between projections if `straight_through` is false.


@dataclass(frozen=True, kw_only=True)
class GradientSettings:
    """Optimizer settings of the gradient designers. `paper` returns the published settings.

    Args:
        steps: Maximum number of Adam steps. Default: 1000.
        learning_rate: Initial learning rate. Default: 0.1.
        composition_weight: Weight of the squared error in the soft composition. Default: 0.
        entropy_weight: Weight of the entropy penalty, which drives the occupancies to 0 or 1. Default: 0.
        straight_through: Use the straight-through estimator: losses take their value from the projected structure and
            their gradient from the soft one. The learning rate then adapts to the projected loss. Default: true.
        device: The torch device. Default: ``"cpu"``.

    Example:
        >>> import sroase as sro
        >>> sro.GradientSettings.paper().steps
        1500
    """

    steps: int = 1000
    learning_rate: float = 0.1
    composition_weight: float = 0.0
    entropy_weight: float = 0.0
    straight_through: bool = True
    device: str = "cpu"

    def __post_init__(self) -> None:
        validate_integer("steps", self.steps)
        validate_positive("learning_rate", self.learning_rate)
        validate_positive("composition_weight", self.composition_weight, allow_zero=True)
        validate_positive("entropy_weight", self.entropy_weight, allow_zero=True)
        try:
            torch.zeros(1, device=self.device)
        except (RuntimeError, AssertionError, TypeError, ImportError) as error:
            raise InputError(
                f"The torch device {self.device!r} is unavailable. Set `device` to 'cpu' or another available device."
            ) from error

    @classmethod
    def paper(cls) -> "GradientSettings":
        """Return the published settings: 1500 Adam steps on the soft loss, followed by one projection."""
        return cls(steps=1500, learning_rate=0.01, composition_weight=5.0, entropy_weight=0.01, straight_through=False)


def as_settings(settings: GradientSettings | None, steps: int = GradientSettings.steps) -> GradientSettings:
    """Validate ``settings``, or return the defaults with the given ``steps`` if it is None."""
    if not isinstance(settings, GradientSettings | None):
        raise InputError(f"settings must be a GradientSettings, not {type(settings).__name__}.")
    return settings or GradientSettings(steps=steps)


def sum_losses(losses: Sequence[Loss], configuration: Configuration) -> torch.Tensor:
    """Return the sum of the loss terms, shape (B,)."""
    total = configuration.occupancy.new_zeros(len(configuration.occupancy))
    for loss in losses:
        value, name = loss(configuration), getattr(loss, "__name__", type(loss).__name__)
        if not isinstance(value, torch.Tensor) or value.numel() != len(total):
            raise InputError(f"The loss term {name} must return a torch tensor with one value for each structure.")
        if not value.isfinite().all():
            raise InputError(
                f"The loss term {name} returned NaN or infinity. It must be finite at occupancies of exactly 0 and 1."
            )
        total = total + value.reshape(-1)
    return total


class LogitOptimizer:
    """Adam optimizer for logits (B, N, K). ``best_types`` (B, N) holds the projections with the lowest loss so far.

    Adam is implemented here because ``torch.optim`` has no per-structure learning rate. A structure that stalls at the
    maximum learning rate is in a local minimum. With ``inject_noise``, decaying noise is then added to its logits.
    """

    def __init__(
        self,
        sites: DesignSites,
        losses: Sequence[Loss],
        settings: GradientSettings,
        rng: np.random.Generator,
        *,
        batch: int = 1,
        inject_noise: bool = False,
    ) -> None:
        self.sites, self.settings, self.losses, self._rng = sites, settings, list(losses), rng
        self.counter = SoftCounter(sites.shells, groups=sites.kinds.groups).to(settings.device)
        self._regularizers = []
        if settings.composition_weight:
            self._regularizers.append(
                build_composition_loss(sites.species_counts / sites.species_counts.sum(), settings.composition_weight)
            )
        if settings.entropy_weight:
            self._regularizers.append(build_entropy_loss(settings.entropy_weight))
        shape = (batch, len(sites.indices), len(sites.species))
        initial_logits = (
            rng.standard_normal(shape, dtype=np.float32) * _INITIAL_LOGIT_STD[bool(settings.straight_through)]
        )
        movable_mask = np.zeros((shape[1], 1), dtype=np.float32)
        movable_mask[sites.movable] = 1
        pinned_logits = _MAX_LOGIT * (2 * np.eye(shape[2], dtype=np.float32)[sites.pinned_types] - 1)
        self.logits = torch.from_numpy(movable_mask * initial_logits + (1 - movable_mask) * pinned_logits).to(
            settings.device
        )
        self._movable_mask = torch.from_numpy(movable_mask).to(settings.device)
        self._allowed_mask = torch.from_numpy(sites.get_allowed_mask().astype(np.float32)).to(settings.device)
        self._first_moment, self._second_moment = torch.zeros_like(self.logits), torch.zeros_like(self.logits)
        self._dual_variables = np.zeros((batch, shape[2]))
        self._previous_loss = np.full(batch, np.inf)
        self.learning_rates = np.full(batch, settings.learning_rate)
        self.step_count, self.loss, self.best_loss = 0, np.full(batch, np.inf), np.full(batch, np.inf)
        self.best_logits, self.best_types = self.logits.clone(), self.project_logits(self.logits)
        self._stalled_steps = np.zeros(batch, dtype=int)
        self._can_start_noise = np.full(batch, inject_noise)
        self._loss_at_noise_start = np.full(batch, np.nan)  # NaN while no noise is added.

    @property
    def finished(self) -> np.ndarray:
        """Whether each structure has stalled or reached the step limit."""
        stalled = (
            (self._stalled_steps > _MAX_STALLED_STEPS)
            & np.isnan(self._loss_at_noise_start)
            & self.settings.straight_through
        )
        return stalled | (self.step_count >= self.settings.steps)

    def project_logits(self, logits: torch.Tensor) -> np.ndarray:
        """Return the most probable types with the exact species counts, shape (B, N)."""
        types = np.tile(self.sites.pinned_types, (len(logits), 1))
        for structure_types, scores, duals in zip(
            types, logits.detach().cpu().numpy(), self._dual_variables, strict=True
        ):
            for movable, kinds in zip(self.sites.movable_groups, self.sites.kinds.list_members(), strict=True):
                sublattice_scores = scores if scores.shape == (len(movable), len(kinds)) else scores[movable][:, kinds]
                sublattice_duals = duals[kinds]
                structure_types[movable] = kinds[
                    project_onto_counts(
                        np.ascontiguousarray(sublattice_scores), self.sites.movable_counts[kinds], sublattice_duals
                    )
                ]
                duals[kinds] = sublattice_duals
        return types

    def encode_one_hot(self, types: np.ndarray) -> torch.Tensor:
        """Return the one-hot occupancy of discrete ``types``."""
        occupancy = np.eye(len(self.sites.species), dtype=np.float32).take(types, axis=0)
        return torch.from_numpy(occupancy).to(self.logits.device)

    def get_soft_alpha(self) -> np.ndarray:
        """Return alpha of the soft occupancy at the step with the lowest loss."""
        return self.counter((self.best_logits + self._allowed_mask.log()).softmax(-1)).cpu().numpy().astype(float)

    def step(self) -> None:
        """Evaluate the loss, record the best structures, and update the logits."""
        with torch.enable_grad():
            logits = self.logits.requires_grad_()
            weights = logits.exp() * self._allowed_mask  # torch's softmax is slow on an axis this short.
            occupancy = soft = weights / (weights @ weights.new_ones(weights.shape[-1], 1))
            types = None
            if self.settings.straight_through:
                types = self.project_logits(logits)
                occupancy = self.encode_one_hot(types) + (soft - soft.detach())
            configuration = Configuration(self.sites.species, self.counter, occupancy, soft)
            unregularized = sum_losses(self.losses, configuration)
            total = unregularized + sum_losses(self._regularizers, configuration)
            (gradient,) = torch.autograd.grad(total.sum(), logits)
        if not gradient.sum().isfinite():
            raise InputError("A loss term has a non-finite gradient at occupancies of 0 or 1. Clamp its input.")
        self.logits = logits.detach()
        self.loss = (total if types is None else unregularized).detach().cpu().numpy().astype(float)
        self._update_best(types)
        self._apply_adam_update(gradient * self._movable_mask)
        if types is not None:
            self._adjust_rate_and_noise()
        elif self.step_count % _PROJECTION_INTERVAL == 0 or self.finished.all():
            self.best_types = self.project_logits(self.best_logits)

    def _update_best(self, types: np.ndarray | None) -> None:
        improved = self.loss < self.best_loss
        has_progressed = self.loss + _MIN_RELATIVE_PROGRESS * np.abs(self.loss) < self.best_loss
        self._stalled_steps = np.where(has_progressed, 0, self._stalled_steps + 1)
        for index in np.flatnonzero(improved):
            self.best_loss[index], self.best_logits[index] = self.loss[index], self.logits[index]
            if types is not None:
                self.best_types[index] = types[index]

    def _adjust_rate_and_noise(self) -> None:
        factors = np.where(self.loss > self._previous_loss, _RATE_DECREASE, _RATE_INCREASE)
        self.learning_rates = np.minimum(self.learning_rates * factors, _MAX_LEARNING_RATE)
        self._previous_loss = self.loss
        starts_noise = (
            self._can_start_noise & (self.learning_rates == _MAX_LEARNING_RATE) & (self.step_count >= _NOISE_FIRST_STEP)
        )
        self._loss_at_noise_start[starts_noise], self._can_start_noise[starts_noise] = self.loss[starts_noise], False
        remaining_fraction = 1 - self.step_count / (_NOISE_END_FRACTION * self.settings.steps)
        for index in np.flatnonzero(~np.isnan(self._loss_at_noise_start)):
            if remaining_fraction < 0 or 0 <= self.loss[index] < _NOISE_EXIT_RATIO * self._loss_at_noise_start[index]:
                self._loss_at_noise_start[index], self._stalled_steps[index] = np.nan, 0
                continue
            logits = self.logits[index]
            noise = torch.from_numpy(self._rng.standard_normal(logits.shape, dtype=np.float32)).to(logits)
            noise_std = _CONSTANT_NOISE + _DECAYING_NOISE * remaining_fraction
            perturbed = (logits - logits.mean(-1, keepdim=True)).clamp(-1, 1) + noise_std * noise
            logits += self._movable_mask * (perturbed - logits)
            self.learning_rates[index] = 1.0

    def _apply_adam_update(self, gradient: torch.Tensor) -> None:
        beta1, beta2, epsilon = _ADAM_PARAMETERS[bool(self.settings.straight_through)]
        self.step_count += 1
        self._first_moment.lerp_(gradient, 1 - beta1)
        self._second_moment.lerp_(gradient * gradient, 1 - beta2)
        denominator = (self._second_moment / (1 - beta2**self.step_count)).sqrt_().add_(epsilon)
        rate = torch.from_numpy(self.learning_rates / (1 - beta1**self.step_count)).to(gradient)[:, None, None]
        self.logits = (self.logits - rate * self._first_moment / denominator).clamp_(-_MAX_LOGIT, _MAX_LOGIT)
