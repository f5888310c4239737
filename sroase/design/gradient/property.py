"""The designer for target properties, by gradient descent through a surrogate model."""

from collections.abc import Iterator, Mapping
from typing import Unpack

import numpy as np

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.run import StepStatus
from sroase.core.types import StructureLike
from sroase.core.validation import validate_positive
from sroase.design.designer import Designer, DesignOptions
from sroase.design.gradient.descent import GradientSettings, as_settings
from sroase.design.gradient.property_loss import PropertyLoss
from sroase.order.soft import SoftCounter
from sroase.order.target import parse_alloy
from sroase.structure.composition import CompositionLike
from sroase.surrogate.model import Prediction, Surrogate
from sroase.surrogate.targets import PropertyTargets

Tolerance = float | Mapping[str, float] | None

PROPERTY_DESCENT_STEPS = 60


@insert_shared_arguments
class PropertyDesigner(Designer):
    """Designer that changes a structure in place until a surrogate predicts the target properties.

    Gradient descent on the site logits is followed by swaps. ``prediction`` refers to the structure in ``atoms``, and
    is not verified with a calculator; use `ClosedLoop` for that.

    Args:
        {atoms}
        {composition}
        targets: Target value of each property, such as ``{"C11": 252.0}``. One value may be ``"max"`` or ``"min"``.
        surrogate: A `Surrogate` for this alloy and lattice, fitted on cells of any size.
        trust: Upper limit on the `Surrogate.novelty` of the design. Default: 1.
        polish: Whether to refine the result with swaps. Default: true.
        settings: A `GradientSettings`. Default: 60 steps, or 300 without ``polish``.
        {seed}
        {pinned}
        {logfile}
        {trajectory}
        {shell_options}

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("fcc", 2, "CuNi", a=3.55)
        >>> alpha = lambda cell: {"alpha": sro.warren_cowley(cell)["Cu-Ni"][0]}
        >>> surrogate = sro.Surrogate.fit(sro.training_set(atoms, "CuNi", alpha, count=12, executor=1, seed=1), "alpha")
        >>> sro.PropertyDesigner(atoms, "CuNi", {"alpha": -0.1}, surrogate, seed=1).run(tol=0.05)
        True
    """

    def __init__(
        self,
        atoms: StructureLike,
        composition: CompositionLike,
        targets: Mapping[str, float | str],
        surrogate: Surrogate,
        *,
        trust: float = 1.0,
        polish: bool = True,
        settings: GradientSettings | None = None,
        **options: Unpack[DesignOptions],
    ) -> None:
        if not isinstance(surrogate, Surrogate):
            raise InputError(f"Expected a Surrogate, not {type(surrogate).__name__}. Create one with Surrogate.fit.")
        self._targets = PropertyTargets(targets)
        fractions, descriptor = parse_alloy(composition), surrogate.descriptor
        if tuple(fractions) != descriptor.species:
            raise InputError(
                f"The surrogate is for {', '.join(descriptor.species)}, but `composition` has "
                f"{', '.join(fractions)}. Fit a surrogate to labels of this alloy."
            )
        super().__init__(atoms, fractions, descriptor.shells, **surrogate.with_options(options))
        surrogate.check_lattice(self.shells.coordination)
        surrogate.check_composition(self._sites.species_counts / self._sites.species_counts.sum())
        self.surrogate, self.polish = surrogate, polish
        self.settings = as_settings(settings, steps=PROPERTY_DESCENT_STEPS if polish else 300)
        self._loss = PropertyLoss(
            self._sites, SoftCounter(self.shells), surrogate, self._targets, validate_positive("trust", trust)
        )
        self._types, self._stage, self._finished = self._sites.draw_random_types(self._rng), "start", False
        self._values = self._loss.predict_values(self._types[None])[0]

    def _iter_steps(self) -> Iterator[None]:
        self._stage, best_cost = "gradient", self._loss.compute_cost(self._types[None])[0]
        for (types,) in self._loss.iter_descent(self.settings, self._rng, 1):
            if not np.array_equal(types, self._types) and (cost := self._loss.compute_cost(types[None])[0]) < best_cost:
                best_cost = cost
                self._set_best_types(types)
            yield
        self._stage = "polish"
        if self.polish:
            self._set_best_types(self._loss.anneal(self._types, self._rng))
            yield
            for types in self._loss.iter_swap_moves(self._types, self._rng):
                self._set_best_types(types)
                yield
        self._finished = True
        yield

    def _set_best_types(self, types: np.ndarray) -> None:
        self._types, self._values = types.copy(), self._loss.predict_values(types[None])[0]

    def _get_best_types(self) -> np.ndarray:
        return self._types

    def _get_max_error(self) -> float:
        """Return the largest error in units of the tolerance."""
        return float(self._targets.get_scaled_error(self._values, self._loss.tol))

    def _get_status(self) -> StepStatus:
        return {"stage": self._stage, **dict(zip(self._targets.names, self._values.tolist(), strict=True))}

    def _get_design_record(self) -> dict[str, object]:
        predicted = dict(zip(self._targets.names, self._values.tolist(), strict=True))
        return {"target": self._targets.as_dict(), "predicted": predicted, "converged": self.converged()}

    @property
    def prediction(self) -> Prediction:
        """The surrogate prediction for the best structure so far, with its uncertainty."""
        return self.surrogate.prediction(self.surrogate.descriptor.of_types(self._types[None], self._loss.counter)[0])

    def converged(self) -> bool:
        """Return whether all predictions are within tolerance and any maximization or minimization has finished."""
        return self._get_max_error() <= 1 and (self._finished or not self._targets.sense.any())

    def irun(self, tol: Tolerance = None, steps: int | None = None) -> Iterator[bool]:
        """Run as a generator that yields, after each step, whether the design has converged."""
        self._targets.set_tolerance(tol)
        return super().irun(1.0, steps)

    def run(self, tol: Tolerance = None, steps: int | None = None) -> bool:
        """Run the design, and return whether the prediction is within ``tol`` of the targets.

        ``tol`` is a number or a dict by property name, in the unit of the property. The default is 0.5 GPa, 1 meV/atom,
        or for other properties one tenth of the standard deviation of the labels.
        """
        self._targets.set_tolerance(tol)
        return super().run(1.0, steps)
