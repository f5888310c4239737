"""Target short-range order for structure design."""

import math
from collections.abc import Mapping, Sequence
from itertools import product
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from sroase.clusters.matching import build_bond_graph
from sroase.clusters.triangles import Triangles, find_triangles
from sroase.core.errors import InputError
from sroase.core.files import PathLike, is_document, open_document, write_document
from sroase.core.provenance import propagate_record
from sroase.core.results import BaseResult
from sroase.core.table import Table, write_csv
from sroase.core.text import read_text
from sroase.core.types import PairLike, StructureLike, is_structure
from sroase.core.validation import validate_integer, validate_positive
from sroase.core.warning import warn
from sroase.lattice.shells import MAX_SHELLS, ShellOptions
from sroase.order.alpha import WarrenCowley, warren_cowley
from sroase.order.bounds import check_bounds, check_intersublattice_bounds
from sroase.order.labels import MAX_VECTORS, ORIGIN, parse_components
from sroase.order.pairs import (
    Pair,
    PairValues,
    as_lists,
    get_pair_indices,
    iter_pairs,
    parse_values,
    parse_vector_values,
    to_array,
    to_pair_dict,
    to_vector_dict,
)
from sroase.order.pairtable import parse_pair, parse_table
from sroase.structure.composition import MAX_SPECIES, CompositionLike, format_composition, parse_composition
from sroase.structure.conversion import as_atoms
from sroase.structure.sites import get_species_and_types
from sroase.structure.split import remove_split_positions
from sroase.structure.sublattice_species import SublatticeSpecies
from sroase.structure.sublattices import select_sublattices

_COMPOSITION_TOLERANCE = 0.002  # The maximum change of a fraction for which triplets and lattice constants stay valid.
_ORIGIN_TOLERANCE = 0.05  # A measured alpha at 000 that deviates more from 1 gives a warning.
_VALUE_NAMES = dict.fromkeys(["alpha", "α", "alpha_lmn", "α_lmn"], 1.0)
FORMAT_VERSION = 3  # Vectors and regions need 3, sublattices and triplets 2; other targets are written as 1.

SublatticesLike = CompositionLike | Sequence[CompositionLike] | Mapping[int, CompositionLike]


