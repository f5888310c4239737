"""The alloy of a prediction: a composition on a lattice, and the supercells built from it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from ase import Atoms
from ase.cell import Cell
from numpy.typing import ArrayLike

from sroase.core.errors import InputError
from sroase.core.types import Calculator, StructureLike
from sroase.core.validation import validate_choice, validate_integer
from sroase.fitting.fit import FIT_SITE_COUNT
from sroase.fitting.lattice_constant import LatticeConstant, find_lattice_constant
from sroase.fitting.regression import generate_random_configurations
from sroase.lattice.build import LATTICES, build_lattice, validate_per_axis
from sroase.lattice.shells import ShellOptions
from sroase.lattice.tiling import choose_repeats, tile_with_options
from sroase.structure.composition import round_species_counts
from sroase.structure.conversion import as_atoms, clear_occupancy
from sroase.structure.sites import select_sites, set_types

Size = int | Sequence[int]

_MIN_SOLUTE_COUNT = 6  # In a fitted cell. A sampled cell has twice as many.

_MAX_SITES = 2_000_000


@dataclass(frozen=True)
class Alloy:
    """The composition ``fractions`` on repeats of ``unit_cell``, whose shells are defined by ``options``.

    ``lattice_name`` is None if the lattice was passed as a structure. With ``has_fixed_cell``, there is no thermal
    expansion.
    """

    fractions: dict[str, float]
    unit_cell: Atoms
    options: ShellOptions
    seed: int
    lattice_name: str | None = None
    has_fixed_cell: bool = False
    constant: LatticeConstant | None = None

    @classmethod
    def from_arguments(
        cls,
        lattice: str | StructureLike,
        fractions: dict[str, float],
        a: float | None,
        c: float | None,
        options: ShellOptions,
        seed: int,
    ) -> Self:
        """Create the alloy from the arguments of `predict`."""
        if not isinstance(lattice, str):
            if a is not None or c is not None:
                raise InputError("`a` and `c` are invalid when `lattice` is a structure. Scale the structure instead.")
            return cls(fractions, as_atoms(lattice), options, seed)
        unit_cell = build_lattice(validate_choice("lattice", lattice, LATTICES), 1, fractions, a=a, c=c)
        if a is None and c is not None:
            raise InputError("`c` requires `a`. Pass both, or neither.")
        alloy = cls(fractions, unit_cell, options, seed, lattice, has_fixed_cell=a is not None)
        return (
            replace(alloy, constant=alloy.get_lattice_constant(unit_cell.cell.array)) if alloy.has_fixed_cell else alloy
        )

    @property
    def unit_site_count(self) -> int:
        """The number of alloy sites in the unit cell."""
        return len(select_sites(self.unit_cell, self.options.get("sites")))

    def choose_size(self, min_sites: float, min_solutes: int = 2 * _MIN_SOLUTE_COUNT) -> list[int]:
        """Return the repeats that give at least ``min_sites`` sites and ``min_solutes`` atoms of the rarest species."""
        if (min_fraction := min(self.fractions.values())) < min_solutes / _MAX_SITES:
            raise InputError(f"An atomic fraction of {min_fraction:.2g} needs over {_MAX_SITES:,} sites, the limit.")
        return choose_repeats(self.unit_cell, self.unit_site_count, max(min_sites, min_solutes / min_fraction))

    @property
    def fit_size(self) -> list[int]:
        """The repeats of the cell on which interactions are fitted."""
        return self.choose_size(FIT_SITE_COUNT, _MIN_SOLUTE_COUNT)

    def count_sites(self, size: Size) -> int:
        """Return the number of sites in ``size`` repeats."""
        return self.unit_site_count * math.prod(validate_per_axis("size", size))

    def count_species(self, size: Size) -> np.ndarray:
        """Return the number of atoms of each species in ``size`` repeats."""
        return round_species_counts(
            self.fractions, validate_integer("The number of sites (size)", self.count_sites(size), 1, _MAX_SITES)
        )

    def build_random_cell(self, size: Size) -> tuple[Atoms, ShellOptions]:
        """Return a random alloy of ``size`` repeats, and its shell options."""
        atoms, options = tile_with_options(self.unit_cell, size, self.options)
        types = generate_random_configurations(self.count_species(size), 1, np.random.default_rng(self.seed))[0]
        set_types(atoms, options["sites"], tuple(self.fractions), types)
        clear_occupancy(atoms, options["sites"])
        return atoms, options

    def optimize_lattice_constant(self, calc: Calculator, on_evaluation: Callable[[], object]) -> Self:
        """Return a copy at the lattice constant that minimizes the energy of the random alloy on ``calc``."""
        assert self.lattice_name is not None
        constant = find_lattice_constant(
            self.lattice_name, self.fit_size, self.fractions, calc, self.seed, on_evaluation
        )
        unit_cell = build_lattice(self.lattice_name, 1, self.fractions, a=constant.a, c=constant.c)
        return replace(self, unit_cell=unit_cell, constant=constant)

    def get_strained_unit_cell(self, supercell: Cell, strained_supercell: ArrayLike) -> np.ndarray:
        """Return the unit cell after the deformation that takes ``supercell`` to ``strained_supercell``."""
        return self.unit_cell.cell.array @ np.linalg.solve(
            supercell.complete(), Cell.new(strained_supercell).complete()
        )

    def get_lattice_constant(self, cell: np.ndarray, volume_error: float = np.nan) -> LatticeConstant | None:
        """Return the lattice constants of the unit ``cell``, whose volume has the relative error ``volume_error``."""
        a, _, c = np.linalg.norm(cell, axis=1).tolist()
        if self.lattice_name == "hcp":
            return LatticeConstant(a, c, a * volume_error / 3, c * volume_error / 3)
        return None if self.lattice_name is None else LatticeConstant(a, None, a * volume_error / 3)
