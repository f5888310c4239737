"""Definition of an SQS problem: parent lattice, species counts, supercell shapes and target order."""

from collections.abc import Sequence

import numpy as np
from ase import Atoms

from sroase.clusters.correlations import ClusterSpace, choose_default_diameters
from sroase.core.errors import InputError
from sroase.core.validation import validate_integer
from sroase.design.matching import SublatticeCompositions, match_sublattices, split_composition
from sroase.design.swaps.armc import ARMCDesigner
from sroase.lattice.primitive_cell import find_primitive_cell
from sroase.lattice.supercells import (
    HermiteForm,
    compute_site_indices,
    enumerate_supercells,
    list_supercell_sites,
    reduce_supercell,
    to_hermite_form,
)
from sroase.lattice.tiling import choose_repeats
from sroase.order.clusters import map_to_supercell_sites
from sroase.order.target import SROTarget
from sroase.structure.composition import format_composition
from sroase.structure.derived import build_derived_cell
from sroase.structure.occupancy import clear_occupancy
from sroase.structure.sites import SitesLike, set_types
from sroase.structure.split import merge_split_sites
from sroase.structure.sublattices import SUBLATTICE_ARRAY, find_sublattices, record_sublattices

_MAX_SITES = 2000
_COMPOSITION_TOLERANCE = 1e-3  # Allowed rounding error in an atomic fraction, so that 0.333 is accepted for 1/3.
_MIN_COMPACTNESS = 0.8  # Shortest periodic distance of a compact shape, relative to the best shape.
_REFERENCE_SITES = 30_000  # Size of the large cell that provides the correlations which a target leaves unconstrained.
_REFERENCE_TOL = 1e-4
_MAX_CLUSTER_ENTRIES = 20_000_000  # Clusters summed over all sites: 240 MB per thread.


def check_size(natoms: int) -> None:
    """Reject a cell that is too large for the SQS search."""
    if validate_integer("natoms", natoms) > _MAX_SITES:
        raise InputError(f"An SQS has at most {_MAX_SITES} sites, but `natoms` is {natoms:,}. Use design instead.")


