"""The basis functions of a cluster expansion, which are defined independently of the cell.

The energy is linear in the coefficients, and those of a pair shell are V. Every other term is a product of site
contrasts, which have zero mean at the reference composition. V alone therefore describes the nearly random alloy at
that composition, regardless of the other terms.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Any, Self

import numpy as np

from sroase.clusters.matching import ClusterShape, get_cluster_order, list_shape_symmetries
from sroase.core.errors import InputError
from sroase.core.validation import validate_integer, validate_positive
from sroase.lattice.shells import MAX_SHELLS
from sroase.models.expansion.site_features import SITE_FEATURES, count_required_shells

Term = ClusterShape | str  # A cluster, or the name of a site feature.


@dataclass(frozen=True)
class Basis:
    """Pairs in the first ``shells`` shells, then the ``site_features``, then triplet and quadruplet ``shapes``.

    ``bulk_coordination`` is that of each shell in the perfect crystal, the reference for the site features.
    """

    composition: dict[str, float]
    shells: int
    site_features: tuple[str, ...] = ()
    shapes: tuple[ClusterShape, ...] = ()
    bulk_coordination: tuple[int, ...] = ()

    @property
    def species(self) -> tuple[str, ...]:
        """The species in alphabetical order."""
        return tuple(self.composition)

    @property
    def required_shell_count(self) -> int:
        """The number of neighbor shells that the terms need."""
        return max([self.shells, *map(max, self.shapes), *map(count_required_shells, self.site_features)])

    @property
    def terms(self) -> list[Term]:
        """The terms in the order of their coefficients."""
        return [*((shell + 1,) for shell in range(self.shells)), *self.site_features, *self.shapes]

    @property
    def pair_column_count(self) -> int:
        """The number of leading coefficients that are V."""
        return self.shells * len(self.species) * (len(self.species) - 1) // 2

    @cached_property
    def functions(self) -> dict[Term, np.ndarray]:
        """For each term, the value of each basis function for each occupation code, (codes, coefficients)."""
        return {term: self._tabulate_functions(term) for term in self.terms}

    @cached_property
    def term_indices(self) -> np.ndarray:
        """For each coefficient, the index of its term in `terms`."""
        return np.repeat(np.arange(len(self.terms)), [functions.shape[1] for functions in self.functions.values()])

    @cached_property
    def contrasts(self) -> np.ndarray:
        """Mean-free Helmert contrasts, (K, K - 1). Contrast k compares the first k species with the next."""
        k, species = np.arange(1, len(self.species)), np.arange(len(self.species))[:, None]
        helmert = ((species < k) - k * (species == k)) / np.sqrt(k * (k + 1))
        return helmert - np.average(helmert, axis=0, weights=[*self.composition.values()])

    def _tabulate_functions(self, term: Term) -> np.ndarray:
        K, contrasts = len(self.species), self.contrasts
        if isinstance(term, str):
            return contrasts
        occupations = np.arange(K ** get_cluster_order(term))[:, None] // K ** np.arange(get_cluster_order(term)) % K
        if len(term) == 1:
            return -0.5 * (np.sort(occupations)[:, None] == np.transpose(np.triu_indices(K, 1))).all(axis=-1)
        orbits = {
            frozenset(map(tuple, np.array(contrast_indices)[list_shape_symmetries(term)].tolist())): None
            for contrast_indices in product(range(K - 1), repeat=get_cluster_order(term))
        }
        sums = [
            sum(contrasts[occupations, indices].prod(axis=1) for indices in orbit) / np.sqrt(len(orbit))
            for orbit in orbits
        ]
        return np.transpose(sums)

    def find_columns(self, subset: "Basis") -> np.ndarray:
        """The columns of the coefficients of ``subset``, a basis with some of these terms."""
        return np.flatnonzero(np.isin(self.term_indices, [self.terms.index(term) for term in subset.terms]))

    def split_by_term(self, values: np.ndarray) -> dict[Term, np.ndarray]:
        """The coefficients of each term."""
        return {term: values[self.term_indices == group] for group, term in enumerate(self.terms)}

    def as_dict(self) -> dict[str, Any]:
        """The basis for JSON."""
        lists = {
            "places": [*self.site_features],
            "shapes": [*map(list, self.shapes)],
            "bulk": [*self.bulk_coordination],
        }
        return {"composition": self.composition, "shells": self.shells, **lists}

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> Self:
        """The inverse of `as_dict`, with validation."""
        fractions = {
            name: validate_positive(f"The atomic fraction of {name}", fraction)
            for name, fraction in sorted(document["composition"].items())
        }
        shapes = tuple(
            tuple(validate_integer("A shell", edge, 1, MAX_SHELLS) for edge in shape) for shape in document["shapes"]
        )
        features = tuple(document["places"])
        coordination = tuple(validate_integer("A coordination", count) for count in document["bulk"])
        is_valid = all(len(shape) in (3, 6) for shape in shapes) and set(features) <= set(SITE_FEATURES)
        has_duplicates = len({*shapes, *features}) < len(shapes + features)
        if not is_valid or has_duplicates or any(count_required_shells(name) > len(coordination) for name in features):
            raise InputError("The interactions have a term that is unknown, repeated or incomplete. Fit them again.")
        return cls(
            fractions, validate_integer("shells", document["shells"], 1, MAX_SHELLS), features, shapes, coordination
        )


def format_term(term: Term) -> str:
    """A label such as ``"triplet 1-1-2"``, which lists the shell of each edge."""
    if isinstance(term, str):
        return f"site ({term})"
    return f"{('pair', 'triplet', 'quadruplet')[get_cluster_order(term) - 2]} {'-'.join(map(str, term))}"
