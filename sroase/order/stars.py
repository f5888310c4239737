"""Neighbor shells defined by symmetry. A star is the set of all symmetry equivalents of a lattice vector."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np
from ase import Atoms
from ase.cell import Cell

from sroase.core.errors import InputError
from sroase.core.warning import capture_warnings, warn
from sroase.lattice.shells import BY_VECTOR, ShellOptions, Shells, find_shells, validate_shell_options
from sroase.order.labels import format_vector_label, parse_components
from sroase.order.site_grid import find_site_grid
from sroase.structure.cell_list import MAX_NEIGHBORS

_VECTOR_TOLERANCE = 0.06  # In bond lengths. Covers rounded labels and the thermal error of the basis.
_CELL_DIVISIONS = (1, 2, 4, 8)  # Labels are in units of a/n: n is 2 for fcc and bcc, and 4 for diamond.
_RADIUS_GROWTH_FACTOR = 1.25
_MIN_ON_LATTICE_FRACTION = 0.7
_MAX_DIRECTED_BONDS = 500_000_000  # Each takes about 10 bytes.


@dataclass(frozen=True, eq=False)
class Star:
    """The bonds of one star in a primitive cell.

    ``vectors`` (M, 3) are in units of the conventional cell, ``ends`` (M, 2) are the basis indices of the two sites of
    each bond, and ``length`` is in angstrom.
    """

    label: str
    vectors: np.ndarray
    ends: np.ndarray
    length: float


class VectorLattice:
    """The lattice of the sites that `find_shells` would count, independent of species. Sites may be vacant."""

    def __init__(self, atoms: Atoms, **options: Unpack[ShellOptions]) -> None:
        if distance_options := sorted(validate_shell_options(options).keys() & {"cutoffs", "coordination"}):
            raise InputError(
                f"{distance_options[0]} defines shells by distance and is invalid with lattice vectors. Omit it."
            )
        with capture_warnings(silent=True):
            self._first_shell = first_shell = find_shells(atoms, 1, **options)
        site_atoms = Atoms(positions=atoms.positions[first_shell.sites], cell=atoms.cell, pbc=atoms.pbc)
        if options.get("reference") is not None:
            ideal, deformation = first_shell._geometry.grid, first_shell._geometry.deformation
            site_atoms = Atoms(
                positions=ideal.positions[ideal.slots] @ deformation, cell=ideal.cell @ deformation, pbc=ideal.pbc
            )
        grid = find_site_grid(site_atoms, np.arange(len(site_atoms)), padded=True)
        if grid is None or len(grid.atoms) < _MIN_ON_LATTICE_FRACTION * len(site_atoms):
            raise InputError("These sites form no single crystal, so they have no lattice vectors. Use shells.")
        if off_lattice_count := len(site_atoms) - len(grid.atoms):
            warn(f"{off_lattice_count} of {len(site_atoms)} atoms are off the lattice, and have no bonds by vector.")
        self.grid, self.axes = grid, grid.axes
        self._is_cubic = bool(np.isin(self.axes.rotations, (-1, 0, 1)).all()) and any(
            abs(rotation).trace() == 0 for rotation in self.axes.rotations
        )
        translations = np.r_[self.axes.primitive, grid.basis - grid.basis[0]]
        valid_divisions = (
            n
            for n in _CELL_DIVISIONS
            if self._is_cubic and abs(n * translations - (n * translations).round()).max() < 0.1
        )
        self._division = next(valid_divisions, 1)

    @property
    def units(self) -> str:
        """A description of the units of the labels."""
        a, b, c, *angles = Cell(self.axes.symmetrized_cell).cellpar()
        if self._is_cubic:
            return f"in units of a{f'/{self._division}' if self._division > 1 else ''}, with a = {a:.3f} A"
        parameters = f"{a:.3f}, {b:.3f} and {c:.3f} A at {', '.join(f'{angle:.0f}' for angle in angles)} degrees"
        return f"in the axes of the conventional cell, of {parameters}"

    def _match_vectors(self, vectors: np.ndarray, references: np.ndarray) -> np.ndarray:
        """Return a mask of the ``vectors`` that match one of ``references``."""
        distances = np.linalg.norm((vectors[:, None] - references) @ self.axes.symmetrized_cell, axis=-1)
        return distances.min(axis=1) < _VECTOR_TOLERANCE * self.axes.bond

    def find_stars_within(self, radius: float) -> list[Star]:
        """Return the stars up to the length ``radius`` in angstrom, shortest first."""
        basis, symmetrized_cell, primitive = self.grid.basis, self.axes.symmetrized_cell, self.axes.primitive
        if (
            4 / 3 * np.pi * radius**3 * len(basis) / abs(np.linalg.det(primitive @ symmetrized_cell))
            > 2 * MAX_NEIGHBORS
        ):
            raise InputError(
                f"These vectors reach more than {MAX_NEIGHBORS} sites, which is the limit. Use shorter vectors."
            )
        outer_radius = radius + 2 * _VECTOR_TOLERANCE * self.axes.bond  # The margin keeps stars at the radius complete.
        max_cell_offsets = (
            np.ceil(outer_radius * np.linalg.norm(np.linalg.inv(primitive @ symmetrized_cell), axis=0)).astype(int) + 1
        )
        cells = (np.indices(2 * max_cell_offsets + 1).reshape(3, -1).T - max_cell_offsets) @ primitive
        basis_offsets = (basis - basis[:, None]) @ np.linalg.inv(primitive)
        all_vectors = ((basis_offsets - basis_offsets.round()) @ primitive)[:, :, None] + cells
        lengths = np.linalg.norm(all_vectors @ symmetrized_cell, axis=-1)
        in_range = (lengths > _VECTOR_TOLERANCE * self.axes.bond) & (lengths <= outer_radius)
        vectors, ends, lengths = all_vectors[in_range], np.argwhere(in_range)[:, :2], lengths[in_range]
        stars = []
        while len(vectors) and lengths.min() <= radius:
            equivalents = self.axes.rotations @ vectors[lengths.argmin()]
            in_star = abs(lengths - lengths.min()) < _VECTOR_TOLERANCE * self.axes.bond
            in_star[in_star] = self._match_vectors(vectors[in_star], equivalents)
            # The conventional representative avoids minus signs, then has the smallest sum, then lists its largest
            # component first.
            scaled = self._division * vectors[in_star]
            representative = max(
                scaled, key=lambda v: (*np.minimum(v, 0).round(1), -abs(v).sum().round(1), *v.round(1))
            )
            label = format_vector_label(representative.tolist(), joined=self._is_cubic)
            length = np.linalg.norm(np.array(parse_components(label)) @ symmetrized_cell) / self._division
            stars.append(Star(label, vectors[in_star], ends[in_star], round(float(length), 6)))
            vectors, ends, lengths = vectors[~in_star], ends[~in_star], lengths[~in_star]
        return sorted(stars, key=lambda star: (round(star.length, 4), parse_components(star.label)))

    def find_shortest_stars(self, count: int) -> list[Star]:
        """Return the ``count`` shortest stars, and any others of the same length as the last."""
        radius = 2 * self.axes.bond
        while len(stars := self.find_stars_within(radius)) <= count:
            radius *= _RADIUS_GROWTH_FACTOR
        return [star for star in stars if star.length < stars[count - 1].length + 1e-4]

    def find_stars_by_label(self, labels: Sequence[str]) -> list[Star]:
        """Return the stars of ``labels``, which are in the canonical form of `parse_label`."""
        requested_vectors = np.array([parse_components(label) for label in labels]) / self._division
        radius = (
            np.linalg.norm(requested_vectors @ self.axes.symmetrized_cell, axis=1).max()
            + _VECTOR_TOLERANCE * self.axes.bond
        )
        stars = self.find_stars_within(radius)
        labels_by_star: dict[Star, str] = {}
        matches = np.array([self._match_vectors(requested_vectors, star.vectors) for star in stars]).reshape(
            -1, len(labels)
        )
        for label, is_match in zip(labels, matches.T, strict=True):
            # Labels without spaces are in units of a/n, which are defined only for cubic lattices.
            if not is_match.any() or not (self._is_cubic or " " in label):
                raise InputError(
                    f"{label} is no vector of this lattice. Its vectors are {self.units}, and begin with "
                    f"{', '.join(repr(star.label) for star in self.find_shortest_stars(4))}. Check the lattice; if "
                    "it is strained, pass the ideal one as reference."
                )
            if labels_by_star.setdefault(star := stars[is_match.argmax()], label) != label:
                raise InputError(
                    f"{labels_by_star[star]} and {label} are equal by symmetry. Write both as {star.label}."
                )
        return [replace(star, label=label) for star, label in labels_by_star.items()]

    def _find_neighbors(self, star: Star) -> np.ndarray:
        """Return the neighbors (sites, M) of each site along the vectors of ``star``, with -1 for vacant sites."""
        grid = self.grid
        shape, periodic_count = np.array(grid.shape[1:]), len(grid.periods)
        occupants = grid.map_to_grid(grid.atoms.astype(np.int32) + 1) - 1
        start_basis, end_basis = star.ends.T
        steps = np.rint((star.vectors - grid.basis[end_basis] + grid.basis[start_basis]) @ np.linalg.inv(grid.steps))
        inside = (2 * abs(steps) < shape)[:, periodic_count:].all(
            axis=1
        )  # Longer vectors leave a slab from every site.
        neighbors = np.full((np.bincount(start_basis).max(), len(self._first_shell.sites)), -1, np.int32)
        for basis_index, basis_occupants in enumerate(occupants):
            is_occupied = basis_occupants >= 0
            sites = basis_occupants[is_occupied]
            for row, bond in zip(neighbors, np.flatnonzero((start_basis == basis_index) & inside), strict=False):
                row[sites] = np.roll(occupants[end_basis[bond]], -steps[bond].astype(int), (0, 1, 2))[is_occupied]
        return neighbors.T

    def build_shells(self, stars: Sequence[Star]) -> Shells:
        """Build the neighbor lists of the sites, with one shell per star."""
        bond_count = sum(len(star.ends) for star in stars) * len(self.grid.atoms) // len(self.grid.basis)
        if bond_count > _MAX_DIRECTED_BONDS:
            raise InputError(
                f"These vectors connect {bond_count // 2:,} pairs, and the limit is {_MAX_DIRECTED_BONDS // 2:,}. Use "
                "fewer vectors or a smaller cell."
            )
        neighbor_tables = [self._find_neighbors(star) for star in stars]
        offsets = np.r_[0, np.transpose([np.count_nonzero(table >= 0, axis=1) for table in neighbor_tables]).cumsum()]
        all_neighbors = np.hstack(neighbor_tables)
        radii = np.broadcast_to([star.length for star in stars], (*self._first_shell.radii.shape[:-1], len(stars)))
        neighbors = all_neighbors[all_neighbors >= 0].view(np.uint32)
        return replace(
            self._first_shell,
            offsets=offsets,
            neighbors=neighbors,
            radii=radii,
            cutoffs=radii,
            method=BY_VECTOR,
            notes=(),
        )
