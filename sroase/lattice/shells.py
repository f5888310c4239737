"""The neighbor shell definition shared by bond counting, design and Monte Carlo."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypedDict, Unpack, cast

import numpy as np
from ase import Atoms

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.results import BaseResult
from sroase.core.table import Table
from sroase.core.types import StructureLike
from sroase.core.validation import validate_integer, validate_positive
from sroase.core.warning import capture_warnings, warn
from sroase.lattice.cutoffs import NoShellsError, derive_cutoffs_from_counts, detect_cutoffs, sample_sites
from sroase.lattice.geometry import LatticeKind, SiteGeometry, analyze_defects, build_site_geometry
from sroase.lattice.neighbors import build_neighbor_rows, find_neighbor_vectors, match_bond_vectors
from sroase.lattice.supercell_tiling import tile_neighbor_rows
from sroase.structure.cell_list import CellList
from sroase.structure.conversion import as_atoms
from sroase.structure.sites import SitesLike, select_sites
from sroase.structure.sublattices import Sublattice, format_sublattice_list, select_sublattices

MAX_SHELLS = 24
MAX_BONDS = 2_000_000_000
BY_VECTOR = "by lattice vector"  # The `Shells.method` of shells that are not defined by distance.

_CUTOFF_MARGIN = 1.37e-8  # In angstrom. A cutoff equal to a shell radius includes the entire shell despite rounding.
_CACHE_BLOCK_SITES = 50_000  # Number of sites whose bonds fit in the CPU cache.


class ShellOptions(TypedDict, total=False):
    """The keyword arguments of `find_shells`, accepted by every function that counts bonds."""

    sites: SitesLike | None
    cutoffs: Sequence[float] | None
    coordination: Sequence[int] | None
    reference: StructureLike | None


def validate_shell_options(options: Mapping[str, object]) -> ShellOptions:
    """Return the `ShellOptions` that are not None. Raise TypeError for an unknown keyword."""
    if unknown := sorted(set(options) - set(ShellOptions.__annotations__)):
        raise TypeError(f"Unexpected keyword argument {unknown[0]!r}.")
    return cast(ShellOptions, {name: value for name, value in options.items() if value is not None})


@dataclass(frozen=True, eq=False, repr=False)
class Shells(BaseResult):
    """The bonds among ``sites``, by shell. Each is listed from both ends, once per periodic image.

    Shell s of site n is ``neighbors[offsets[n * S + s] : offsets[n * S + s + 1]]``, as indices into ``sites``.
    ``sublattices`` is empty if all atoms form one sublattice. With several, ``groups`` contains the sublattice index of
    each site, and ``cutoffs`` and ``radii`` are (G, G, S): shells are numbered separately for each pair of sublattices.
    """

    sites: np.ndarray
    offsets: np.ndarray
    neighbors: np.ndarray
    radii: np.ndarray
    cutoffs: np.ndarray
    method: str
    _geometry: SiteGeometry  # The positions that were searched. It also keeps their local structure cached.
    sublattices: tuple[Sublattice, ...] = ()
    groups: np.ndarray | None = None
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return self.cutoffs.shape[-1]

    def degrees(self) -> np.ndarray:
        """Return the neighbor count of each site, (sites, shells)."""
        return np.diff(self.offsets).reshape(-1, len(self))

    @property
    def is_defect_free(self) -> bool:
        """Whether the site mapping has established that the crystal has no defect."""
        return self._geometry.is_simple_lattice and self.uniform

    def get_bond_vectors(self, site_indices: np.ndarray | None = None) -> np.ndarray:
        """The vector in angstrom of each bond of ``neighbors``, (bonds, 3), calculated on request.

        The vectors join lattice sites, in the cell in which the shells were found and with its strain. Each periodic
        image of a neighbor has its own. With ``site_indices`` into ``sites``, only the bonds of those are returned.
        """
        if self.method == BY_VECTOR:
            raise InputError("Shells by lattice vector have no list of bond vectors. Use find_shells.")
        indices = np.arange(len(self.sites)) if site_indices is None else np.asarray(site_indices)
        grid, all_degrees, vectors = self._geometry.build_full_grid(), self.degrees(), []
        for chunk in np.array_split(indices, len(indices) // _CACHE_BLOCK_SITES + 1):
            degrees = all_degrees[chunk]
            counts, rows = degrees.sum(axis=1), np.repeat(np.arange(degrees.size), degrees.ravel())
            bonds = np.repeat(self.offsets[chunk * len(self)] - counts.cumsum() + counts, counts) + np.arange(len(rows))
            vectors.append(match_bond_vectors(grid, self.cutoffs, chunk, rows, self.neighbors[bonds]))
        return np.concatenate(vectors) @ (self._geometry.deformation @ self._geometry.to_structure)

    def count_sublattice_neighbors(self) -> np.ndarray:
        """Return the neighbor count of each site on each sublattice, (sites, shells, G)."""
        if self.groups is None:
            return self.degrees()[:, :, None]
        cumulative_counts = [
            np.r_[0, np.cumsum(self.groups[self.neighbors] == group)] for group in range(len(self.sublattices))
        ]
        return np.stack([np.diff(sums[self.offsets]).reshape(-1, len(self)) for sums in cumulative_counts], axis=-1)

    @cached_property
    def _coordination_statistics(self) -> np.ndarray:
        """The mean, minimum and maximum neighbor count for each pair of sublattices, (3, S, G, G)."""
        degrees = self.count_sublattice_neighbors()
        statistics = []
        for group in range(degrees.shape[-1]):
            group_degrees = degrees if self.groups is None else degrees[self.groups == group]
            by_shell = group_degrees.transpose(1, 2, 0)
            statistics.append([[(counts.mean(), counts.min(), counts.max()) for counts in shell] for shell in by_shell])
        return np.array(statistics).transpose(3, 1, 0, 2)

    @cached_property
    def coordination(self) -> np.ndarray:
        """The mean number of neighbors in each shell."""
        return self._coordination_statistics[0, :, 0, 0] if self.groups is None else self.degrees().mean(axis=0)

    @property
    def sublattice_coordination(self) -> np.ndarray:
        """The mean number of neighbors that a site of one sublattice has on another, (S, G, G)."""
        return self._coordination_statistics[0]

    @cached_property
    def uniform(self) -> bool:
        """Whether all sites of a sublattice have the same coordination."""
        return bool((self._coordination_statistics[1] == self._coordination_statistics[2]).all())

    @property
    def max_neighbor_count(self) -> int:
        """The maximum neighbor count of a site in one shell and on one sublattice."""
        return int(self._coordination_statistics[2].max())

    def select_shells(self, shell_slice: slice) -> "Shells":
        """Return the shells in ``shell_slice`` as a separate neighbor list."""
        degrees = self.degrees()
        is_selected = np.zeros(degrees.shape, dtype=bool)
        is_selected[:, shell_slice] = True
        if is_selected.all():
            return self
        if self.uniform and self.groups is None:  # Rows of equal length can be sliced much faster as a matrix.
            neighbors = (
                self.neighbors.reshape(len(degrees), -1).compress(is_selected[0].repeat(degrees[0]), axis=1).ravel()
            )
        else:
            neighbors = self.neighbors[np.repeat(is_selected.ravel(), degrees.ravel())]
        offsets = np.concatenate([[0], np.cumsum(degrees[:, shell_slice])])
        lengths = {"radii": self.radii[..., shell_slice], "cutoffs": self.cutoffs[..., shell_slice]}
        return replace(self, offsets=offsets, neighbors=neighbors, **lengths)  # type: ignore[arg-type]

    def as_dict(self) -> dict[str, Any]:
        """Return the shell definition as a JSON-compatible dict, with lengths in angstrom."""
        return {
            "method": self.method,
            "sites": len(self.sites),
            "radii": self.radii.tolist(),
            "cutoffs": self.cutoffs.tolist(),
            "coordination": (
                self.coordination if self.groups is None else self.sublattice_coordination.transpose(1, 2, 0)
            ).tolist(),
        } | ({"notes": list(self.notes)} if self.notes else {})

    def _list_table_rows(self) -> dict[str, list[tuple[int, float, float, str]]]:
        """Return the number, radius, cutoff and neighbor count of each shell, keyed by sublattice pair."""
        radii, cutoffs = (
            np.reshape(lengths, (*self.sublattice_coordination.shape[1:], -1)) for lengths in (self.radii, self.cutoffs)
        )
        rows = {}
        for a, b in zip(*np.triu_indices(len(radii)), strict=True):
            name = "" if self.groups is None else f"@{self.sublattices[a].number} to @{self.sublattices[b].number}"
            rows[name] = [
                (
                    s + 1,
                    float(radii[a, b, s]),
                    float(cutoffs[a, b, s]),
                    _format_count_range(*self._coordination_statistics[:, s, a, b]),
                )
                for s in range(len(self))
            ]
        return rows

    def table(self) -> Table:
        pair_column = [] if self.groups is None else ["sublattices"]
        rows = [
            [name][: len(pair_column)] + list(row)
            for name, shell_rows in self._list_table_rows().items()
            for row in shell_rows
        ]
        title = f"Shells ({self.method}) among {len(self.sites)} sites"
        return Table(
            [*pair_column, "shell", "radius (A)", "cutoff (A)", "neighbors"], rows, title, self.notes, digits=3
        )

    def summary(self) -> str:
        """Describe the shells in one line per pair of sublattices."""
        return "\n".join(
            f"Shells {name and name + ' '}({self.method}): "
            + ", ".join(f"{n} at {r:.3f} A" for _, r, _, n in shell_rows)
            for name, shell_rows in self._list_table_rows().items()
        )


def _format_count_range(mean: float, minimum: float, maximum: float) -> str:
    return f"{maximum:.0f}" if minimum == maximum else f"{mean:.2f} ({minimum:.0f} to {maximum:.0f})"


@insert_shared_arguments
def find_shells(
    atoms: StructureLike,
    shells: int | None = None,
    *,
    sites: SitesLike | None = None,
    cutoffs: Sequence[float] | None = None,
    coordination: Sequence[int] | None = None,
    reference: StructureLike | None = None,
) -> Shells:
    """Find the neighbor shells of a structure, in time and memory linear in the number of atoms.

    Args:
        {atoms}
        shells: The number of shells. Default: 2, or as many as ``cutoffs`` or ``coordination`` define.
        {shell_options}

    Returns:
        The bonds, with the ``radii`` and ``cutoffs`` of the shells in angstrom and their mean ``coordination``.

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("bcc", 4, "Fe", a=2.87)
        >>> print(sro.find_shells(atoms).summary())
        Shells (detected): 8 at 2.485 A, 6 at 2.870 A
    """
    options = ShellOptions(sites=sites, cutoffs=cutoffs, coordination=coordination, reference=reference)
    return find_extended_shells(atoms, shells, extra_count=0, **options)


class _ShellRequest(NamedTuple):
    """The validated arguments of `find_extended_shells`."""

    indices: np.ndarray
    groups: np.ndarray | None
    sublattices: tuple[Sublattice, ...]
    number: int
    extra_count: int
    radii: list[float] | None
    counts: list[int] | None
    renumber: bool


def find_extended_shells(
    atoms: StructureLike,
    shells: int | None,
    *,
    extra_count: int,
    renumber: bool = False,
    **options: Unpack[ShellOptions],
) -> Shells:
    """As `find_shells`, with up to ``extra_count`` additional shells if those are distinct too.

    With ``renumber``, the sites of a large structure may be listed in spatial order instead of atom order.
    """
    atoms, options = as_atoms(atoms), validate_shell_options(options)
    cutoffs, coordination = options.get("cutoffs"), options.get("coordination")
    if cutoffs is not None and coordination is not None:
        raise InputError("Both cutoffs and coordination were given. Give one of them.")
    radii = None if cutoffs is None else [validate_positive("A cutoff", value) for value in np.ravel(cutoffs).tolist()]
    counts = (
        None if coordination is None else [validate_integer("coordination", n) for n in np.ravel(coordination).tolist()]
    )
    definitions = radii if radii is not None else counts
    default_count = 2 if definitions is None else len(definitions)
    shell_count = validate_integer("shells", default_count if shells is None else shells, 1, MAX_SHELLS)
    if definitions is not None and len(definitions) < shell_count:
        raise InputError(
            f"{shell_count} shells are needed, but only {len(definitions)} are defined. Provide one value per shell."
        )
    if radii is not None and (np.diff(radii) <= 0).any():
        raise InputError(f"cutoffs must increase, since they are the outer shell radii; got {radii}.")
    sublattices = select_sublattices(atoms, options.get("sites"))
    if counts is not None and len(sublattices) > 1:
        raise InputError(
            f"coordination describes one sublattice, and these are several: {format_sublattice_list(sublattices)}. "
            "Choose one with sites."
        )
    indices, groups = _merge_sublattices(sublattices)
    geometry = build_site_geometry(
        atoms, indices, groups, options.get("reference"), use_raw_positions=radii is not None
    )
    reported_sublattices = () if len(indices) == len(atoms) and groups is None else sublattices
    request = _ShellRequest(indices, groups, reported_sublattices, shell_count, extra_count, radii, counts, renumber)
    result = None
    if geometry.kind is LatticeKind.UNEXAMINED:  # Most ideal cells have uniform coordination and need no defect search.
        with suppress(NoShellsError), capture_warnings(silent=True) as messages:
            result = _list_bonds(geometry, request)
        exact_grid = geometry.grid
        geometry = geometry if result is not None and result.uniform else analyze_defects(geometry)
        if messages or geometry.host is not None or geometry.strain or geometry.grid is not exact_grid:
            result = None
    if result is None:
        result = _list_bonds(geometry, request)
    notes = _collect_shell_warnings(geometry, result)
    warn(*notes)
    return replace(result, notes=notes) if notes else result


def _list_bonds(geometry: SiteGeometry, request: _ShellRequest) -> Shells:
    indices, groups, sublattices, shell_count, extra_count, radii, counts, renumber = request
    grid, method = geometry.grid, "by cutoffs" if radii else "by neighbor counts" if counts else "detected"
    # Sample each pair of sublattices from the smaller one, whose sites have more neighbors on the other.
    sizes = [len(sublattice.sites) for sublattice in sublattices] or [len(indices)]
    pairs = [(a, b) for a, b in np.ndindex(len(sizes), len(sizes)) if (sizes[a], a) <= (sizes[b], b)]
    views = {pair: grid._replace(pair=pair) for pair in pairs}
    if radii is not None:
        pair_cutoffs = dict.fromkeys(pairs, np.array(radii[:shell_count]) + _CUTOFF_MARGIN)
    elif counts is not None:
        pair_cutoffs = {(0, 0): derive_cutoffs_from_counts(grid, counts[:shell_count])}
    else:
        pair_cutoffs = {
            pair: detect_cutoffs(geometry.host or view, shell_count, extra_count, geometry.strain)
            for pair, view in views.items()
        }
    shell_cutoffs = np.zeros((len(sizes), len(sizes), min(map(len, pair_cutoffs.values()))))
    mean_radii, expected_count = shell_cutoffs.copy(), 0.0
    for (a, b), view in views.items():
        shell_cutoffs[a, b] = shell_cutoffs[b, a] = pair_cutoffs[a, b][: shell_cutoffs.shape[-1]]
        radius, mean_count = _compute_mean_radii(view, shell_cutoffs[a, b], geometry.deformation)
        mean_radii[a, b] = mean_radii[b, a] = radius
        expected_count += mean_count * sizes[a] * (1 + (a != b))
    if expected_count > 2 * MAX_BONDS:
        raise InputError(
            f"These shells hold about {expected_count // 2:,.0f} bonds; the limit is {MAX_BONDS:,}. Use fewer."
        )
    repeats = geometry.repeats
    order = grid.order if repeats is None else repeats.sites.ravel()
    if (
        renumber
        and len(indices) > _CACHE_BLOCK_SITES
        and np.median(np.abs(np.diff(order[:_CACHE_BLOCK_SITES]))) > len(indices) / 10
    ):
        # In random atom order every neighbor access is a cache miss, so list the sites in spatial order.
        identity = np.arange(len(indices), dtype=np.int32)
        indices, groups = indices[order], None if groups is None else groups[order]
        if repeats is None:
            grid = grid._replace(order=identity, slots=identity)
        else:
            repeats = repeats._replace(sites=identity.reshape(repeats.sites.shape))
    lengths = (mean_radii[0, 0], shell_cutoffs[0, 0]) if groups is None else (mean_radii, shell_cutoffs)
    if repeats is None:
        offsets, neighbors = build_neighbor_rows(grid, shell_cutoffs, int(expected_count))
    else:
        offsets, neighbors = tile_neighbor_rows(repeats, shell_cutoffs)
    geometry = geometry._replace(grid=grid, repeats=repeats)
    result = Shells(
        indices, offsets, neighbors, lengths[0], lengths[1], method + geometry.method, geometry, sublattices, groups
    )
    if (result.coordination == 0).any():
        empty_shell = int(result.coordination.argmin())
        raise InputError(
            f"Shell {empty_shell + 1}, up to {shell_cutoffs[..., empty_shell].max():.3g} angstrom, holds no bond. Use "
            "a larger cutoff."
        )
    return result


def _merge_sublattices(sublattices: Sequence[Sublattice]) -> tuple[np.ndarray, np.ndarray | None]:
    """Return the sorted sites of all sublattices, and their sublattice indices if there are several."""
    if len(sublattices) == 1:
        return sublattices[0].sites, None
    indices = np.concatenate([sublattice.sites for sublattice in sublattices])
    order = np.argsort(indices, kind="stable")
    groups = np.repeat(
        np.arange(len(sublattices), dtype=np.uint8), [len(sublattice.sites) for sublattice in sublattices]
    )
    return indices[order], groups[order]


def _compute_mean_radii(grid: CellList, shell_cutoffs: np.ndarray, deformation: np.ndarray) -> tuple[np.ndarray, float]:
    """The mean bond length in each shell after ``deformation``, and the mean number of neighbors in all shells."""
    distances, vectors = find_neighbor_vectors(grid, sample_sites(grid), float(shell_cutoffs[-1]))
    is_bond = np.isfinite(distances)
    shell_indices = np.searchsorted(shell_cutoffs[:-1], distances[is_bond])
    lengths = np.linalg.norm(vectors[is_bond] @ deformation, axis=1)
    with np.errstate(invalid="ignore"):
        bond_counts = np.bincount(shell_indices, minlength=len(shell_cutoffs))
        mean_radii = np.bincount(shell_indices, lengths, len(shell_cutoffs)) / bond_counts
    return mean_radii, len(lengths) / len(distances)


def _collect_shell_warnings(geometry: SiteGeometry, result: Shells) -> tuple[str, ...]:
    """Return a warning if some bonds may be assigned to the wrong shell."""
    if geometry.unmapped_count:
        return (
            f"{geometry.unmapped_count} of {len(result.sites)} atoms have no site on the lattice, as at a boundary "
            "or a "
            "fault. Their bonds are sorted by length, and some may be in the wrong shell. Exclude them with `sites`.",
        )
    if geometry.kind is not LatticeKind.IRREGULAR:
        return ()
    # Use only the first shell, so that the count is independent of the number of shells requested.
    degrees = result.degrees()[:, 0]
    groups = np.zeros(len(degrees), np.uint8) if result.groups is None else result.groups
    irregular_count = 0
    for group in np.unique(groups):
        group_degrees = degrees[groups == group]
        irregular_count += int(np.count_nonzero(group_degrees != np.bincount(group_degrees).argmax()))
    count_message = f"{irregular_count} of {len(degrees)} atoms have an unusual number of neighbors"
    if geometry.host is not None:
        return (
            (f"The crystal has defects, where bonds are sorted by length. {count_message}.",) if irregular_count else ()
        )
    if result.uniform:
        return ()
    return (
        f"The atoms form no single lattice, so bonds are sorted by length. {count_message} in the first shell, "
        "from defects or from bonds in the wrong shell. If the structure is hot, relax it or give a reference.",
    )


def find_sublattice_shells(atoms: Atoms, shells: int | None = None, **options: Unpack[ShellOptions]) -> Shells:
    """As `find_shells`, for callers that support only one sublattice."""
    options["sites"] = select_sites(atoms, options.get("sites"))
    return find_shells(atoms, shells, **options)


class ShellCache:
    """Cache of the shells of the last structure, for callers that change species more often than positions."""

    def __init__(self) -> None:
        self._cached: tuple[tuple[np.ndarray, ...], Shells] | None = None

    def find(self, atoms: Atoms, shells: int | None, options: ShellOptions, check: Callable[[Shells], None]) -> Shells:
        """Return the cached shells, or call `find_shells` and ``check`` if the sites have changed."""
        sublattices = select_sublattices(atoms, options.get("sites"))
        key = (
            atoms.positions,
            atoms.cell.array,
            atoms.pbc,
            np.array(len(sublattices)),
            *(sublattice.sites for sublattice in sublattices),
        )
        cached = self._cached
        if cached is None or not all(map(np.array_equal, key, cached[0])):
            result = find_shells(atoms, shells, **(options | ShellOptions(sites=sublattices)))
            check(result)
            cached = self._cached = tuple(array.copy() for array in key), result
        return cached[1]
