"""Warren-Cowley parameters of a structure."""

from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
from ase import Atoms

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.results import BaseResult
from sroase.core.table import Table, format_with_error
from sroase.core.types import PairLike, StructureLike
from sroase.core.validation import validate_integer
from sroase.core.warning import attach_warnings, warn
from sroase.lattice.regions import attach_region_arrays, compute_regions
from sroase.lattice.shells import ShellOptions, Shells, find_shells
from sroase.order.counting import (
    compute_alpha,
    compute_random_counts,
    count_bonds,
    count_bonds_by_bin,
    count_neighbor_species,
)
from sroase.order.pairs import (
    DIRECTED_NOTE,
    get_directed_indices,
    iter_directed_pairs,
    iter_pairs,
    to_directed_dict,
    to_pair_dict,
)
from sroase.order.segregation import partition_by_segregation
from sroase.structure.composition import MAX_SPECIES
from sroase.structure.conversion import as_atoms
from sroase.structure.results import drop_per_atom_alpha
from sroase.structure.selection import SitesLike, select_indices
from sroase.structure.sites import encode_site_species, get_species_and_types, list_site_species
from sroase.structure.sublattice_species import SublatticeSpecies, strip_sublattice_number

SEGREGATION_WARNING = (
    "The composition differs near defects or surfaces, and alpha of the whole cell counts that segregation as order. "
    "Use the profile by region to separate the two."
)


@dataclass(frozen=True, eq=False, repr=False)
class WarrenCowley(BaseResult):
    """Warren-Cowley parameters, as returned by `warren_cowley` and Monte Carlo. A negative value is a favored pair.

    ``order["Co-Cr"]`` has one value per shell, and ``order.error("Co-Cr")`` has their standard errors.

    Args:
        species: The symbols, in alphabetical order.
        amounts: The number of atoms of each species.
        alpha: The values, as ``alpha[shell, i, j]``.
        shells: The shells that were counted.
        counts: The bond counts of a single structure, in the shape of ``alpha``. None for an average.
        stderr: The standard errors of an average. None for a single structure.
        notes: Messages on the limitations of the result.
        kinds: The sublattice of each species, if there are several. A species on two is named like ``Fe@2``.
        directed: Whether only the bonds that start on selected atoms were counted. Co-Cr is then from Co to Cr.

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("bcc", 3, "NiAl", a=2.88)
        >>> atoms.symbols = "NiAl" * 27
        >>> sro.warren_cowley(atoms).composition
        {'Al': 27, 'Ni': 27}
    """

    species: tuple[str, ...]
    amounts: np.ndarray
    alpha: np.ndarray
    shells: Shells
    counts: np.ndarray | None = None
    stderr: np.ndarray | None = None
    notes: tuple[str, ...] = ()
    kinds: SublatticeSpecies | None = None
    directed: bool = False

    def _get_indices(self, pair: PairLike) -> tuple[int, int]:
        return get_directed_indices(self.species, self.kinds, pair)

    def sublattices(self) -> list[dict[str, Any]]:
        """Return the number, labels and species counts of each sublattice, or an empty list if all atoms form one."""
        members = [np.arange(len(self.species))] if self.kinds is None else self.kinds.list_members()
        return [
            {
                "number": sublattice.number,
                "labels": list(sublattice.labels),
                "counts": {strip_sublattice_number(self.species[k]): int(self.amounts[k]) for k in kind_indices},
            }
            for sublattice, kind_indices in zip(self.shells.sublattices, members, strict=False)
        ]

    def __getitem__(self, pair: PairLike) -> np.ndarray:
        i, j = self._get_indices(pair)
        return self.alpha[:, i, j].copy()

    def error(self, pair: PairLike) -> np.ndarray:
        """Return the standard error of ``order[pair]``, which is zero for a single structure."""
        i, j = self._get_indices(pair)
        return np.zeros(len(self.alpha)) if self.stderr is None else self.stderr[:, i, j].copy()

    @property
    def composition(self) -> dict[str, int]:
        """The number of atoms of each species on the counted sites."""
        return dict(zip(self.species, self.amounts.tolist(), strict=True))

    def as_dict(self) -> dict[str, Any]:
        """Return the result as JSON types, with pairs in alphabetical order."""
        alpha = to_directed_dict(self.species, self.alpha) if self.directed else to_pair_dict(self.species, self.alpha)
        data = {"alpha": alpha, "counts": self.composition, "shells": self.shells.as_dict()}
        if self.shells.sublattices:
            data["sublattices"] = self.sublattices()
        if self.stderr is not None:
            data["stderr"] = to_pair_dict(self.species, self.stderr)
        return data | ({"notes": list(self.notes)} if self.notes else {})

    def context(self) -> list[str]:
        """Return lines that describe the counted atoms and shells."""

        def format_counts(counts: dict[str, int]) -> str:
            return ", ".join(f"{name} {count}" for name, count in counts.items())

        lines = []
        for sublattice in self.sublattices():
            heading = " ".join([f"Sublattice @{sublattice['number']}", *sublattice["labels"]])
            lines.append(f"{heading}: {format_counts(sublattice['counts'])}")
        if not lines:
            lines.append(f"Atoms: {format_counts(self.composition)}")
        lines += [self.shells.summary(), *self.shells.notes]
        if self.directed:
            lines.append(DIRECTED_NOTE)
        elif not self.shells.uniform:
            lines.append("Coordination varies, so c_j in alpha is the fraction of a shell's bond ends on species j.")
        return lines

    def table(self) -> Table:
        stderr = np.full_like(self.alpha, np.nan) if self.stderr is None else self.stderr
        pairs = iter_directed_pairs(self.species) if self.directed else iter_pairs(self.species)
        rows = [[label, *map(format_with_error, self.alpha[:, i, j], stderr[:, i, j])] for label, i, j in pairs]
        header = ["pair", *(f"shell {index + 1}" for index in range(len(self.alpha)))]
        return Table(header, rows, "Warren-Cowley alpha", [*self.context(), *self.notes])


