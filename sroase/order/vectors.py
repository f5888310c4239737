"""Warren-Cowley parameters by lattice vector, as measured by diffuse scattering."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.provenance import propagate_record
from sroase.core.results import BaseResult
from sroase.core.table import Table
from sroase.core.types import PairLike, StructureLike
from sroase.core.validation import validate_integer
from sroase.core.warning import attach_warnings
from sroase.lattice.shells import find_shells
from sroase.order.alpha import count_order
from sroase.order.labels import MAX_VECTORS, parse_label
from sroase.order.pairs import get_pair_indices, iter_pairs, to_vector_dict
from sroase.order.stars import VectorLattice
from sroase.order.target import SROTarget
from sroase.structure.conversion import as_atoms
from sroase.structure.sites import SitesLike


@dataclass(frozen=True, eq=False, repr=False)
class VectorOrder(BaseResult):
    """``alpha[v, i, j]`` for the ``vectors`` and ``species``. ``order["Al-Cu"]["411"]`` is one value.

    ``lengths`` (angstrom) and the mean ``coordination`` have one entry per vector. ``units`` describes the labels, and
    ``sublattices`` holds the species counts of each sublattice.
    """

    species: tuple[str, ...]
    sublattices: dict[int, dict[str, int]]
    vectors: tuple[str, ...]
    lengths: np.ndarray
    coordination: np.ndarray
    alpha: np.ndarray
    units: str

    def __getitem__(self, pair: PairLike) -> dict[str, float]:
        i, j = get_pair_indices(self.species, pair)
        return dict(zip(self.vectors, self.alpha[:, i, j].tolist(), strict=True))

    @property
    @propagate_record
    def target(self) -> SROTarget:
        """A target with the alpha of the unlike pairs."""
        return SROTarget(
            self.sublattices, to_vector_dict(self.species, self.vectors, self.alpha, like=False), check=False
        )

    def as_dict(self) -> dict[str, Any]:
        """Return the result as JSON types."""
        rows = zip(self.vectors, self.lengths.tolist(), self.coordination.tolist(), strict=True)
        vectors = {label: {"length": length, "neighbours": coordination} for label, length, coordination in rows}
        return {
            "alpha": to_vector_dict(self.species, self.vectors, self.alpha),
            "vectors": vectors,
            "units": self.units,
        }

    def table(self) -> Table:
        pairs = list(iter_pairs(self.species, like=len(self.species) == 1))
        rows = [
            [label, float(length), f"{coordination:.4g}", *(float(alpha[i, j]) for _, i, j in pairs)]
            for label, length, coordination, alpha in zip(
                self.vectors, self.lengths, self.coordination, self.alpha, strict=True
            )
        ]
        header = ["lmn", "length (A)", "neighbors", *(pair for pair, _, _ in pairs)]
        return Table(header, rows, f"Warren-Cowley alpha by lattice vector, {self.units}")


@insert_shared_arguments
@attach_warnings
def alpha_by_vector(
    atoms: StructureLike,
    vectors: int | Sequence[str] = 8,
    *,
    sites: SitesLike | None = None,
    reference: StructureLike | None = None,
) -> VectorOrder:
    """Measure alpha for each lattice vector. Unlike shells, this resolves vectors of equal length, like 330 and 411.

    The notation is that of the literature: units of a/2 on fcc and bcc, a on sc and a/4 on diamond. On a noncubic
    lattice the components refer to the conventional cell, as in ``"2/3 1/3 1/2"``. Displaced atoms are counted on their
    lattice sites.

    Args:
        {atoms}
        vectors: A list of labels, or the number of shortest vectors, which includes ties with the last.
            Default: 8.
        sites: The sublattices to count, as in `find_shells`. Default: the mixed ones.
        reference: The ideal structure, as in `find_shells`. Default: the lattice is found from the atoms.

    Returns:
        A result in which ``order["Al-Cu"]["411"]`` is one value, and ``order.target`` is all of them as a target.

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("fcc", 4, "Cu", a=3.75)
        >>> atoms.symbols = "AuCuCuCu" * 64
        >>> {vector: round(alpha, 3) for vector, alpha in sro.alpha_by_vector(atoms, 3)["Au-Cu"].items()}
        {'110': -0.333, '200': 1.0, '211': -0.333}
    """
    atoms = as_atoms(atoms)
    lattice = VectorLattice(atoms, sites=sites, reference=reference)
    if isinstance(vectors, Sequence):
        labels = [*dict.fromkeys(map(parse_label, [vectors] if isinstance(vectors, str) else vectors))]
        validate_integer("The number of vectors", len(labels), 1, MAX_VECTORS)
        stars = lattice.find_stars_by_label(labels)
    else:
        stars = lattice.find_shortest_stars(validate_integer("vectors", vectors, 1, MAX_VECTORS))
    alpha, coordination = [], []
    for star in stars:  # One star at a time: all bonds together can need gigabytes.
        order = count_order(atoms, lattice.build_shells([star]))
        alpha.append(order.alpha[0])
        coordination.append(order.shells.coordination[0])
    sublattices = (
        {sublattice["number"]: sublattice["counts"] for sublattice in order.sublattices()}
        if order.kinds
        else {1: order.composition}
    )
    names, lengths = tuple(star.label for star in stars), np.array([star.length for star in stars])
    return VectorOrder(
        order.species, sublattices, names, lengths, np.array(coordination), np.array(alpha), lattice.units
    )


def expand_target_vectors(target: SROTarget, atoms: StructureLike) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return all vectors of ``target`` on the lattice of ``atoms``, the fraction of sites with each, and its alpha.

    The shapes are (M, 3) in angstrom, (M,) and (M, K, K). Like pairs follow from the sum rule, and NaN is free.
    """
    if not isinstance(target, SROTarget) or len(target.sublattices) > 1:
        raise InputError("Only an SROTarget for one sublattice has a unique pattern. Design a cell first.")
    lattice = VectorLattice(atoms := as_atoms(atoms))
    if target.vectors is None:
        cutoffs = find_shells(atoms, target.shells).cutoffs
        stars = lattice.find_stars_within(cutoffs[-1])
        alpha = target.alpha[np.searchsorted(cutoffs[:-1], [star.length for star in stars])]
    else:
        stars, alpha = lattice.find_stars_by_label(target.vectors), target.alpha.copy()
    concentrations = np.array([*target.composition.values()])
    for _ in concentrations:  # The sum rule fixes a single free value in a row, which may fix another row.
        for star_index, i in np.argwhere(np.isnan(alpha).sum(axis=-1) == 1):
            for j in np.flatnonzero(np.isnan(alpha[star_index, i])):
                alpha[star_index, i, j] = alpha[star_index, j, i] = (
                    -np.nansum(concentrations * alpha[star_index, i]) / concentrations[j]
                )
    vectors = np.vstack([star.vectors for star in stars]) @ lattice.axes.cell
    star_sizes = [len(star.vectors) for star in stars]
    return vectors, np.full(len(vectors), 1 / len(lattice.grid.basis)), np.repeat(alpha, star_sizes, axis=0)