class SROTarget(BaseResult):
    """A composition and its target Warren-Cowley parameters.

    `random`, `from_atoms`, `from_order` and `read` are alternative constructors. The attribute ``alpha[shell, i, j]``
    is NaN where a value is free (unconstrained). ``triplets`` holds the triangle probabilities, if they were requested
    in `from_atoms`. In a target by lattice vector, ``vectors`` holds the labels that replace the shells. ``lattice`` is
    None, or the ``name`` and the lattice constant ``a`` from a prediction.

    Args:
        composition: A formula such as ``"Cu85Al15"``, a dict of amounts, or a structure. ``X`` is a vacancy. Several
            sublattices have one each, in a list or between colons, as in ``"La3Sr2:Fe4Co"``.
        alpha: For each pair, one value (the first shell) or one value per shell. Omitted values and None are free.
            A dict such as ``{"110": -0.17, "200": 0.1}`` gives it by lattice vector, as `alpha_by_vector` does.
            A species that occupies several sublattices takes the number of one, as in ``"Fe@1-Cr@2"``.
        weights: One per shell. They set the trade-off if not every value can be met. Default: all 1, or
            one over the squared errors.
        errors: The measured errors of values by lattice vector, in the form of ``alpha``. Default: none.
        check: Reject values that are infeasible on any lattice of uniform coordination. Default: true.

    Example:
        >>> import sroase as sro
        >>> sro.SROTarget("CoCrNi", {"Co-Cr": [-0.1, None, 0.05]})["Cr-Co"].tolist()
        [-0.1, nan, 0.05]
    """

    def __init__(
        self,
        composition: SublatticesLike,
        alpha: Mapping[Any, Any],
        *,
        weights: Sequence[float] | None = None,
        errors: Mapping[Any, Any] | None = None,
        check: bool = True,
    ) -> None:
        self.sublattices = parse_sublattices(composition)
        self.kinds = SublatticeSpecies.from_sublattices(self.sublattices)
        self.composition = self.kinds.map_values([*self.sublattices.values()])
        self.species = self.kinds.names
        self.triplets: Triangles | None = None
        self.coordination: list[float] | None = None  # of the shells in which alpha was measured
        self.lattice: dict[str, Any] | None = None
        self.vectors: tuple[str, ...] | None = None
        self.errors: np.ndarray | None = None
        if isinstance(alpha, Mapping) and any(isinstance(row, Mapping) for row in alpha.values()):
            self._set_vector_values(parse_vector_values(alpha, "alpha"), parse_vector_values(errors or {}, "The error"))
        elif errors:
            raise InputError("errors requires alpha by lattice vector. For alpha by shell, use weights.")
        else:
            self.alpha = self._to_array(parse_values(alpha, "alpha"), MAX_SHELLS)
        self.alpha.flags.writeable = False
        weight_values = self._get_default_weights() if weights is None else np.ravel(weights).tolist()
        if len(weight_values) < self.shells:
            raise InputError(
                f"The target has {self.shells} shells and {len(weight_values)} weights. Pass one per shell."
            )
        self.weights = np.array(
            [
                validate_positive("A shell's weight (set alpha to None to free a shell)", weight)
                for weight in weight_values
            ]
        )
        self.weights = self.weights[: self.shells]
        # The bounds assume uniform coordination, so the measured order of a slab may violate them.
        self._measured = not check
        if check:
            self._check_bounds()

    def _check_bounds(self) -> None:
        concentrations = np.array([*self.composition.values()])
        alpha = self.alpha
        # A measured value may exceed a bound by its error. The designer then finds the nearest structure.
        if self.errors is not None:
            errors = np.nan_to_num(self.errors)
            alpha = alpha - np.clip(alpha, -errors, errors)
        for centers, neighbors in product(self.kinds.list_members(), repeat=2):
            if centers[0] == neighbors[0]:
                composition = {self.species[k]: concentrations[k] for k in centers}
                check_bounds(composition, alpha[:, centers[:, None], centers], self.places)
            else:
                check_intersublattice_bounds(self.species, concentrations, alpha, centers, neighbors, self.places)

    def _to_array(self, values: PairValues, max_shells: int) -> np.ndarray:
        canonical_values = {}
        for pair, row in values.items():
            first, second = sorted(map(self.kinds.normalize_name, pair))
            canonical_values[first, second] = row
        return to_array(self.species, canonical_values, "alpha", max_shells)

    def _set_vector_values(self, values: dict[Pair, dict[str, float]], errors: dict[Pair, dict[str, float]]) -> None:
        for pair, row in values.items():
            if abs((origin_value := row.pop(ORIGIN, 1.0)) - 1) > _ORIGIN_TOLERANCE and pair[0] != pair[1]:
                warn(
                    f"alpha of {'-'.join(pair)} at 000 is {origin_value:g}, but it is 1 in any structure. The other "
                    "values are not rescaled, although the normalization of the measurement may be off by the same "
                    "factor."
                )
        labels = {label for row in values.values() for label in row}
        validate_integer("The number of vectors", len(labels), 0, MAX_VECTORS)
        self.vectors = tuple(
            sorted(labels, key=lambda label: (math.hypot(*parse_components(label)), parse_components(label)))
        )
        shell_numbers = {label: number for number, label in enumerate(self.vectors, 1)}
        values_by_shell = {
            pair: {shell_numbers[label]: value for label, value in row.items()} for pair, row in values.items()
        }
        self.alpha = self._to_array(values_by_shell, MAX_VECTORS)
        errors_by_shell = {
            pair: {shell_numbers[label]: abs(errors.get(pair, {}).get(label, 0)) or np.nan for label in row}
            for pair, row in values.items()
        }
        if not np.isnan(error_array := self._to_array(errors_by_shell, MAX_VECTORS)).all():
            self.errors = error_array

    def _get_default_weights(self) -> list[float]:
        if self.errors is None:
            return [1.0] * self.shells
        errors = np.nan_to_num(self.errors, nan=np.nanmax(self.errors)).min(axis=(1, 2))
        return ((errors.min() / errors) ** 2).tolist()

    @property
    def places(self) -> list[str]:
        """A description of each shell or vector for messages, such as "in shell 2" or "at 411"."""
        if self.vectors is None:
            return [f"in shell {shell + 1}" for shell in range(self.shells)]
        return [f"at {label}" for label in self.vectors]

    def by_pair(self, values: np.ndarray) -> dict[str, Any]:
        """Convert an array with the shape of ``alpha`` to the input form of alpha: by pair, then shell or vector."""
        return (
            to_pair_dict(self.species, values)
            if self.vectors is None
            else to_vector_dict(self.species, self.vectors, values)
        )

    def changed(
        self, composition: SublatticesLike | None = None, weights: Sequence[float] | None = None
    ) -> "SROTarget":
        """Return a copy with the same alpha, and another ``composition`` or other ``weights``."""
        same_composition, document = composition is None, self.as_dict()
        target = SROTarget(
            self.sublattices if composition is None else composition,
            document["alpha"],
            weights=document["weights"] if weights is None else weights,
            errors=document.get("errors"),
            check=not (same_composition and self._measured),
        )
        target.coordination = self.coordination
        target.lattice = self.lattice if target._has_composition(self.composition) else None
        return target._set_triplets(self.triplets, self.composition)

    def _has_composition(self, composition: Mapping[str, float]) -> bool:
        """Return whether ``composition`` equals that of the target within `_COMPOSITION_TOLERANCE`."""
        same_species = set(self.species) == set(composition)
        return same_species and all(
            abs(fraction - composition[name]) <= _COMPOSITION_TOLERANCE for name, fraction in self.composition.items()
        )

    def _set_triplets(self, triplets: Triangles | None, source_composition: Mapping[str, float]) -> "SROTarget":
        if triplets is not None and not self._has_composition(source_composition):
            raise InputError(
                f"The target's triplets are those of {format_composition(source_composition)}, and are valid at no "
                "other composition. Keep that composition, or create the target without triplets."
            )
        self.triplets = triplets
        return self

    @property
    def shells(self) -> int:
        """The number of shells, up to the last one with a value."""
        return len(self.alpha)

    @classmethod
    def random(
        cls, composition: SublatticesLike, shells: int = 2, *, weights: Sequence[float] | None = None
    ) -> "SROTarget":
        """Create a quasirandom target: alpha = 0 for every pair in the first ``shells`` shells."""
        zeros = [0.0] * validate_integer("shells", shells, 1, MAX_SHELLS)
        sublattices = parse_sublattices(composition)
        return cls(
            sublattices,
            {
                label: zeros
                for label, _, _ in iter_pairs(SublatticeSpecies.from_sublattices(sublattices).names, like=False)
            },
            weights=weights,
        )

    @classmethod
    @propagate_record
    def from_atoms(
        cls,
        atoms: StructureLike,
        shells: int | None = None,
        *,
        weights: Sequence[float] | None = None,
        triplets: bool = False,
        **options: Unpack[ShellOptions],
    ) -> "SROTarget":
        """Create a target with the composition and order of a structure.

        With ``triplets``, it includes the probabilities of the smallest triangles, which pairs do not determine.
        """
        order = warren_cowley(atoms, shells, **options)
        target = cls.from_order(order, weights=weights)
        if triplets:
            atoms, neighbor_shells = as_atoms(atoms), order.shells
            graph = build_bond_graph(atoms, neighbor_shells, len(neighbor_shells))
            target.triplets = Triangles.count(
                *find_triangles(neighbor_shells, graph), *get_species_and_types(atoms, neighbor_shells.sites)
            )
        return target

    @classmethod
    @propagate_record
    def from_order(cls, order: WarrenCowley, *, weights: Sequence[float] | None = None) -> "SROTarget":
        """Create a target from the unlike pairs of a measured or predicted ``order``. The sum rule fixes like pairs."""
        if order.directed:
            raise InputError("order refers to one region. Use RegionTarget.from_profile, or count the whole cell.")
        alpha = to_pair_dict(order.species, order.alpha, like=False)
        composition = (
            {sublattice["number"]: sublattice["counts"] for sublattice in order.sublattices()}
            if order.kinds
            else order.composition
        )
        target = cls(composition, alpha, weights=weights, check=order.shells.uniform)
        target.coordination = order.shells.coordination.tolist() if order.shells.uniform and not order.kinds else None
        return target

    @classmethod
    @propagate_record
    def read(cls, path: PathLike, composition: SublatticesLike | None = None) -> "SROTarget":
        """Read a file saved by `write`, or a table with the columns ``pair,shell,alpha`` or ``pair,lmn,alpha``.

        A table requires ``composition``.
        """
        text = read_text(path)
        if is_document(text):
            with open_document(text, path, "target", FORMAT_VERSION) as document:
                if "regions" in document:
                    raise InputError(f"{path} differs by region. Use RegionTarget.read, or 'sroase design'.")
                return cls.from_saved(document, composition)
        names = () if composition is None else SublatticeSpecies.from_sublattices(parse_sublattices(composition)).names
        table = parse_table(
            text, str(path), _VALUE_NAMES, default_pair=(names[0], names[1]) if len(names) == 2 else None
        )
        if composition is None:
            raise InputError(f"{path} is a table, which contains no composition. Pass one, such as 'CoCrNi'.")
        return cls(composition, table.values if table.by_vector else as_lists(table.values), errors=table.errors)

    @classmethod
    def from_saved(cls, saved: Mapping[str, Any], composition: SublatticesLike | None = None) -> "SROTarget":
        """Create a target from the content of a JSON file saved by `write`."""
        sublattices = {int(number): fractions for number, fractions in saved.get("sublattices", {}).items()}
        saved_composition = sublattices or saved["composition"]
        target = cls(
            saved_composition if composition is None else composition,
            saved["alpha"],
            weights=saved["weights"],
            errors=saved.get("errors"),
            check=not (composition is None and saved.get("measured") is True),
        )
        target.coordination = [*map(float, saved.get("coordination") or ())] or None
        if (lattice := saved.get("lattice")) and target._has_composition(saved["composition"]):
            lengths = {key: validate_positive(f"The lattice's {key}", lattice[key]) for key in "ac" if lattice.get(key)}
            target.lattice = {**lattice, **lengths}
        triplets = Triangles.from_dict(saved["triplets"], [*saved["composition"]]) if "triplets" in saved else None
        if triplets is not None and (triplets.shell > target.shells or target.vectors):
            raise ValueError("the triplets reach beyond the last shell")
        return target._set_triplets(triplets, saved["composition"])

    def write(self, path: PathLike) -> None:
        """Save as JSON, or, for a name ending in ``.csv``, as a table without composition and weights."""
        if Path(path).suffix.lower() != ".csv":
            optional_fields = {"measured": self._measured, "coordination": self.coordination, "lattice": self.lattice}
            content = self.as_dict() | {name: value for name, value in optional_fields.items() if value}
            version = FORMAT_VERSION if self.vectors else 2 if content.keys() & {"sublattices", "triplets"} else 1
            write_document(path, "target", version, content)
        elif self.triplets is not None:
            raise InputError(
                f"{path} has the suffix .csv, but a table cannot store the triplets. Use the suffix .json."
            )
        else:
            columns = {"alpha": self.alpha} | ({} if self.errors is None else {"error": self.errors})
            rows = []
            for pair, shell, _ in self.entries():
                i, j = get_pair_indices(self.species, pair)
                rows.append([pair, self.name(shell), *(float(column[shell, i, j]) for column in columns.values())])
            write_csv(path, ["pair", "lmn" if self.vectors else "shell", *columns], rows)

    def name(self, shell: int) -> int | str:
        """Return the shell number (from 1), or the vector label, for the index ``shell``."""
        return shell + 1 if self.vectors is None else self.vectors[shell]

    def entries(self) -> list[tuple[str, int, float]]:
        """List the pair, shell index (from 0) and alpha of every value that is set."""
        rows = to_pair_dict(self.species, self.alpha).items()
        return [(label, shell, value) for label, row in rows for shell, value in enumerate(row) if value is not None]

    def padded(self, shells: int) -> tuple[np.ndarray, np.ndarray]:
        """Return alpha (NaN where free) and the weight of each value (zero where free), padded to ``shells`` shells."""
        padding = ((0, shells - self.shells), (0, 0), (0, 0))
        weights = ~np.isnan(self.alpha) * self.weights[:, None, None]
        return np.pad(self.alpha, padding, constant_values=np.nan), np.pad(weights, padding)

    def __getitem__(self, pair: PairLike) -> Any:
        i, j = get_pair_indices(self.species, [*map(self.kinds.normalize_name, parse_pair(pair))])
        row = self.alpha[:, i, j].copy()
        return row if self.vectors is None else dict(zip(self.vectors, row.tolist(), strict=True))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, SROTarget)
            and self.entries() == other.entries()
            and self.species == other.species
            and (self.triplets, self.vectors) == (other.triplets, other.vectors)
            and np.array_equal(self.kinds.groups, other.kinds.groups)
            and np.allclose(list(self.composition.values()), list(other.composition.values()), rtol=1e-12, atol=0)
            and np.array_equal(self.weights, other.weights)
        )

    def as_dict(self) -> dict[str, Any]:
        """Return the target as JSON types, with None for free values."""
        data: dict[str, Any] = {"composition": dict(self.composition), "alpha": self.by_pair(self.alpha)}
        data["weights"] = self.weights.tolist()
        if self.errors is not None:
            data["errors"] = self.by_pair(self.errors)
        if self.triplets:
            data["triplets"] = self.triplets.as_dict()
        if len(self.sublattices) > 1:
            data["sublattices"] = {str(number): dict(fractions) for number, fractions in self.sublattices.items()}
        return data

    def table(self) -> Table:
        rows = [[label, *row] for label, row in to_pair_dict(self.species, self.alpha).items()]
        header = ["pair", *(f"shell {index + 1}" for index in range(self.shells))]
        if self.vectors is not None:
            header, *rows = map(list, zip(["lmn", *self.vectors], *rows, strict=True))
        notes = [str(self.triplets.table(self.composition))] if self.triplets else []
        return Table(
            header, rows, f"Target alpha for {' : '.join(map(format_composition, self.sublattices.values()))}", notes
        )


