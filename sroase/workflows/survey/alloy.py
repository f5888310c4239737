"""One alloy of a survey with one calculator: its interactions, equilibrium order and supercells."""

import hashlib
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import product
from typing import Any, TypedDict, cast

from ase import Atoms

from sroase.core.progress import Progress
from sroase.core.types import Calculator
from sroase.core.warning import capture_warnings
from sroase.design.swaps.armc import ARMCDesigner
from sroase.execution.database import LabelStore
from sroase.execution.label import Label
from sroase.fitting.lattice_constant import find_lattice_constant
from sroase.lattice.build import build_lattice
from sroase.models.interactions import PairInteractions
from sroase.order.pairs import iter_pairs
from sroase.order.target import SROTarget
from sroase.workflows.predict.alloy import Alloy as PredictedAlloy
from sroase.workflows.predict.result import Prediction
from sroase.workflows.predict.run import predict

_FINITE_TEMPERATURE_MODELS = ("anneal", "thermal")
_DISORDERED_TEMPERATURE_K = (
    1e5  # Fits at 0 K do not depend on the sampling temperature, and at this one there is no order to equilibrate.
)


class PredictOptions(TypedDict):
    """The options of `predict` that control convergence, execution and storage."""

    precision: float | None
    budget: int | None
    database: LabelStore
    executor: Executor
    progress: Progress


@dataclass(frozen=True)
class SurveyAlloy:
    """The parameters of an interaction fit. Calling it on a unit cell runs the 0 K part, which `label` stores."""

    composition: dict[str, float]
    lattice: str
    shells: int
    model: str
    seed: int

    cache_key = "sroase.workflows.survey.alloy.Alloy"

    def identity(self) -> dict[str, Any]:
        """Return the contents of the cache key. The finite-temperature models all store only the lattice constant."""
        model = "thermal" if self.model in _FINITE_TEMPERATURE_MODELS else self.model
        alloy = {"composition": self.composition, "lattice": self.lattice, "shells": self.shells}
        return {**alloy, "model": model, "seed": self.seed}

    def build_unit_cell(self) -> Atoms:
        """Return one conventional unit cell."""
        return build_lattice(self.lattice, 1, self.composition)

    def __call__(self, unit_cell: Atoms) -> dict[str, Any]:
        size = PredictedAlloy(self.composition, unit_cell, {}, self.seed).fit_size
        constant = find_lattice_constant(self.lattice, size, self.composition, unit_cell.calc, self.seed)
        values: dict[str, Any] = {"a": constant.a, "c": constant.c}
        if self.model in _FINITE_TEMPERATURE_MODELS:
            return values
        fit_options: dict[str, Any] = {
            "lattice": self.lattice,
            "model": self.model,
            "shells": self.shells,
            "seed": self.seed,
        }
        with capture_warnings(silent=True):  # The survey rows report these warnings.
            V = predict(
                self.composition,
                unit_cell.calc,
                temperature_K=_DISORDERED_TEMPERATURE_K,
                sweeps=1,
                **fit_options,
                **values,
            ).interactions
        for (pair, _, _), shell in product(iter_pairs(V.species, like=False), range(self.shells)):
            values |= {f"V {pair} {shell}": V[pair][shell], f"stderr {pair} {shell}": V.error(pair)[shell]}
        return values | {"r2": V.r2}


@dataclass(frozen=True)
class FittedAlloy:
    """A `SurveyAlloy` with its fit. Each cell has a separate seed, so an extended survey reuses the earlier cells."""

    alloy: SurveyAlloy
    fit: Label
    calc: Calculator
    predict_options: PredictOptions

    def _get_static_interactions(self) -> PairInteractions:
        pairs = [pair for pair, _, _ in iter_pairs(list(self.alloy.composition), like=False)]
        V, stderr = (
            {pair: [self.fit[f"{quantity} {pair} {shell}"] for shell in range(self.alloy.shells)] for pair in pairs}
            for quantity in ("V", "stderr")
        )
        return PairInteractions(V, stderr=stderr)

    @property
    def lattice_constants(self) -> dict[str, Any]:
        """The lattice constants ``a`` and ``c``."""
        return {"a": self.fit["a"], "c": self.fit.values.get("c")}

    def _derive_seed(self, *identifiers: object) -> int:
        return int.from_bytes(hashlib.sha256(repr((self.alloy.seed, *identifiers)).encode()).digest()[:4])

    def predict_equilibrium(self, temperature_K: float) -> Prediction:
        """Return the equilibrium order at ``temperature_K``, sampled on the default cell of `predict`."""
        alloy = self.alloy
        if alloy.model not in _FINITE_TEMPERATURE_MODELS:
            return self._run_monte_carlo(self._get_static_interactions(), temperature_K)
        # For the default of two shells, `predict` selects the range of V itself.
        options: dict[str, Any] = {"shells": None if alloy.shells == 2 else alloy.shells, **self.predict_options}
        options |= {"lattice": alloy.lattice, "model": alloy.model, "seed": alloy.seed}
        with capture_warnings(silent=True):
            return predict(alloy.composition, self.calc, temperature_K=temperature_K, **options)

    def _run_monte_carlo(
        self, V: PairInteractions, temperature_K: float, size: int | None = None, cell_index: int = 0
    ) -> Prediction:
        cell_options: dict[str, Any] = self.lattice_constants | {"lattice": self.alloy.lattice, "size": size}
        seed = self._derive_seed(temperature_K, size, cell_index)
        with capture_warnings(silent=True):
            return predict(
                self.alloy.composition, interactions=V, temperature_K=temperature_K, seed=seed, **cell_options
            )

    def _design_cell(self, target: SROTarget, size: int, seed: int) -> tuple[Atoms, float]:
        atoms = build_lattice(self.alloy.lattice, size, self.alloy.composition, **self.lattice_constants)
        designer = ARMCDesigner(atoms, target, seed=seed)
        designer.run()
        return atoms, designer.result.error

    def build_random_cell(self, size: int, cell_index: int) -> Atoms:
        """Return a quasirandom cell, whose properties vary less than those of a shuffled cell."""
        target = SROTarget.random(self.alloy.composition, self.alloy.shells)
        return self._design_cell(target, size, self._derive_seed("random", size, cell_index))[0]

    def build_ordered_cell(self, equilibrium: Prediction, size: int, cell_index: int) -> tuple[Atoms, float | None]:
        """Return a cell designed for the equilibrium order, and the largest error in its alpha.

        A small cell cannot reproduce the alpha of long-range order or phase separation in a large one. In those cases
        it is annealed by Monte Carlo at its own size instead, and the error is None.
        """
        temperature = equilibrium.temperature_K
        if equilibrium.monte_carlo.long_range is not None:
            return self._run_monte_carlo(equilibrium.interactions, temperature, size, cell_index).atoms, None
        seed = self._derive_seed("ordered", temperature, size, cell_index)
        return self._design_cell(cast(SROTarget, equilibrium.target), size, seed)
