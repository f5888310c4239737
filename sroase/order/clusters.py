"""Cluster probabilities of a structure, and its score as a special quasirandom structure."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from ase import Atoms

from sroase.clusters.correlations import MATCH_TOLERANCE, ClusterSpace, choose_default_diameters, compute_mcsqs_score
from sroase.clusters.orbits import CLUSTER_ORDER_NAMES
from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.results import BaseResult
from sroase.core.table import Table
from sroase.core.types import StructureLike
from sroase.core.warning import attach_warnings
from sroase.lattice.geometry import build_site_geometry
from sroase.lattice.primitive_cell import find_primitive_cell
from sroase.lattice.supercells import HermiteForm, compute_site_indices, to_hermite_form
from sroase.structure.conversion import as_atoms
from sroase.structure.sites import SitesLike, encode_site_species, get_species_and_types
from sroase.structure.sublattices import find_sublattices, select_sublattices

_MAX_PRINTED_ROWS = 40
_MAX_BASIS_SITES = 400  # Mixed sites per primitive cell. A larger basis indicates a defect.


@dataclass(frozen=True, eq=False, repr=False)
class ClusterOrder(BaseResult):
    """Probabilities by orbit of ``space`` and decoration: observed (``shares``), target (``wanted``) and ``random``.

    ``order["Co-Cr-Cr"]`` is the probability of those elements, in any order, on each triplet orbit.
    """

    space: ClusterSpace
    shares: list[np.ndarray]
    wanted: list[np.ndarray]
    random: list[np.ndarray]

    @property
    def deviations(self) -> np.ndarray:
        """The difference between each correlation function and its target."""
        return self.space.compute_correlations(self.shares) - self.space.compute_correlations(self.wanted)

    @property
    def score(self) -> float:
        """The objective function of ATAT's mcsqs, with its default weights. Lower is better."""
        return float(compute_mcsqs_score(self.space.scale, self.deviations))

    @property
    def errors(self) -> np.ndarray:
        """The maximum absolute deviation of a correlation function in each orbit."""
        return np.maximum.reduceat(np.abs(self.deviations), self.space.scale.starts[:-1])

    @property
    def names(self) -> list[str]:
        """A name for each orbit, such as ``"triplet 2"``."""
        orders = self.space.scale.orders.tolist()
        return [
            f"{CLUSTER_ORDER_NAMES[order]} {orbit_index + 1 - orders.index(order)}"
            for orbit_index, order in enumerate(orders)
        ]

    def get_decoration_labels(self, orbit_index: int) -> list[str]:
        """Return the elements on the cluster sites for each decoration of an orbit."""
        groups, species = self.space.orbits[orbit_index].groups, self.space.species
        rows = self.space.decorations[orbit_index].species
        return ["-".join(species[group][index] for group, index in zip(groups, row, strict=True)) for row in rows]

    def __getitem__(self, elements: str) -> np.ndarray:
        requested_symbols = sorted(str(elements).split("-"))
        masks = {
            orbit_index: [
                sorted(label.split("-")) == requested_symbols for label in self.get_decoration_labels(orbit_index)
            ]
            for orbit_index in np.flatnonzero(self.space.scale.orders == len(requested_symbols)).tolist()
        }
        if not any(map(any, masks.values())):
            raise InputError(
                f"No counted cluster has the elements {elements!r}. Use a key such as "
                f"{self.get_decoration_labels(-1)[0]!r}."
            )
        return np.array([self.shares[orbit_index][mask].sum() for orbit_index, mask in masks.items()])

    def as_dict(self) -> dict[str, Any]:
        """Return the score and the probabilities of each orbit as JSON types. Lengths are in angstrom."""
        columns = {
            "probability": self.shares,
            "target": self.wanted,
            "random": self.random,
        }
        orbits = []
        for index, (name, orbit, error) in enumerate(zip(self.names, self.space.orbits, self.errors, strict=True)):
            entry = {
                "name": name,
                "edges": orbit.edges.tolist(),
                "multiplicity": len(orbit.members),
                "error": float(error),
            }
            for key, probabilities in columns.items():
                entry[key] = dict(zip(self.get_decoration_labels(index), probabilities[index].tolist(), strict=True))
            orbits.append(entry)
        return {"score": self.score, "diameters": self.space.diameters, "clusters": orbits}

    def table(self) -> Table:
        rows = []
        for index, (name, orbit, error) in enumerate(zip(self.names, self.space.orbits, self.errors, strict=True)):
            edges = " ".join(f"{edge:.2f}" for edge in orbit.edges)
            probability_error = float(np.abs(self.shares[index] - self.wanted[index]).max())
            rows.append([name, edges, probability_error, float(error), "exact" if error <= MATCH_TOLERANCE else ""])
        diameters = ",".join(f"{diameter:g}" for diameter in self.space.diameters)
        title = f"mcsqs score {self.score:.4f} for the clusters {diameters} (lower is better). Maximum errors:"
        return Table(["cluster", "edges (A)", "in probability", "in correlation", ""], rows, title)

    def probabilities(self, *, every: bool = False) -> Table:
        """Tabulate the probabilities on the smallest cluster of each order or, with ``every``, on all clusters."""
        columns = {
            "probability": self.shares,
            "target": self.wanted,
            "random": self.random,
        }
        if self.wanted is self.random:
            del columns["target"]
        rows = [
            [name, label, *(float(column[orbit_index][row]) for column in columns.values())]
            for orbit_index, name in enumerate(self.names)
            for row, label in enumerate(self.get_decoration_labels(orbit_index))
            if every or name.endswith(" 1")
        ]
        is_truncated = not every and len(rows) > _MAX_PRINTED_ROWS
        notes = [f"{len(rows) - _MAX_PRINTED_ROWS} more rows are in as_dict() and --json."] if is_truncated else []
        return Table(["cluster", "elements", *columns], rows[:_MAX_PRINTED_ROWS] if is_truncated else rows, notes=notes)


