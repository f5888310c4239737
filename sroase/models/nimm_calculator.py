"""Lattice interactions as an ASE calculator."""

from collections.abc import Sequence
from typing import Unpack

import numpy as np
from ase import Atoms
from ase.calculators.calculator import Calculator, all_changes

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.provenance import propagate_record
from sroase.core.types import StructureLike
from sroase.lattice.shells import ShellCache, ShellOptions, Shells, validate_shell_options
from sroase.models.expansion.model import ExpansionModel
from sroase.models.expansion.terms import CellExpansion
from sroase.models.interactions import PairInteractions, as_interactions, compute_pair_energy
from sroase.models.model import EnergyModel, Setting
from sroase.models.nimm import NIMMSolution, compute_free_energy, compute_kT, solve_nimm
from sroase.models.pairs import PairModel
from sroase.order.alpha import WarrenCowley
from sroase.order.counting import count_bonds, count_neighbor_species
from sroase.order.target import SROTarget, parse_alloy
from sroase.structure.composition import round_species_counts
from sroase.structure.conversion import as_atoms, count_site_amounts
from sroase.structure.occupancy import find_partial_occupancy
from sroase.structure.sites import encode_site_species, get_species_and_types, select_sites


@insert_shared_arguments
class NIMMCalculator(Calculator):
    """An ASE calculator for the pair energy E = -(1/2) sum of V_ij over unlike bonds, in eV, which also predicts order.

    The energy depends on the shell of a bond and not on its length, so the forces are zero. `get_sro`, `get_target` and
    `get_configurational_free_energy` use the pair approximation of `solve_nimm`. They ignore the site terms and larger
    clusters of fitted interactions, which are included in the energy and in Monte Carlo.

    Args:
        interactions: `PairInteractions`, or a dict of V in eV.
        temperature_K: The default temperature of those three methods, in kelvin. Default: none.
        {shell_options}

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("bcc", 3, "NiAl", a=2.88)
        >>> atoms.symbols = "NiAl" * 27
        >>> round(sro.NIMMCalculator({"Al-Ni": 0.1}).get_potential_energy(atoms) / len(atoms), 6)
        -0.2
    """

    implemented_properties = ["energy", "free_energy", "energies", "forces"]
    lattice_model = True
    cache_key = "sroase.thermo.calculator.NIMMCalculator"

    def __init__(
        self, interactions: PairInteractions, temperature_K: float | None = None, **options: Unpack[ShellOptions]
    ) -> None:
        self.interactions = as_interactions(interactions)
        self.options = validate_shell_options(options)
        self._shell_cache = ShellCache()
        self._terms: CellExpansion | None = None
        super().__init__(temperature_K=temperature_K)

    def set(self, **kwargs: float | None) -> dict[str, object]:
        """Change ``temperature_K``, the only parameter."""
        if unknown_keys := sorted(set(kwargs) - {"temperature_K"}):
            raise InputError(f"Only temperature_K can be set, not {', '.join(unknown_keys)}. Create a new calculator.")
        if (temperature_K := kwargs.get("temperature_K")) is not None:
            compute_kT(temperature_K)
        return super().set(**kwargs)

    @property
    def temperature_K(self) -> float | None:
        """The default temperature."""
        return self.parameters.get("temperature_K")

    @temperature_K.setter
    def temperature_K(self, value: float | None) -> None:
        self.set(temperature_K=value)

    def identity(self) -> dict[str, object]:
        """The data that define the energy, for `describe_calculator`."""
        document = self.interactions.as_dict()
        return {**{key: document[key] for key in ("V_eV", "expansion") if key in document}, **self.options}

    def energy_model(self, setting: Setting) -> EnergyModel | None:
        """The compiled model for Monte Carlo, or None for a subclass that overrides `calculate`."""
        if type(self).calculate is not NIMMCalculator.calculate:
            return None
        self.interactions.check_places(setting.shells)
        model = PairModel if self.interactions.expansion is None else ExpansionModel
        return model(setting, self.interactions, self.options)

    def _get_shells(self, atoms: Atoms) -> Shells:
        """The shells of ``atoms``. They are cached until the sites move."""
        uses_all_atoms = "sites" not in self.options and find_partial_occupancy(atoms) is None
        sites = np.arange(len(atoms)) if uses_all_atoms else select_sites(atoms, self.options.get("sites"))
        options = self.options | {"sites": sites}
        return self._shell_cache.find(atoms, self.interactions.reach, options, self.interactions.check_lattice)

    def calculate(
        self,
        atoms: Atoms | None = None,
        properties: Sequence[str] = ("energy",),
        system_changes: Sequence[str] = all_changes,
    ) -> None:
        """Calculate the energy, and the atomic energies if ``properties`` includes them."""
        self.results = {}
        if atoms is not None:
            self.atoms = atoms.copy()
        atoms = self._get_structure(None)
        shells = self._get_shells(atoms)
        species, types = get_species_and_types(atoms, shells.sites)
        V = self.interactions.matrix(species)
        if self.interactions.expansion is not None:
            return self._calculate_expansion(atoms, shells)
        energy = compute_pair_energy(V, count_bonds(shells, types, len(species))) + 0.0
        self.results = {"energy": energy, "free_energy": energy, "forces": np.zeros((len(atoms), 3))}
        if "energies" in properties:
            neighbor_counts = count_neighbor_species(shells, types, len(species))
            self.results["energies"] = np.zeros(len(atoms))
            self.results["energies"][shells.sites] = -0.25 * np.einsum("nsk,snk->n", neighbor_counts, V[:, types])

    def _calculate_expansion(self, atoms: Atoms, shells: Shells) -> None:
        basis, values = self.interactions.coefficients()
        if self._terms is None or self._terms.shells is not shells:
            self._terms = CellExpansion(basis, atoms, shells)
        energies = np.zeros(len(atoms))
        energies[shells.sites] = self._terms.compute_site_energies(
            values, encode_site_species(atoms, shells.sites, basis.species)
        )
        energy = float(energies.sum())
        self.results = {
            "energy": energy,
            "free_energy": energy,
            "energies": energies,
            "forces": np.zeros((len(atoms), 3)),
        }

    def _get_pair_shells(self, atoms: Atoms) -> Shells:
        return self._get_shells(atoms).select_shells(slice(self.interactions.shells))

    def _get_structure(self, atoms: StructureLike | None) -> Atoms:
        if atoms is None and self.atoms is None:
            raise InputError("The calculator has no structure yet. Pass atoms.")
        return as_atoms(self.atoms if atoms is None else atoms)

    def _get_temperature(self, temperature_K: float | None) -> float:
        temperature_K = self.temperature_K if temperature_K is None else temperature_K
        if temperature_K is None:
            raise InputError("There is no temperature. Pass temperature_K to this method or to NIMMCalculator.")
        return temperature_K

    def _solve(
        self, atoms: StructureLike | None, temperature_K: float | None
    ) -> tuple[NIMMSolution, Shells, np.ndarray]:
        atoms = self._get_structure(atoms)
        shells = self._get_pair_shells(atoms)
        fractions = parse_alloy(count_site_amounts(atoms, shells.sites))
        solution = solve_nimm(self.interactions, fractions, self._get_temperature(temperature_K))
        return solution, shells, round_species_counts(fractions, len(shells.sites))

    def get_sro(self, atoms: StructureLike | None = None, *, temperature_K: float | None = None) -> WarrenCowley:
        """The equilibrium alpha for the lattice and composition of ``atoms``, regardless of their current order."""
        solution, shells, species_counts = self._solve(atoms, temperature_K)
        return WarrenCowley(solution.species, species_counts, solution.alpha, shells, notes=solution.notes)

    @propagate_record
    def get_target(self, atoms: StructureLike | None = None, *, temperature_K: float | None = None) -> SROTarget:
        """The equilibrium alpha as a target for a designer."""
        return SROTarget.from_order(self.get_sro(atoms, temperature_K=temperature_K))

    def get_configurational_free_energy(
        self, atoms: StructureLike | None = None, *, temperature_K: float | None = None, equilibrium: bool = True
    ) -> float:
        """E - TS of the entire cell in eV, with the pair entropy: at equilibrium, or else at the order of ``atoms``."""
        if equilibrium:
            solution, shells, _ = self._solve(atoms, temperature_K)
            return len(shells.sites) * float(solution.free_energy(shells.coordination.tolist()))
        atoms, kT = self._get_structure(atoms), compute_kT(self._get_temperature(temperature_K))
        shells = self._get_pair_shells(atoms)
        species, types = get_species_and_types(atoms, shells.sites)
        counts = count_bonds(shells, types, len(species))
        p, c = counts / counts.sum(axis=(1, 2), keepdims=True), np.bincount(types) / len(types)
        return len(types) * float(compute_free_energy(p, self.interactions.matrix(species), c, kT, shells.coordination))
