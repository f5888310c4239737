"""The migration model: the rate of every vacancy jump, and the vacancy concentration."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from itertools import combinations
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, logsumexp

from sroase.core.errors import InputError
from sroase.core.files import PathLike, open_document, to_json_compatible, write_document
from sroase.core.provenance import propagate_record
from sroase.core.results import BaseResult
from sroase.core.table import Table
from sroase.core.text import read_text
from sroase.core.validation import validate_choice, validate_finite, validate_positive
from sroase.kinetics.geometry import LATTICE_CONSTANTS, get_jump_environments
from sroase.models.interactions import PairInteractions, as_interactions, from_document, to_document
from sroase.models.nimm import compute_kT
from sroase.structure.composition import VACANCY, parse_composition

FORMAT_VERSION = 1

_MAX_ENERGY = 10.0  # eV. A larger barrier or formation energy is in meV or kJ/mol.
_MAX_FREQUENCY_THZ = 1e7  # A larger value is in Hz.
_MAX_VACANCY_CONCENTRATION = 0.01  # Above it, vacancies are not independent.


def _validate_energy(name: str, value: object) -> float:
    if (energy := validate_positive(name, value)) > _MAX_ENERGY:
        raise InputError(f"{name} is {energy:g}, and the limit is {_MAX_ENERGY:g} eV. 1 eV is 96.5 kJ/mol.")
    return energy


def calculate_effective_rate(scatter: float, coordination: int) -> float:
    """The log of the effective-medium rate of a network whose log rates are normal, with mean 0 and ``scatter``."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(61)

    def calculate_residual(log_rate: float) -> float:
        fractions = expit(scatter * nodes - log_rate - math.log(coordination / 2 - 1))
        return fractions @ weights / weights.sum() - 2 / coordination

    return brentq(calculate_residual, -1, 1 + 2 * scatter)


@dataclass(frozen=True, eq=False)
class EnvironmentTerms:
    """The fitted terms of a model in eV, over its species in alphabetical order.

    ``vacancy_pairs`` (shells, K) adds to V of each species with the vacancy. ``site_energies`` (K, orbits, K) and
    ``pair_energies`` (K, orbits, K, K) add to the barrier of the first species, on the orbits of `JumpEnvironments`.
    The barriers of one species scatter by ``explained_scatter`` in the model, and by ``residual_scatter`` around it.
    """

    vacancy_pairs: np.ndarray
    site_energies: np.ndarray
    pair_energies: np.ndarray
    explained_scatter: float = 0.0
    residual_scatter: float = 0.0

    def validate_shapes(self, lattice: str, species_count: int) -> None:
        """Raise `InputError` unless the terms are finite, and belong to this lattice and number of species."""
        environments, K = get_jump_environments(lattice), species_count
        shapes = self.vacancy_pairs.shape[1:], self.site_energies.shape, self.pair_energies.shape
        expected = (K,), (K, len(environments.orbit_distances), K), (K, environments.pair_orbits.max() + 1, K, K)
        if shapes != expected or not all(np.isfinite(values).all() for values in vars(self).values()):
            raise InputError(f"The environment terms must be finite, with the shapes {expected}. Fit the model again.")


