"""The structural descriptor, which is the input of a surrogate model."""

from collections.abc import Sequence
from typing import Unpack
from weakref import WeakKeyDictionary

import numpy as np
import torch
from ase import Atoms
from ase.data import atomic_numbers
from scipy.linalg import helmert

from sroase.clusters.matching import BondGraph
from sroase.core.errors import InputError
from sroase.core.types import StructureLike
from sroase.core.validation import validate_integer
from sroase.lattice.shells import MAX_SHELLS, ShellOptions, Shells, find_extended_shells, find_sublattice_shells
from sroase.order.counting import compute_alpha
from sroase.order.pairs import iter_pairs
from sroase.order.soft import SoftCounter
from sroase.order.target import parse_alloy
from sroase.structure.composition import CompositionLike
from sroase.structure.conversion import as_atoms
from sroase.structure.sites import encode_site_species

_MAX_DEFAULT_SHELLS = 6
_MAX_TRIPLET_SPECIES = 8  # There are about K^3 / 2 triplet terms per shell.


class _TripletCorrelations:
    """Correlations of an apex site with two of its nearest neighbors, grouped by the shell that joins those two.

    That shell determines the angle: on fcc, shells 1 to 4 give 60, 90, 120 and 180 degrees. If periodic images join
    the two neighbors in several shells, the nearest shell is used.
    """

    def __init__(self, shells: Shells) -> None:
        triplets = (
            BondGraph.from_shells(shells).match((1, 1, shell + 1), all_first_sites=True) for shell in range(len(shells))
        )
        self._sites_by_shell = [torch.from_numpy(np.ascontiguousarray(rows.T, dtype=np.int64)) for rows in triplets]

    def __call__(self, d: torch.Tensor) -> torch.Tensor:
        """Return the mean of d_i(apex) d_j(first) d_k(second), ``(..., S, K, K, K)``. Rows of ``d`` sum to zero."""
        species_count = d.shape[-1]
        rank = species_count - 1  # Independent components of a zero-sum row.
        basis = torch.from_numpy(helmert(species_count)).to(d)
        columns = (d @ basis.T).reshape(-1, d.shape[-2], rank).permute(0, 2, 1).flatten(0, 1).contiguous()
        means = []
        for triplet_sites in self._sites_by_shell:
            apex, first, second = (
                columns.gather(1, sites.to(d.device).expand(len(columns), -1)).unflatten(0, (-1, rank))
                for sites in triplet_sites
            )
            means.append((apex[:, :, None] * first[:, None]).flatten(1, 2) @ second.mT / max(triplet_sites.shape[1], 1))
        reduced = torch.stack(means, dim=1).unflatten(2, (rank, rank))
        full = (basis.T @ (basis.T @ reduced @ basis).flatten(-2)).unflatten(-1, (species_count, species_count))
        return ((full + full.mT) / 2).reshape(*d.shape[:-2], *full.shape[1:])


_triplet_cache: WeakKeyDictionary[SoftCounter, _TripletCorrelations] = WeakKeyDictionary()


def count_descriptor_shells(atoms: Atoms, **options: Unpack[ShellOptions]) -> int:
    """Count the shells within two bond lengths (fcc: 4, bcc: 5), or those defined by ``cutoffs`` or ``coordination``.

    The last of these shells joins the ends of two collinear bonds, and strongly affects the elastic constants.
    """
    if options.get("cutoffs") is not None or options.get("coordination") is not None:
        return len(find_sublattice_shells(atoms, **options))
    radii = find_extended_shells(atoms, 1, extra_count=_MAX_DEFAULT_SHELLS - 1, **options).radii
    return int((radii < 2.05 * radii[0]).sum())