def measure_order(
    shells: Shells, species: tuple[str, ...], types: np.ndarray, kinds: SublatticeSpecies | None = None
) -> WarrenCowley:
    """Count the bonds of ``types`` and compute alpha. ``kinds`` is required if the shells span several sublattices."""
    counts = count_bonds(shells, types, len(species))
    kinds = None if shells.groups is None else kinds
    alpha = compute_alpha(counts, None if kinds is None else kinds.groups)
    return WarrenCowley(species, np.bincount(types, minlength=len(species)), alpha, shells, counts, kinds=kinds)


def get_kind_indices(
    atoms: Atoms, shells: Shells, kinds: SublatticeSpecies, site_indices: np.ndarray | slice = slice(None)
) -> np.ndarray:
    """Return the index in ``kinds`` of the atom on each site of ``shells``, or on those at ``site_indices``."""
    sites = shells.sites[site_indices]
    types = np.zeros(len(sites), dtype=np.uint8)
    for group, members in enumerate(kinds.list_members()):
        in_group = slice(None) if shells.groups is None else shells.groups[site_indices] == group
        types[in_group] = members[
            encode_site_species(atoms, sites[in_group], [strip_sublattice_number(kinds.names[k]) for k in members])
        ]
    return types


@attach_warnings
@insert_shared_arguments
def warren_cowley(
    atoms: StructureLike, shells: int | None = None, *, where: SitesLike | None = None, **options: Unpack[ShellOptions]
) -> WarrenCowley:
    """Measure alpha_ij = 1 - P(j|i) / c_j for every pair and shell.

    P(j|i) is the fraction of j among the neighbors of i, and c_j is the concentration of j. Alpha is zero in a random
    alloy and negative for a favored pair. It is NaN for a species that has no bond in a shell.

    In a compound, the mixed sublattices are counted. c_j is then the concentration of j on its sublattice, and the
    shells between two sublattices are numbered from the shortest distance between them.

    Args:
        {atoms}
        shells: The number of shells. Default: 2, or as many as ``cutoffs`` or ``coordination`` define.
        where: Count only the bonds that start on these atoms, as a mask or indices. c_j is then the fraction of j at
            the ends of those bonds, so the local composition does not count as order. Default: all atoms.
        {shell_options}

    Returns:
        A `WarrenCowley`, where ``order["Co-Cr"]`` has one value per shell.

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("bcc", 3, "NiAl", a=2.88)
        >>> atoms.symbols = "NiAl" * 27
        >>> sro.warren_cowley(atoms)["Ni-Al"].tolist()
        [-1.0, 1.0]
    """
    atoms = as_atoms(atoms)
    neighbor_shells = find_shells(atoms, shells, **options)
    if where is None:
        return warn_if_segregated(atoms, count_order(atoms, neighbor_shells))
    is_selected = np.isin(neighbor_shells.sites, select_indices(atoms, where, "where"))
    if not is_selected.any():
        raise InputError(
            "where selects no atom on the counted sites. Pass a mask or indices that include at least one."
        )
    species, types, kinds = get_site_types(atoms, neighbor_shells)
    counts = count_bonds_by_bin(neighbor_shells, types, len(species), is_selected, 2)[1]
    alpha = compute_alpha(counts, None if kinds is None else kinds.groups)
    species_counts = np.bincount(types[is_selected], minlength=len(species))
    return WarrenCowley(species, species_counts, alpha, neighbor_shells, counts, kinds=kinds, directed=True)


