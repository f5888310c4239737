"""The sites of a design: neighbor shells, pinned sites and integer species counts."""

from collections.abc import Sequence
from functools import cached_property
from typing import Unpack

import numpy as np
from ase import Atoms

from sroase.core.errors import InputError
from sroase.design.matching import SublatticeCompositions, match_sublattices, warn_if_charge_unbalanced
from sroase.lattice.shells import ShellOptions, Shells, find_extended_shells
from sroase.models.bonds.pair_sampler import PairMetropolisSampler
from sroase.models.model import Setting
from sroase.order.alpha import get_kind_indices
from sroase.order.stars import VectorLattice
from sroase.structure.composition import round_species_counts
from sroase.structure.formula import check_formula, count_element_amounts
from sroase.structure.occupancy import clear_occupancy, count_species_amounts, find_partial_occupancy
from sroase.structure.sites import SitesLike, select_indices, set_types
from sroase.structure.sublattice_species import SublatticeSpecies, strip_sublattice_number
from sroase.structure.sublattices import SUBLATTICE_ARRAY, find_sublattices, record_sublattices


class DesignSites:
    """Neighbor shells, exact species counts and movable sites of a design.

    ``composition`` describes one sublattice, or several by number. ``extended_shells`` has up to ``extra_shell_count``
    more shells than ``shells``. With ``renumber``, ``indices`` may be unsorted. Lattice ``vectors`` replace the shells.
    """

    def __init__(
        self,
        atoms: Atoms,
        composition: dict[str, float] | SublatticeCompositions,
        shells: int,
        *,
        pinned: SitesLike | None = None,
        extra_shell_count: int = 0,
        renumber: bool = False,
        vectors: Sequence[str] | None = None,
        **options: Unpack[ShellOptions],
    ) -> None:
        compositions: SublatticeCompositions = (
            composition if all(type(key) is int for key in composition) else {1: composition}  # type: ignore[assignment, dict-item]
        )
        sublattices = options["sites"] = match_sublattices(atoms, compositions, options.get("sites"))
        self._atoms, self.kinds = atoms, SublatticeSpecies.from_sublattices(compositions)
        self.species, self._sublattice_sizes = (
            self.kinds.names,
            np.array([len(sublattice.sites) for sublattice in sublattices]),
        )
        counts = [
            dict(zip(fractions, round_species_counts(fractions, size), strict=True))
            for fractions, size in zip(compositions.values(), self._sublattice_sizes, strict=True)
        ]
        self.species_counts = np.array([*self.kinds.map_values(counts).values()])
        pinned_atoms = np.zeros(0, dtype=np.int64) if pinned is None else select_indices(atoms, pinned, "pinned")
        if vectors is None:
            self.extended_shells = find_extended_shells(
                atoms, shells, extra_count=extra_shell_count, renumber=renumber, **options
            )
        else:
            lattice = VectorLattice(atoms, **options)
            self.extended_shells = lattice.build_shells(lattice.find_stars_by_label(vectors))
        self.shells, self.indices = self.extended_shells.select_shells(slice(shells)), self.extended_shells.sites
        is_pinned = np.isin(self.indices, pinned_atoms)
        self.movable, groups = np.flatnonzero(~is_pinned), self.shells.groups
        self.movable_groups = (
            [self.movable]
            if groups is None
            else [np.flatnonzero(~is_pinned & (groups == g)) for g in range(len(compositions))]
        )
        self.pinned_types = np.zeros(len(self.indices), dtype=np.uint8)
        self.pinned_types[is_pinned] = get_kind_indices(atoms, self.shells, self.kinds, is_pinned)
        self.movable_counts = self.species_counts - np.bincount(
            self.pinned_types[is_pinned], minlength=len(self.species)
        )
        if (self.movable_counts < 0).any():
            index = int(self.movable_counts.argmin())
            raise InputError(
                f"{self.species_counts[index] - self.movable_counts[index]} pinned sites hold "
                f"{self.species[index]}, but the "
                f"composition, which includes them, has only {self.species_counts[index]}. "
                "Pin fewer sites, or change the composition."
            )
        warn_if_charge_unbalanced(atoms, sublattices, compositions)
        self._expected_formula = count_element_amounts(atoms)
        for symbol, amount in count_species_amounts(atoms, self.indices).items():
            self._expected_formula[symbol] = self._expected_formula.get(symbol, 0) - amount
        for name, amount in zip(self.species, self.species_counts, strict=True):
            self._expected_formula[strip_sublattice_number(name)] = (
                self._expected_formula.get(strip_sublattice_number(name), 0) + amount
            )
        # The species alone may not identify the sublattices afterwards, for example if one species occupies several.
        needs_record = len(sublattices) > 1 or (
            len(self.indices) < len(atoms) and (SUBLATTICE_ARRAY in atoms.arrays or find_partial_occupancy(atoms))
        )
        self._recorded_sublattices = find_sublattices(atoms, sublattices) if needs_record else ()

    def assign_types(self, atoms: Atoms, types: np.ndarray) -> None:
        """Assign ``types`` to the sites of ``atoms``, and verify the resulting chemical formula."""
        old_masses = atoms.get_masses() if atoms.has("momenta") else None
        set_types(atoms, self.indices, self.species, types)
        if old_masses is not None:  # Conserving p^2 / 2m on each site preserves the Maxwell-Boltzmann distribution.
            atoms.arrays["momenta"] *= np.sqrt(atoms.get_masses() / old_masses)[:, None]
        clear_occupancy(atoms, self.indices)
        if self._recorded_sublattices:
            record_sublattices(atoms, self._recorded_sublattices)
        check_formula(
            atoms,
            self._expected_formula,
            "The design",
            rounding=1e-3,
            remedy="Atoms outside `sites` were modified during the run. Create a new designer.",
        )

    def draw_random_types(self, rng: np.random.Generator) -> np.ndarray:
        """Return random types with the exact species counts."""
        types = self.pinned_types.copy()
        for movable, kinds in zip(self.movable_groups, self.kinds.list_members(), strict=True):
            types[movable] = rng.permutation(np.repeat(kinds.astype(np.uint8), self.movable_counts[kinds]))
        return types

    def get_allowed_mask(self) -> np.ndarray:
        """Return whether each species may occupy each site, shape (N, K), or (1, K) for a single sublattice."""
        groups = np.zeros(1) if self.shells.groups is None else self.shells.groups
        return groups[:, None] == self.kinds.groups

    def build_model_setting(self, types: np.ndarray, rng: np.random.Generator) -> Setting:
        """Return the `Setting` of an energy model that starts from ``types``, on the extended shells."""
        return Setting(self._atoms, self.extended_shells, self.movable, rng, start=(self.species, types))

    def build_sampler(
        self, types: np.ndarray, rng: np.random.Generator, shells: Shells | None = None
    ) -> PairMetropolisSampler:
        """Return a `PairMetropolisSampler` that starts from ``types``, on ``shells`` or the target shells."""
        return PairMetropolisSampler(
            shells or self.shells, types, len(self.species), self.movable, rng, self.kinds.groups, supports_bias=True
        )

    def get_random_bond_counts(self, *, extended: bool = False) -> np.ndarray:
        """Return the bond counts (S, K, K) at which alpha is zero, for the mean coordination numbers."""
        groups, coordination = (
            self.kinds.groups,
            (self.extended_shells if extended else self.shells).sublattice_coordination,
        )
        return (
            coordination[:, groups[:, None], groups]
            * np.outer(self.species_counts, self.species_counts)
            / self._sublattice_sizes[groups]
        )

    def get_alpha_resolution(self, *, extended: bool = False) -> np.ndarray:
        """Return the change in each alpha per bond, shape (S, K, K)."""
        return self._alpha_resolution if extended else self._alpha_resolution[: len(self.shells)]

    @cached_property
    def _alpha_resolution(self) -> np.ndarray:
        return (1 + np.eye(len(self.species))) / np.maximum(self.get_random_bond_counts(extended=True), 1e-9)