class SQSProblem:
    """``compositions`` on the lattice of ``atoms``, in a cell of ``natoms`` sites, or in the input cell if None."""

    def __init__(
        self, atoms: Atoms, compositions: SublatticeCompositions, sites: SitesLike | None, natoms: int | None
    ) -> None:
        check_size(len(atoms) if natoms is None else natoms)
        if merge_split_sites(atoms) is not None:
            raise InputError("Clusters are undefined for a structure with split positions. Use design instead.")
        self.compositions, self.uses_input_cell = split_composition(atoms, compositions, sites), natoms is None
        sublattices = match_sublattices(atoms, self.compositions, sites)
        self.atoms, self._sublattice_numbers = atoms.copy(), [sublattice.number for sublattice in sublattices]
        record_sublattices(self.atoms, find_sublattices(atoms, sublattices))
        self._mixed_compositions: list[dict[str, float]] = []
        groups = np.full(len(atoms), -1)
        for sublattice, fractions in zip(sublattices, self.compositions.values(), strict=True):
            if len(fractions) > 1:
                groups[sublattice.sites] = len(self._mixed_compositions)
                self._mixed_compositions.append(fractions)
            else:
                set_types(self.atoms, sublattice.sites, [*fractions], np.zeros(len(sublattice.sites), dtype=int))
                clear_occupancy(self.atoms, sublattice.sites)
        self.parent = find_primitive_cell(self.atoms, groups)
        self._sites_per_cell = np.bincount(self.parent.groups + 1)[1:]
        self.cell_count = self._count_primitive_cells(len(atoms) if natoms is None else natoms)

    def _count_primitive_cells(self, natoms: int) -> int:
        """Return the number of primitive cells in ``natoms`` sites, which must give integer species counts."""
        basis_size = len(self.parent.groups)

        def is_commensurate(cell_count: int) -> bool:
            for fractions, site_count in zip(self._mixed_compositions, self._sites_per_cell * cell_count, strict=True):
                exact_counts = site_count * np.array([*fractions.values()])
                counts = exact_counts.round()
                if (
                    counts.sum() != site_count
                    or not counts.all()
                    or np.abs(counts - exact_counts).max() > _COMPOSITION_TOLERANCE * site_count
                ):
                    return False
            return True

        if natoms % basis_size == 0 and is_commensurate(natoms // basis_size):
            return natoms // basis_size
        sizes = [
            cell_count * basis_size
            for cell_count in range(1, _MAX_SITES // basis_size + 1)
            if is_commensurate(cell_count)
        ]
        nearest = [size for size in sizes if size < natoms][-1:] + [size for size in sizes if size > natoms][:1]
        cause = (
            f"{natoms} is not a multiple of the {basis_size} sites of the primitive cell."
            if natoms % basis_size
            else f"{' : '.join(map(format_composition, self._mixed_compositions))} gives non-integer counts on "
            f"{natoms} sites."
        )
        remedy = f"The nearest sizes that fit: {' and '.join(map(str, nearest))}." if nearest else "No size fits."
        raise InputError(f"{cause} {remedy} Change `natoms`, or give the composition as integer atom counts.")

    def build_cluster_space(self, clusters: Sequence[float] | None, shells: int | None) -> ClusterSpace:
        """Return the clusters up to the diameters ``clusters``, or up to default diameters that cover ``shells``."""
        if clusters is None:
            site_count = int(self._sites_per_cell.sum()) * self.cell_count
            clusters = choose_default_diameters(self.parent, [*map(len, self._mixed_compositions)], site_count, shells)
        space = ClusterSpace(self.parent, [[*fractions] for fractions in self._mixed_compositions], clusters)
        if self.cell_count * sum(orbit.members[..., 0].size for orbit in space.orbits) > _MAX_CLUSTER_ENTRIES:
            raise InputError("This cell has too many clusters to search. Reduce the `clusters` diameters or `natoms`.")
        return space

    def get_species_counts(self, space: ClusterSpace) -> list[np.ndarray]:
        """Return the species counts of each mixed sublattice."""
        return [
            np.rint([fractions[symbol] * site_count for symbol in species]).astype(int)
            for fractions, species, site_count in zip(
                self._mixed_compositions, space.species, self._sites_per_cell * self.cell_count, strict=True
            )
        ]

    def list_shapes(self, shape_filter: str, rng: np.random.Generator) -> tuple[list[HermiteForm], bool]:
        """Return the supercell shapes, most compact first, and whether the list is exhaustive rather than sampled."""
        if self.uses_input_cell:
            return [to_hermite_form(self.parent.get_supercell_matrix(self.atoms.cell.array))], True
        forms, is_exhaustive = enumerate_supercells(self.parent, self.cell_count, rng)
        lengths = {form: np.linalg.norm(reduce_supercell(self.parent, form), axis=1).round(6) for form in forms}
        forms.sort(key=lambda form: (-lengths[form].min(), lengths[form].max()))
        min_length = _MIN_COMPACTNESS * lengths[forms[0]].min() if shape_filter == "compact" else 0.0
        return [form for form in forms if lengths[form].min() >= min_length], is_exhaustive

    def _build_supercell(self, form: HermiteForm, cell: np.ndarray) -> Atoms:
        sites = list_supercell_sites(form, len(self.parent.groups))
        scaled = self.parent.crystal.get_site_positions(sites[:, :3], sites[:, 3]) @ np.linalg.inv(cell)
        positions = (scaled - np.floor(scaled + 1e-9)) @ cell
        return build_derived_cell(self.atoms, positions, cell, self.parent.representatives[sites[:, 3]])

    def build_structure(self, space: ClusterSpace, form: HermiteForm, types: np.ndarray) -> Atoms:
        """Return the structure with ``types``, which are in the order of `list_supercell_sites`."""
        atoms = (
            self.atoms.copy()
            if self.uses_input_cell
            else self._build_supercell(form, reduce_supercell(self.parent, form))
        )
        sites = self.parent.locate(atoms.positions)
        types = types[compute_site_indices(form, sites, len(self.parent.groups))]
        for group, species in enumerate(space.species):
            indices = np.flatnonzero(self.parent.groups[sites[:, 3]] == group)
            set_types(atoms, indices, species, types[indices])
            clear_occupancy(atoms, indices)
        if np.ptp(atoms.arrays[SUBLATTICE_ARRAY]) == 0:
            del atoms.arrays[SUBLATTICE_ARRAY]
        return atoms

    def estimate_cluster_probabilities(self, space: ClusterSpace, target: SROTarget, seed: int) -> list[np.ndarray]:
        """Return the cluster probabilities of a large maximum-entropy cell designed for ``target``."""
        unit = Atoms(cell=self.parent.crystal.cell, pbc=True)
        a, c, f = choose_repeats(unit, int(self._sites_per_cell.sum()), _REFERENCE_SITES)
        atoms = self._build_supercell((a, 0, c, 0, 0, f), np.diag([a, c, f]) @ unit.cell.array)
        sites = [np.flatnonzero(atoms.arrays[SUBLATTICE_ARRAY] == number) for number in self._sublattice_numbers]
        designer = ARMCDesigner(atoms, target, sites=sites if len(sites) > 1 else sites[0], seed=seed)
        designer.run(_REFERENCE_TOL)
        if designer.result.error > 100 * _REFERENCE_TOL:
            raise InputError(f"The target cannot be reached even in a large cell. {designer.result.reason}")
        return space.compute_fractions(*map_to_supercell_sites(space, atoms, atoms.positions))