def get_site_types(atoms: Atoms, shells: Shells) -> tuple[tuple[str, ...], np.ndarray, SublatticeSpecies | None]:
    """Return the species, the species index of each site, and the `SublatticeSpecies` of several sublattices."""
    species, types = get_species_and_types(atoms, shells.sites)
    kinds = None
    if shells.groups is not None:
        kinds = SublatticeSpecies.from_sublattices(
            {sublattice.number: list_site_species(atoms, sublattice.sites) for sublattice in shells.sublattices}
        )
        species, types = kinds.names, get_kind_indices(atoms, shells, kinds)
    validate_integer("The number of species", len(species), 1, MAX_SPECIES)
    return species, types, kinds


def count_order(atoms: Atoms, shells: Shells) -> WarrenCowley:
    """Measure the Warren-Cowley parameters of ``atoms`` with precomputed ``shells``."""
    return measure_order(shells, *get_site_types(atoms, shells))


def _find_segregation_classes(atoms: Atoms, shells: Shells, types: np.ndarray) -> np.ndarray:
    """Partition the sites into classes of uniform composition, numbered from 0. Without segregation there is one."""
    single_class = np.zeros(len(types), np.intp)
    if shells.groups is not None or types.min() == types.max():
        return single_class
    return partition_by_segregation(
        single_class, compute_regions(atoms, shells.sites).site_classes[shells.sites], types
    )


def warn_if_segregated(atoms: Atoms, order: WarrenCowley) -> WarrenCowley:
    """Return ``order``, with a warning and a note if the composition at defects differs from that of the bulk."""
    if (
        order.shells.uniform
        or not _find_segregation_classes(atoms, order.shells, get_site_types(atoms, order.shells)[1]).any()
    ):
        return order
    warn(SEGREGATION_WARNING)
    return replace(order, notes=(*order.notes, SEGREGATION_WARNING))


@insert_shared_arguments
def per_atom_alpha(atoms: StructureLike, order: WarrenCowley) -> dict[str, np.ndarray]:
    """Compute the local order around each atom, for coloring a structure.

    For the pair Co-Cr, a Co atom gets 1 - (its Cr neighbors) / (the number expected at random), and a Cr atom the
    converse. All other atoms get the global value, so the means over all atoms, over Co and over Cr equal the global
    alpha.

    If atoms have segregated to defects, the random reference is taken at the same depth from the same defect.
    Segregation alone then shows no order, and the mean is the residual order.

    Args:
        {atoms}
        order: The result of `warren_cowley` for ``atoms``.

    Returns:
        An array for each unlike pair and shell, with keys such as ``"alpha1_Co_Cr"``.

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("bcc", 3, "NiAl", a=2.88)
        >>> atoms.symbols = "NiAl" * 27
        >>> list(sro.per_atom_alpha(atoms, sro.warren_cowley(atoms)))
        ['alpha1_Al_Ni', 'alpha2_Al_Ni']
    """
    atoms = as_atoms(atoms)
    sites = order.shells.sites
    kinds = order.kinds or SublatticeSpecies.from_sublattices({1: order.species})
    types = get_kind_indices(atoms, order.shells, kinds)
    classes = _find_segregation_classes(atoms, order.shells, types)
    species_count = len(order.species)
    neighbor_counts = count_neighbor_species(order.shells, types, species_count)
    counts = count_bonds_by_bin(order.shells, types, species_count, classes, classes.max() + 1)
    atom_counts = np.bincount(classes * species_count + types, minlength=len(counts) * species_count).reshape(
        -1, 1, species_count, 1
    )
    alpha = compute_alpha(counts, kinds.groups)
    with np.errstate(invalid="ignore", divide="ignore"):
        expected = compute_random_counts(counts, kinds.groups) / atom_counts
    if classes.any():  # Report zero order for a species that is absent from a class.
        alpha = np.nan_to_num(alpha)
    arrays = {}
    for shell in range(len(order.shells)):
        for label, i, j in iter_pairs(order.species, like=False):
            site_values = alpha[classes, shell, i, j]
            for center, neighbor in ((i, j), (j, i)):
                is_center = (types == center) & (expected[:, shell, center, neighbor] > 0)[classes]
                site_values[is_center] = (
                    1
                    - neighbor_counts[is_center, shell, neighbor]
                    / expected[classes[is_center], shell, center, neighbor]
                )
            values = np.full(len(atoms), alpha[0, shell, i, j])
            values[sites] = site_values
            arrays[f"alpha{shell + 1}_{label.replace('-', '_').replace('@', '')}"] = values
    return arrays


def annotate_per_atom_alpha(atoms: Atoms, order: WarrenCowley) -> Atoms:
    """Return a copy of ``atoms`` with the arrays of `per_atom_alpha` and defect labels, replacing earlier ones."""
    annotated = attach_region_arrays(atoms, compute_regions(atoms, order.shells.sites) if order.kinds is None else None)
    drop_per_atom_alpha(annotated)
    annotated.arrays |= per_atom_alpha(atoms, order)
    return annotated