@dataclass(frozen=True, eq=False, repr=False)
class MigrationModel(BaseResult):
    """The rate nu exp(-(K + dE / 2) / kT) at which an atom jumps into a neighboring vacancy.

    dE is the energy change on the lattice model. K is equal in both directions, so the rates obey detailed balance.
    `fit_migration_model` fits a model to a potential, and `read` opens one that `write` saved.

    Args:
        interactions: `PairInteractions` or a dict of V in eV. The vacancy has no bonds, unless pairs such as ``"Cu-X"``
            are given. None is an ideal solution or a pure metal.
        barriers: K of each species in eV. On hcp it may be two values, in and out of the basal plane.
        attempt_frequency_THz: nu, as one number or a dict by species. Default: 10.
        vacancy_concentration: The fraction of vacant sites, at every temperature.
        vacancy_formation_energy: In eV, instead of ``vacancy_concentration``, for equilibrium vacancies. Several
            values are those of equally frequent sites.
        vacancy_formation_entropy_kB: The formation entropy, in units of Boltzmann's constant. Default: 0.
        window_energies: What each atom that the jumping atom passes between adds to K, in eV, as
            ``{jumping species: {window species: energy}}``. Default: none.
        barrier_uncertainty: Of the activation energy, in eV, for the range of each time. Default: 0.05.
        vacancy_uncertainty_factor: Of the vacancy concentration, for the same range. Default: 10.
        lattice: ``"fcc"``, ``"bcc"`` or ``"hcp"``. Other structures are then refused. Default: any of them.
        lattice_constants: ``a``, and ``c`` on hcp, in angstrom, for the cells that are built. Default: estimated.
        composition: The alloy that the model describes. Default: any.
        environment: The terms that a fit adds. Default: none.
        diagnostics: A dict that describes the fit. Default: empty.

    Example:
        >>> import sroase as sro
        >>> barriers = {"Ag": 0.70, "Au": 0.78}
        >>> model = sro.MigrationModel({"Ag-Au": 0.02}, barriers=barriers, vacancy_formation_energy=1.0)
        >>> f"{model.get_vacancy_concentration(700):.1e}"
        '6.3e-08'
    """

    interactions: Any
    _: KW_ONLY
    barriers: Mapping[str, Any]
    attempt_frequency_THz: Any = 10.0
    vacancy_concentration: float | None = None
    vacancy_formation_energy: float | Sequence[float] | None = None
    vacancy_formation_entropy_kB: float = 0.0
    window_energies: Mapping[str, Mapping[str, float]] = field(default_factory=dict)
    barrier_uncertainty: float = 0.05
    vacancy_uncertainty_factor: float = 10.0
    lattice: str | None = None
    lattice_constants: Mapping[str, float] = field(default_factory=dict)
    composition: Any = None
    environment: EnvironmentTerms | None = None
    diagnostics: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if not isinstance(self.barriers, Mapping) or not self.barriers or VACANCY in self.barriers:
            raise InputError(f"barriers must be a dict by element such as {{'Ni': 1.05}}, not {self.barriers!r}.")
        if tuple(parse_composition(dict.fromkeys(self.barriers, 1))) != self.species:
            raise InputError(f"The keys of barriers must be chemical symbols, not {list(self.barriers)}.")
        for symbol, values in self.barriers.items():
            if len([_validate_energy(f"barriers[{symbol!r}]", v) for v in np.ravel(values).tolist()]) not in (1, 2):
                raise InputError(f"barriers[{symbol!r}] must be one value, or two on hcp, not {values!r}.")
        interactions = self.interactions or dict.fromkeys(combinations(self.species, 2), 0.0)
        object.__setattr__(self, "interactions", as_interactions(interactions) if interactions else None)
        object.__setattr__(self, "composition", self.composition and parse_composition(self.composition))
        self._validate_rates()
        self._validate_vacancies()
        if self.lattice is not None or self.environment is not None:
            lattice = validate_choice("lattice", self.lattice, LATTICE_CONSTANTS)
            if self.environment is not None:
                self.environment.validate_shapes(lattice, len(self.species))
        for name, length in self.lattice_constants.items():
            validate_positive(f"lattice_constants[{validate_choice('lattice constant', name, ('a', 'c'))!r}]", length)

    def _validate_rates(self) -> None:
        frequencies = self.attempt_frequency_THz
        if isinstance(frequencies, Mapping) and set(frequencies) != set(self.species):
            raise InputError(f"attempt_frequency_THz must have the keys of barriers: {', '.join(self.species)}.")
        for frequency in frequencies.values() if isinstance(frequencies, Mapping) else [frequencies]:
            if validate_positive("attempt_frequency_THz", frequency) > _MAX_FREQUENCY_THZ:
                raise InputError(f"attempt_frequency_THz is {frequency:g}. Give it in THz: 1e13 Hz is 10.")
        rows = self.window_energies
        if not isinstance(rows, Mapping) or not all(isinstance(row, Mapping) for row in rows.values()):
            raise InputError(f"window_energies must be a dict such as {{'Ni': {{'Cr': 0.05}}}}, not {rows!r}.")
        for symbol, row in rows.items():
            for other, energy in row.items():
                for name in (symbol, other):
                    validate_choice("species in window_energies", name, self.species)
                validate_finite(f"window_energies[{symbol!r}][{other!r}]", energy)
        validate_positive("barrier_uncertainty", self.barrier_uncertainty, allow_zero=True)

    def _validate_vacancies(self) -> None:
        if (self.vacancy_concentration is None) == (self.vacancy_formation_energy is None):
            raise InputError("Give exactly one of vacancy_concentration and vacancy_formation_energy.")
        if self.vacancy_concentration is None:
            for energy in np.ravel(np.array(self.vacancy_formation_energy)).tolist() or [None]:
                _validate_energy("vacancy_formation_energy", energy)
        elif validate_positive("vacancy_concentration", self.vacancy_concentration) > _MAX_VACANCY_CONCENTRATION:
            raise InputError(
                f"vacancy_concentration is {self.vacancy_concentration:g}, and the limit for independent vacancies is "
                f"{_MAX_VACANCY_CONCENTRATION:g}. Give the fraction of vacant sites, such as 1e-9."
            )
        validate_finite("vacancy_formation_entropy_kB", self.vacancy_formation_entropy_kB)
        if validate_finite("vacancy_uncertainty_factor", self.vacancy_uncertainty_factor) < 1:
            raise InputError(f"vacancy_uncertainty_factor must be at least 1, not {self.vacancy_uncertainty_factor}.")

    @property
    def species(self) -> tuple[str, ...]:
        """The elements, in alphabetical order."""
        return tuple(sorted(self.barriers))

    @property
    def cross_validated_error(self) -> float | None:
        """The root-mean-square error in eV of barriers that were left out of the fit. None for a typed model."""
        return self.diagnostics.get("cross_validated_error")

    @property
    def shell_count(self) -> int:
        """The number of neighbor shells that the energy needs."""
        vacancy_shell_count = 1 if self.environment is None else len(self.environment.vacancy_pairs)
        return max(vacancy_shell_count, 1 if self.interactions is None else self.interactions.reach)

    def get_attempt_frequency(self, symbol: str) -> float:
        """The attempt frequency of one species, in THz."""
        frequencies = self.attempt_frequency_THz
        return float(frequencies[symbol] if isinstance(frequencies, Mapping) else frequencies)

    def _get_log_concentration(self, temperature_K: float) -> float:
        kT = compute_kT(temperature_K)
        if self.vacancy_concentration is not None:
            return math.log(self.vacancy_concentration)
        energies = np.ravel(np.array(self.vacancy_formation_energy))
        return float(self.vacancy_formation_entropy_kB + logsumexp(-energies / kT) - math.log(len(energies)))

    def get_vacancy_concentration(self, temperature_K: float) -> float:
        """The fraction of vacant sites at ``temperature_K``."""
        return math.exp(self._get_log_concentration(temperature_K))

    def get_log_prefactors(self, species: Sequence[str], temperature_K: float, coordination: int) -> np.ndarray:
        """ln(nu c_v) of each of the ``species``, with nu in 1/s, corrected for the scatter that a fit leaves out."""
        correction, kT = 0.0, compute_kT(temperature_K)
        if (terms := self.environment) is not None:
            scatters = math.hypot(terms.explained_scatter, terms.residual_scatter), terms.explained_scatter
            true_rate, model_rate = (calculate_effective_rate(scatter / kT, coordination) for scatter in scatters)
            correction = true_rate - model_rate
        frequencies = [1e12 * self.get_attempt_frequency(symbol) for symbol in species]
        return np.log(frequencies) + self._get_log_concentration(temperature_K) + correction

    def get_time_factor(self, temperature_K: float) -> float:
        """The factor by which a time at ``temperature_K`` may be shorter or longer, from the two uncertainties."""
        barrier_term = self.barrier_uncertainty / compute_kT(temperature_K)
        return math.exp(min(math.hypot(barrier_term, math.log(self.vacancy_uncertainty_factor)), 700))

    def describe_times(self, temperature_K: float) -> str:
        """The range of the times at ``temperature_K``, and the assumption about vacancies."""
        concentration = f"{self.get_vacancy_concentration(temperature_K):.2g}"
        assumption = (
            f"equilibrium vacancies ({concentration} per site); quenched-in vacancies would shorten them"
            if self.vacancy_concentration is None
            else f"the given vacancy concentration of {concentration} at every temperature, not equilibrium vacancies"
        )
        return (
            f"Times at {temperature_K:.0f} K are uncertain by a factor of {self.get_time_factor(temperature_K):.3g}, "
            f"from {self.barrier_uncertainty:.2g} eV in the barriers and a factor of "
            f"{self.vacancy_uncertainty_factor:g} in the vacancy concentration. They assume {assumption}."
        )

    def as_dict(self) -> dict[str, Any]:
        """The arguments of the model, in JSON types."""
        content = {item.name: getattr(self, item.name) for item in fields(self)}
        content["interactions"] = self.interactions and to_document(self.interactions)
        return to_json_compatible(content | {"environment": self.environment and vars(self.environment)})

    def write(self, path: PathLike) -> None:
        """Save the model as JSON."""
        write_document(path, "migration", FORMAT_VERSION, self.as_dict())

    @classmethod
    @propagate_record
    def read(cls, path: PathLike) -> "MigrationModel":
        """Open a file that `write` saved."""
        with open_document(read_text(path), path, "migration", FORMAT_VERSION) as document:
            content = {item.name: document[item.name] for item in fields(cls) if item.name in document}
            if isinstance(content["interactions"], dict) and "V_eV" in content["interactions"]:
                content["interactions"] = from_document(content["interactions"], PairInteractions)
            if terms := content.get("environment"):
                arrays: dict[str, Any] = {name: np.array(values, dtype=float)[()] for name, values in terms.items()}
                content["environment"] = EnvironmentTerms(**arrays)
            return cls(**content)

    def table(self) -> Table:
        rows = [
            [
                symbol,
                " / ".join(f"{v:.3f}" for v in np.ravel(self.barriers[symbol])),
                self.get_attempt_frequency(symbol),
            ]
            for symbol in self.species
        ]
        notes = [f"Vacancy concentration: {self.vacancy_concentration or 0:.2g} at every temperature."]
        if self.vacancy_concentration is None:
            energies = np.ravel(np.array(self.vacancy_formation_energy))
            notes = [f"Vacancy formation energy: {energies.mean():.3f} eV, standard deviation {energies.std():.3f} eV."]
        if "failed_path_count" in self.diagnostics:
            notes.append(
                f"NEB paths on {self.diagnostics['potential']}: {len(self.diagnostics['barriers'])} fitted, "
                f"{self.diagnostics['failed_path_count']} failed."
            )
        if len(self.species) > 1 and (error := self.cross_validated_error) is not None:
            notes.append(f"Cross-validated barrier error: {error:.3f} eV.")
        if "temperature_K" in self.diagnostics:
            notes.append(self.describe_times(self.diagnostics["temperature_K"]))
        header = ["species", "mean barrier (eV)", "attempt frequency (THz)"]
        return Table(header, rows, f"Migration model on {self.lattice or 'any lattice'}", notes, digits=2)


def validate_model(model: object) -> MigrationModel:
    """``model``, if it is a `MigrationModel`."""
    if not isinstance(model, MigrationModel):
        raise InputError(
            f"model must be a MigrationModel, not {type(model).__name__}. Get one from fit_migration_model or "
            "MigrationModel.read."
        )
    return model
