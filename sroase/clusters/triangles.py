"""Fractions of the smallest triangles, a site and two of its nearest neighbors, for use as a target."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce

from sroase.clusters.matching import BondGraph
from sroase.clusters.table import ClusterTable
from sroase.core.errors import InputError
from sroase.core.table import Table
from sroase.core.validation import validate_integer, validate_positive
from sroase.lattice.shells import Shells

_MAX_SPECIES = 12  # These give 936 triangle types, more than a practical cell can sample.
_MIN_CELL_WIDTH = 3.2  # In bond lengths. In a narrower cell, a triangle could close through the periodic boundary.
_MIN_TRIANGLES_PER_SITE = 0.5  # Smaller counts are caused by defects.


def count_triangle_repeats(atoms: Atoms, bond_length: float) -> int:
    """Return the number of repeats per axis that makes the cell wide enough to count triangles."""
    if not atoms.pbc.any():
        return 1
    vectors = np.array(minkowski_reduce(atoms.cell.complete(), atoms.pbc)[0])[atoms.pbc]
    return int(np.ceil(_MIN_CELL_WIDTH * bond_length / np.linalg.norm(vectors, axis=1).min()))


def find_triangles(shells: Shells, graph: BondGraph, shell: int | None = None) -> tuple[int, ClusterTable]:
    """Return ``shell`` and the triangles with their base in it. The default is the first shell that has any."""
    if shells.groups is not None:
        raise InputError("Triplets are counted on one sublattice. Choose it with sites, or omit `triplets`.")
    for base_shell in range(1, graph.shells + 1) if shell is None else [shell]:
        if len(cluster_sites := graph.match((1, 1, base_shell))) >= _MIN_TRIANGLES_PER_SITE * len(shells.sites):
            return base_shell, ClusterTable(
                len(shells.sites), cluster_sites, np.array([0, len(cluster_sites)]), np.array([3])
            )
    raise InputError(
        f"The first {shell or len(shells)} shells of this lattice close no such triangle. Increase `shells`, or check "
        "that the target was made for this lattice."
    )


def enumerate_triangle_types(species: Sequence[str], shell: int) -> tuple[list[str], np.ndarray]:
    """Return the names of the triangle types, and the type index for each species triple (apex, first, second).

    The name of an isosceles triangle has the apex in the middle.
    """
    validate_integer("The number of species in triplets", len(species), 1, _MAX_SPECIES)
    names = [
        "-".join(sorted((apex, first, second)) if shell == 1 else (min(first, second), apex, max(first, second)))
        for apex, first, second in product(species, repeat=3)
    ]
    unique_names, type_indices = np.unique(names, return_inverse=True)
    return unique_names.tolist(), type_indices.reshape((len(species),) * 3)


@dataclass(frozen=True)
class Triangles:
    """The fractions ``shares`` of the smallest triangles by their elements. The longest side is in ``shell``."""

    shell: int
    shares: dict[str, float]

    @classmethod
    def count(cls, shell: int, table: ClusterTable, species: Sequence[str], types: np.ndarray) -> "Triangles":
        """Count the triangle fractions in a ``table`` from `find_triangles`."""
        names, type_indices = enumerate_triangle_types(species, shell)
        counts = np.bincount(type_indices.ravel("F"), table.count_codes(types, len(species))[0])
        return cls(shell, dict(zip(names, (counts / counts.sum()).tolist(), strict=True)))

    @classmethod
    def from_dict(cls, saved: Mapping[str, Any], species: Sequence[str]) -> "Triangles":
        """Validate and load the output of `as_dict`."""
        names = enumerate_triangle_types(species, validate_integer("The shell of the triplets", saved["shell"]))[0]
        fractions = {
            name: validate_positive(f"The fraction of {name}", fraction, allow_zero=True)
            for name, fraction in saved["shares"].items()
        }
        if sorted(fractions) != names or abs(sum(fractions.values()) - 1) > 1e-6:
            raise InputError(f"The triplets must give {', '.join(names)} shares that add up to 1. Save them again.")
        return cls(saved["shell"], {name: fractions[name] for name in names})

    def as_dict(self) -> dict[str, Any]:
        """Return a JSON-compatible dict."""
        return {"shell": self.shell, "shares": dict(self.shares)}

    def distance(self, other: "Triangles") -> float:
        """Return the largest absolute difference between the fractions."""
        return max(abs(fraction - other.shares[name]) for name, fraction in self.shares.items())

    def table(self, composition: Mapping[str, float], target: "Triangles | None" = None) -> Table:
        """Tabulate the fractions with those of ``target`` and of the random alloy."""
        concentrations = np.array([*composition.values()]) / sum(composition.values())
        type_indices = enumerate_triangle_types([*composition], self.shell)[1]
        random_fractions = np.bincount(
            type_indices.ravel(), np.einsum("i,j,k", concentrations, concentrations, concentrations).ravel()
        ).tolist()
        columns = {
            "share": self.shares.values(),
            "target": target and target.shares.values(),
            "random": random_fractions,
        }
        present_columns = {name: column for name, column in columns.items() if column}
        title = f"Triangles with sides in the shells 1, 1 and {self.shell}"
        return Table(
            ["elements", *present_columns], list(zip(self.shares, *present_columns.values(), strict=True)), title
        )
