"""The result of `predict`."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import numpy as np
from ase import Atoms

from sroase.calculators.records import Record
from sroase.core.errors import InputError
from sroase.core.provenance import propagate_record
from sroase.core.results import BaseResult
from sroase.core.table import Table, format_with_error
from sroase.core.validation import validate_integer
from sroase.core.version import __version__
from sroase.fitting.lattice_constant import LatticeConstant
from sroase.models.interactions import PairInteractions
from sroase.models.nimm import NIMMSolution
from sroase.order.alpha import WarrenCowley
from sroase.order.pairs import iter_pairs, to_pair_dict
from sroase.order.region_target import RegionTarget
from sroase.order.target import SROTarget
from sroase.sampling.averages import Averages, TemperatureScan
from sroase.structure.composition import format_composition
from sroase.workflows.predict.alloy import Alloy
from sroase.workflows.predict.error_propagation import DEFAULT_NEXT_CELL_COUNT, FitErrors, select_next_cells

FIXED_CELL_NOTE = "The cell was fixed at the given lattice constant, without thermal expansion."

_SIZE_BIAS_THRESHOLD = 0.01  # In alpha. A larger finite-size bias is reported in a note.


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """The ``sampled`` averages at one temperature, the last structure, and the errors due to the ``interactions``.

    With ``is_size_requested``, the finite-size bias is not counted as an error.
    """

    interactions: PairInteractions
    sampled: Averages
    atoms: Atoms
    errors: FitErrors
    is_size_requested: bool = False
    correction: np.ndarray | None = None  # The difference of MC/MD from an unreliable fit.

    @classmethod
    def from_samples(
        cls, interactions: PairInteractions, sampled: Averages, atoms: Atoms, shell_count: int, errors: FitErrors
    ) -> Self:
        """Create an instance from the first ``shell_count`` shells of ``sampled``."""
        order, retained = sampled.order, slice(shell_count)
        assert order.stderr is not None
        order = replace(
            order,
            alpha=order.alpha[retained],
            stderr=order.stderr[retained],
            shells=order.shells.select_shells(retained),
        )
        return cls(interactions, replace(sampled, order=order), atoms, errors)

    @property
    def statistical(self) -> np.ndarray:
        """The standard error from sampling and from the noise of the fit."""
        return np.hypot(np.asarray(self.sampled.order.stderr), np.nan_to_num(self.errors.noise))

    @property
    def systematic(self) -> np.ndarray:
        """The error that neither a longer run nor more cells of the same kind would reduce."""
        return np.hypot(np.nan_to_num(self.errors.model), 0 if self.is_size_requested else self.sampled.systematic)

    @property
    def averages(self) -> Averages:
        """``sampled``, with all errors and notes included."""
        order, notes = self.sampled.order, list(self.errors.notes)
        label, i, j = max(iter_pairs(order.species, like=False), key=lambda pair: self.sampled.systematic[0][pair[1:]])
        if (bias := self.sampled.size_bias) is not None and abs(bias[i, j]) > _SIZE_BIAS_THRESHOLD:
            coverage = (
                "The error bars are those of this cell" if self.is_size_requested else "The error bars include this"
            )
            notes.append(
                f"At {self.sampled.temperature_K:g} K, alpha of {label} on {len(order.shells.sites)} sites is about "
                f"{abs(bias[i, j]):.3f} {'above' if bias[i, j] > 0 else 'below'} that of a very large cell. "
                f"{coverage}. Increase `size` to reduce the bias."
            )
        if self.correction is not None:
            order = replace(order, alpha=order.alpha + self.correction)
            max_correction = np.abs(self.correction[0][np.triu_indices(len(order.species), 1)]).max()
            notes.append(
                "The fit was validated by MC/MD on a small cell. Alpha is corrected by their difference, up to "
                f"{max_correction:.3f} in the first shell. The interactions do not include this correction."
            )
        stderr = np.hypot(self.statistical, self.systematic)
        return replace(self.sampled, order=replace(order, stderr=stderr, notes=(*order.notes, *notes)), size_bias=None)


@dataclass(frozen=True, eq=False, repr=False)
class Prediction(BaseResult):
    """The equilibrium ``order`` at ``temperature_K``, with error bars, and the ``nimm`` approximation.

    ``atoms`` is the last configuration at that temperature. ``monte_carlo`` has the diagnostics of the run, which is
    the anneal for that ``model``. In a cell with defects, its ``regions`` separate segregation from order.

    The error of ``order`` has a ``statistical`` and a ``systematic`` part, both (S, K, K). ``fit_stderr`` is the
    contribution of the interactions to both, or NaN if their errors are unknown. ``check`` is the result of MC/MD on
    the potential, if it ran. ``constant`` (``a``, ``c``, ``a_error``) is None if no lattice constant was needed.
    ``scan`` has all temperatures, in descending order. ``record`` is the catalogue's nearest comparison of the
    potential with published alpha, or None.
    """

    composition: dict[str, float]
    temperature_K: float
    lattice: str | None
    constant: LatticeConstant | None
    model: str | None
    interactions: PairInteractions
    nimm: NIMMSolution
    order: WarrenCowley
    monte_carlo: Averages
    statistical: np.ndarray
    systematic: np.ndarray
    fit_stderr: np.ndarray
    scan: TemperatureScan
    atoms: Atoms
    seed: int
    check: Averages | None
    _alloy: Alloy = field(repr=False)
    record: Record | None = None

    @property
    @propagate_record
    def target(self) -> SROTarget | RegionTarget:
        """The predicted alpha and lattice constant as a design target. A cell with defects gives a target by region."""
        if self.monte_carlo.regions is not None:
            return self.monte_carlo.get_target()
        alpha = to_pair_dict(self.order.species, self.order.alpha, like=False)
        # The sampled composition is rounded, so its alpha may slightly exceed the bounds of the exact one.
        target = SROTarget(self.composition, alpha, check=False)
        target.coordination = self.order.shells.coordination.tolist() if self.order.shells.uniform else None
        if self.constant is not None:
            lengths = {"a": self.constant.a, "c": self.constant.c}
            target.lattice = {"name": self.lattice} | {name: value for name, value in lengths.items() if value}
        return target

    @propagate_record
    def next_cells(self, count: int = DEFAULT_NEXT_CELL_COUNT) -> list[Atoms]:
        """Return ``count`` small cells whose energies best discriminate between the models of comparable evidence."""
        if self.interactions.uncertainty is None:
            raise InputError("next_cells requires interactions with a model committee. Fit them with fit_energies.")
        return select_next_cells(
            self._alloy, self.interactions, self.temperature_K, validate_integer("count", count, 1, 1000)
        )

    def heading(self) -> str:
        """Return a one-line description of the alloy and its lattice."""
        if self.constant is None:
            return f"{format_composition(self.composition)}, {self.lattice or 'on the given structure'}"
        constant = self.constant
        lengths = [
            f"{name} = {format_with_error(value, np.maximum(error, 1e-4))} A"
            for name, value, error in (("a", constant.a, constant.a_error), ("c", constant.c, constant.c_error))
            if value is not None
        ]
        return ", ".join([format_composition(self.composition), str(self.lattice), *lengths])

    def as_dict(self) -> dict[str, Any]:
        """Return the result as JSON-compatible types. ``alpha`` and ``stderr`` are those of ``order``."""
        sampled, species = self.monte_carlo.as_dict(), self.order.species
        return {
            "composition": self.composition,
            "temperature_K": self.temperature_K,
            "lattice": self.lattice,
            **({"a": None} if self.constant is None else vars(self.constant)),
            **{name: self.order.as_dict()[name] for name in ("alpha", "stderr")},
            **{
                name: to_pair_dict(species, getattr(self, name)) for name in ("statistical", "systematic", "fit_stderr")
            },
            "model": self.interactions.provenance.get("model"),
            "check": self.check and self.check.as_dict(),
            "record": self.record and asdict(self.record),
            "interactions": self.interactions.as_dict(),
            "nimm": self.nimm.as_dict(),
            "monte_carlo": sampled,
            "scan": [point.as_dict() for point in self.scan],
            "seed": self.seed,
            "version": __version__,
            "warnings": list(self.warnings),
        }

    def table(self) -> Table:
        is_annealed, summary = self.model == "anneal", self.monte_carlo.summary()
        columns = {"anneal" if is_annealed else "Monte Carlo": self.order}
        if self.check:
            columns["MC/MD"] = self.check.order
        rows = [
            [
                label,
                shell + 1,
                *(format_with_error(order[label][shell], order.error(label)[shell]) for order in columns.values()),
                float(self.statistical[shell, i, j]),
                float(self.systematic[shell, i, j]),
                float(self.nimm[label][shell]),
            ]
            for label, i, j in iter_pairs(self.order.species, like=False)
            for shell in range(len(self.order.alpha))
        ]
        title = (
            f"Warren-Cowley alpha of {format_composition(self.composition)} at {self.temperature_K:g} K (seed "
            f"{self.seed})"
        )
        if self.monte_carlo.regions is not None:
            title = f"{self.monte_carlo.regions}\n\n{title}, over the full cell, including segregation"
        error_sources = "sampling and finite size" if is_annealed else "sampling, the fit and model selection"
        error_sources = "sampling alone, as V has no errors" if np.isnan(self.fit_stderr).all() else error_sources
        notes = [f"+/- is one standard error. It covers {error_sources}, but not the error of the input energies."]
        notes.append(summary.replace("Monte Carlo", "MC/MD on the potential") if is_annealed else summary)
        notes += dict.fromkeys([*self.nimm.notes, *self.order.notes])
        if self.check is not None:
            notes += [self.check.summary().replace("Monte Carlo", "MC/MD"), *self.check.order.notes]
        notes += [str(self.record)] if self.record else []
        return Table(["pair", "shell", *columns, "statistical", "systematic", "NIMM"], rows, title, notes)