def measure_cluster_order(
    space: ClusterSpace, form: HermiteForm, types: np.ndarray, target_probabilities: list[np.ndarray] | None = None
) -> ClusterOrder:
    """Measure cluster probabilities of ``types``, ordered as `list_supercell_sites`. The default target is random."""
    groups = np.resize(space.parent.groups, len(types))
    species_counts = [
        np.bincount(types[groups == group], minlength=len(species)) for group, species in enumerate(space.species)
    ]
    random_probabilities = space.compute_random_fractions(species_counts)
    return ClusterOrder(
        space,
        space.compute_fractions(form, types),
        random_probabilities if target_probabilities is None else target_probabilities,
        random_probabilities,
    )


def map_to_supercell_sites(space: ClusterSpace, atoms: Atoms, positions: np.ndarray) -> tuple[HermiteForm, np.ndarray]:
    """Return the supercell's normal form, and its species in site order, for atoms with the ideal ``positions``."""
    parent = space.parent
    form, sites = to_hermite_form(parent.get_supercell_matrix(atoms.cell.array)), parent.locate(positions)
    site_indices = compute_site_indices(form, sites, len(parent.groups))
    types = np.zeros(len(atoms), dtype=np.uint8)
    for group, species in enumerate(space.species):
        atom_indices = np.flatnonzero(parent.groups[sites[:, 3]] == group)
        types[site_indices[atom_indices]] = encode_site_species(atoms, atom_indices, species)
    return form, types


@attach_warnings
@insert_shared_arguments
def count_clusters(
    atoms: StructureLike, clusters: Sequence[float] | None = None, *, sites: SitesLike | None = None
) -> ClusterOrder:
    """Count the species on the pairs, triplets and quadruplets of a crystal, and score it as `sqs` does.

    Displaced atoms are counted on their lattice sites. A vacancy must be marked by ``X``.

    Args:
        {atoms}
        clusters: The largest diameters in angstrom of pairs, triplets and quadruplets. Default: those that `sqs`
            chooses for a cell of this size.
        sites: The sublattices to count, as in `find_shells`. Default: the mixed ones.

    Returns:
        A result with the mcsqs ``score`` and a table of ``probabilities()`` beside the random alloy's.
        ``result["Cu-Cu-Au"]`` is the probability of those elements on each triplet orbit.

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("fcc", 2, "Cu", a=3.75)
        >>> atoms.symbols = "AuCuCuCu" * 8
        >>> sro.count_clusters(atoms, [3.0, 3.0])["Au-Cu-Cu"].tolist()
        [0.75]
    """
    atoms = as_atoms(atoms)
    mixed = [sublattice for sublattice in select_sublattices(atoms, sites) if sublattice.mixed]
    if not mixed:
        raise InputError("The selected sites contain one species, so they have no chemical order. Pass an alloy.")
    groups = np.full(len(atoms), -1)
    sublattice_indices = np.zeros(len(atoms), dtype=np.uint8)
    for group, sublattice in enumerate(mixed):
        groups[sublattice.sites] = group
    for number, sublattice in enumerate(find_sublattices(atoms, tuple(mixed))):
        sublattice_indices[sublattice.sites] = number
    species = [get_species_and_types(atoms, sublattice.sites)[0] for sublattice in mixed]
    geometry = build_site_geometry(
        atoms,
        np.arange(len(atoms)),
        sublattice_indices if sublattice_indices.any() else None,
        None,
        use_raw_positions=False,
    )
    positions = atoms.get_positions(wrap=True)
    if geometry.repeats is None:
        positions = geometry.grid.positions[geometry.grid.slots] @ geometry.deformation
    ideal = Atoms(numbers=atoms.numbers, positions=positions, cell=atoms.cell, pbc=atoms.pbc)
    parent = find_primitive_cell(ideal, groups)
    if (parent.groups >= 0).sum() > _MAX_BASIS_SITES:
        raise InputError(
            "These sites form no perfect lattice, so clusters are undefined. Mark vacancies with X, or use "
            "warren_cowley, which allows defects."
        )
    if clusters is None:
        clusters = choose_default_diameters(parent, [*map(len, species)], int((groups >= 0).sum()))
    space = ClusterSpace(parent, species, clusters)
    return measure_cluster_order(space, *map_to_supercell_sites(space, atoms, ideal.positions))