class Descriptor:
    """A differentiable, size-independent feature vector of an occupancy P (N sites, K species).

    With c the mean of P over the sites and d = P - c, the feature groups are:

    - composition: c_i;
    - alpha: alpha_ij of the unlike pairs, for each shell;
    - triplets: the mean of d_i d_j d_k over a site and two nearest neighbors, for each shell that can join those two;
    - variance: the mean of d_i^2, which equals c_i (1 - c_i) for a discrete structure.

    ``names`` holds the name of each feature, and ``groups`` the slice of each group.

    Args:
        composition: A formula or a dict of amounts. Only the species are used.
        shells: Number of neighbor shells. Default: 4. The descriptor of the source paper has 2, and no triplets.
        triplets: Whether to include triplets. Default: true for up to eight species.

    Example:
        >>> import sroase as sro
        >>> sro.Descriptor("CuNi", 1, triplets=False).names
        ['c Cu', 'c Ni', 'alpha1 Cu-Ni', 'variance Cu', 'variance Ni']
    """

    def __init__(self, composition: CompositionLike, shells: int = 4, *, triplets: bool | None = None) -> None:
        self.species = species = tuple(parse_alloy(composition))
        self.shells = validate_integer("shells", shells, 1, MAX_SHELLS)
        self.triplets = len(species) <= _MAX_TRIPLET_SPECIES if triplets is None else bool(triplets)
        self._unlike_pairs, self._all_pairs = (
            torch.triu_indices(len(species), len(species), offset) for offset in (1, 0)
        )
        names_by_group = {"composition": [f"c {symbol}" for symbol in species]}
        for shell in range(1, self.shells + 1):
            names_by_group[f"alpha{shell}"] = [f"alpha{shell} {pair}" for pair, _, _ in iter_pairs(species, like=False)]
        for shell in range(1, self.shells + 1 if self.triplets else 0):
            names_by_group[f"triplet{shell}"] = [
                f"triplet{shell} {i}:{pair}" for i in species for pair, _, _ in iter_pairs(species)
            ]
        names_by_group["variance"] = [f"variance {symbol}" for symbol in species]
        self.names: list[str] = []
        self.groups: dict[str, slice] = {}
        for group, names in names_by_group.items():
            self.groups[group] = slice(len(self.names), len(self.names) + len(names))
            self.names += names

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"Descriptor({''.join(self.species)!r}, shells={self.shells}, triplets={self.triplets})"

    def __call__(self, occupancy: torch.Tensor, counter: SoftCounter) -> torch.Tensor:
        """Return the descriptor ``(..., D)`` of ``occupancy`` ``(..., N, K)`` on the bonds of ``counter``."""
        if len(counter.shells) < self.shells or occupancy.shape[-1] != len(self.species):
            raise InputError(
                f"{self} needs {self.shells} shells and {len(self.species)} species, but `counter` has "
                f"{len(counter.shells)} shells and `occupancy` has {occupancy.shape[-1]} species."
            )
        environments = counter.environments(occupancy)[..., : self.shells, :, :]
        c = occupancy.mean(-2, keepdim=True)
        alpha = compute_alpha(occupancy.mT.unsqueeze(-3) @ environments + 1e-20)[
            ..., self._unlike_pairs[0], self._unlike_pairs[1]
        ]
        # The alpha of an absent species is set to zero.
        is_present = (c[..., self._unlike_pairs[0]] * c[..., self._unlike_pairs[1]]) > 0
        d = occupancy - c
        blocks = [c.squeeze(-2), (alpha * is_present).flatten(-2)]
        if self.triplets:
            if counter not in _triplet_cache:
                _triplet_cache[counter] = _TripletCorrelations(counter.shells)
            means = _triplet_cache[counter](d)[..., : self.shells, :, :, :]
            blocks.append(means[..., self._all_pairs[0], self._all_pairs[1]].flatten(-3))
        return torch.cat([*blocks, (d * d).mean(-2)], dim=-1)

    def of_types(self, types: np.ndarray, counter: SoftCounter) -> np.ndarray:
        """Return the descriptors (B, D) of ``types`` (B, N), which holds the index in ``species`` of each site."""
        batch_size = max(1, 3000 // types.shape[1])
        identity = np.eye(len(self.species))
        batches = (
            torch.from_numpy(identity[types[start : start + batch_size]]) for start in range(0, len(types), batch_size)
        )
        return torch.cat([self(batch, counter) for batch in batches]).numpy()

    def find_shells(self, atoms: Atoms, **options: Unpack[ShellOptions]) -> Shells:
        """Return the neighbor shells of ``sites``, which default to the atoms of the descriptor's species."""
        if options.get("sites") is None:
            is_alloy_site = options["sites"] = np.isin(
                atoms.numbers, [atomic_numbers[symbol] for symbol in self.species]
            )
            if not is_alloy_site.any():
                raise InputError(f"The structure contains none of the species {', '.join(self.species)}.")
        return find_sublattice_shells(atoms, self.shells, **options)

    def measure(self, atoms: StructureLike, **options: Unpack[ShellOptions]) -> np.ndarray:
        """Return the descriptor (D,) of a structure. ``options`` are passed to `find_shells`."""
        return self.measure_all([as_atoms(atoms)], **options)[0][0]

    def measure_all(
        self, structures: Sequence[Atoms], **options: Unpack[ShellOptions]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the descriptors (B, D) and coordination numbers (B, S), reusing the shells of equal geometries."""
        features, coordination, previous_geometry, counter = [], [], None, None
        numbers = [atomic_numbers[symbol] for symbol in self.species]
        for atoms in structures:
            geometry = [atoms.positions, atoms.cell.array, atoms.pbc, np.isin(atoms.numbers, numbers)]
            if (
                counter is None
                or previous_geometry is None
                or not all(map(np.array_equal, geometry, previous_geometry))
            ):
                counter, previous_geometry = SoftCounter(self.find_shells(atoms, **options)), geometry
            features.append(
                self.of_types(encode_site_species(atoms, counter.shells.sites, self.species)[None], counter)[0]
            )
            coordination.append(counter.shells.coordination)
        return np.array(features), np.array(coordination)

    def weights(self, fractions: np.ndarray) -> np.ndarray:
        """Return the weight (D,) of each feature within its group. An alpha is weighted by its bond fraction."""
        weights = np.ones(len(self))
        for shell in range(1, self.shells + 1):
            weights[self.groups[f"alpha{shell}"]] = fractions[self._unlike_pairs.numpy()].prod(axis=0)
        return weights
