"""The base class of energy models, which evaluate and commit changes of species."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np
from ase import Atoms

from sroase.lattice.shells import ShellOptions, Shells
from sroase.order.counting import count_bonds
from sroase.structure.sites import encode_site_species, get_species_and_types


@dataclass(frozen=True, eq=False)
class Setting:
    """The input of an energy model: a private copy of ``atoms``, and the ``shells`` in which order is measured.

    ``movable`` are the indices into ``shells.sites`` whose species may change. ``options`` are those that produced the
    shells. ``guests`` are absent species that a reservoir may supply. A designer passes the initial species and types
    as ``start``, since ``atoms`` does not contain them yet.
    """

    atoms: Atoms
    shells: Shells
    movable: np.ndarray
    rng: np.random.Generator
    options: ShellOptions = field(default_factory=lambda: ShellOptions())
    guests: tuple[str, ...] = ()
    start: tuple[tuple[str, ...], np.ndarray] | None = None


class EnergyModel(ABC):
    """The energy of the species on the sites of a `Setting`. ``types`` are indices into ``species``.

    A subclass implements `energy_of`. For speed, it may also override `cost` with a local calculation and `sweep` with
    a compiled one.

    Args:
        setting: The structure, its sites and the movable ones among them. `MonteCarlo` creates it.

    Example:
        >>> import sroase as sro
        >>> class Field(sro.EnergyModel):
        ...     def energy_of(self, types):
        ...         return 0.1 * self.atoms.positions[types == self.species.index("Cu"), 2].sum()
        >>> atoms = sro.build_lattice("fcc", 2, "CuNi")
        >>> atoms.symbols = "CuNi" * 16
        >>> sro.MonteCarlo(atoms, 50, model=Field, seed=1).run(50)
        >>> bool(atoms.positions[atoms.symbols == "Cu", 2].max() < 2)
        True
    """

    route = "one total energy per swap"  # The evaluation method, as reported in results.
    remarks: tuple[str, ...] = ()  # The reasons why no faster method is used.

    def __init__(self, setting: Setting) -> None:
        self.atoms, self.shells, self.movable, self.rng = setting.atoms, setting.shells, setting.movable, setting.rng
        if setting.start is None:
            self.species = tuple(sorted({*get_species_and_types(self.atoms, self.shells.sites)[0], *setting.guests}))
            self.types = encode_site_species(self.atoms, self.shells.sites, self.species)
        else:
            self.species, self.types = setting.start
        self.trials = self.accepted = 0
        self._energy: float | None = None

    @abstractmethod
    def energy_of(self, types: np.ndarray) -> float:
        """The energy in eV with ``types`` on the sites."""

    @property
    def energy(self) -> float:
        """The energy of the current configuration, in eV."""
        if self._energy is None:
            self._energy = self.energy_of(self.types)
        return self._energy

    def cost(self, sites: np.ndarray, types: np.ndarray) -> float:
        """The energy change in eV from assigning ``types`` to ``sites``. The model is not modified."""
        trial_types = self.types.copy()
        trial_types[sites] = types
        return self.energy_of(trial_types) - self.energy

    def commit(self, sites: np.ndarray, types: np.ndarray, cost: float) -> None:
        """Assign ``types`` to ``sites``. ``cost`` is the energy change, as returned by `cost`."""
        self._energy, self.types[sites] = self.energy + cost, types

    def sweep(self, kT: float, trials: int, potentials: np.ndarray | None = None) -> None:
        """Run ``trials`` Metropolis swaps of two unlike atoms, drawn uniformly from all such pairs.

        With chemical ``potentials`` in eV, one per species, a trial changes the species of one site instead.
        """
        rng, species_count = self.rng, len(self.species)
        for _ in range(trials):
            if potentials is None:
                sites = rng.choice(self.movable, 2)
                while self.types[sites[0]] == self.types[sites[1]]:
                    sites = rng.choice(self.movable, 2)
                types, potential_change = self.types[sites[::-1]], 0.0
            else:
                sites = rng.choice(self.movable, 1)
                types = (self.types[sites] + rng.integers(1, species_count)) % species_count
                potential_change = potentials[types[0]] - potentials[self.types[sites[0]]]
            energy_change = self.cost(sites, types)
            self.trials += 1
            if energy_change - potential_change < kT * rng.exponential():
                self.commit(sites, types, energy_change)
                self.accepted += 1

    def counts(self) -> np.ndarray:
        """The bond counts (S, K, K) of the measured shells. A model that tracks them may override this."""
        return count_bonds(self.shells, self.types, len(self.species))

    def mismatch(self) -> float:
        """The drift in eV of the accumulated energy from an independent calculation, or 0 if they agree."""
        return 0.0

    def fallback(self, types: np.ndarray) -> "EnergyModel | None":
        """A slower exact model of the same setting that resumes from ``types`` after a `mismatch`, if one exists."""
        return None

    def limits(self, temperature_K: float) -> tuple[str, ...]:
        """Notes for the result on the validity of the model at ``temperature_K``."""
        return ()