def parse_alloy(composition: CompositionLike) -> dict[str, float]:
    """Return the atomic fractions of a composition, which must have at least two species."""
    fractions = parse_composition(composition)
    if len(fractions) < 2:
        raise InputError(f"Pure {next(iter(fractions))} has no chemical order. Specify at least two species.")
    return fractions


def parse_sublattices(composition: Any) -> dict[int, dict[str, float]]:
    """Return the atomic fractions by sublattice number. For a structure, only the mixed sublattices are included."""
    if is_structure(composition):
        mixed = select_sublattices(remove_split_positions(as_atoms(composition)))
        composition = {sublattice.number: sublattice.composition for sublattice in mixed}
    if isinstance(composition, str | list | tuple):
        composition = dict(enumerate(composition.split(":") if isinstance(composition, str) else composition, 1))
    if not (isinstance(composition, Mapping) and composition and all(type(key) is int for key in composition)):
        composition = {1: composition}
    sublattices = {
        number: parse_composition(sublattice_composition) for number, sublattice_composition in composition.items()
    }
    parse_alloy(max(sublattices.values(), key=len))
    validate_integer("The number of species on all sublattices", sum(map(len, sublattices.values())), 1, MAX_SPECIES)
    return sublattices if len(sublattices) > 1 else {1: sublattices.popitem()[1]}
