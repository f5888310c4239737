"""`site_energies`: relax the host, sample its sites, relax a defect on each sample, and estimate the other sites."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from ase import Atoms
from ase.constraints import FixAtoms
from ase.data import atomic_numbers, chemical_symbols

from sroase.calculators.catalogue import as_calculator
from sroase.calculators.checks import check_calculator
from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import CalculationError, InputError
from sroase.core.progress import Progress, as_progress
from sroase.core.types import CalculatorLike, DatabaseLike, ExecutorLike, StructureLike
from sroase.core.validation import validate_integer
from sroase.core.warning import attach_warnings, warn
from sroase.dynamics.relax import can_relax_cell, describe_residual_stress, get_free_mask, prepare_atoms
from sroase.execution.database import LabelStore
from sroase.execution.executors import check_executor, open_executor
from sroase.lattice.bonds import NearestNeighborBonds
from sroase.lattice.build import repeat_cell
from sroase.lattice.regions import REGIONS, compute_regions
from sroase.lattice.vacuum import check_vacuum
from sroase.properties.point_defects.chemical_potentials import compute_chemical_potentials, parse_chemical_potentials
from sroase.properties.point_defects.host import DEFAULT_DEFECT_STEPS, DefectRunner, RelaxedHost
from sroase.properties.point_defects.layout import DefectSites
from sroase.properties.point_defects.partial_quantities import PartialQuantities, count_exchange_cells
from sroase.properties.point_defects.patches import SiteRelaxations, relax_sites
from sroase.properties.point_defects.relaxation import DefectTask
from sroase.properties.point_defects.result import DEFAULT_CONCENTRATION, SiteEnergies, check_occupancy_conditions
from sroase.properties.point_defects.site_sampling import find_nearest_samples
from sroase.properties.point_defects.statistics import SiteSpectrum, SoluteReference, summarize_groups
from sroase.structure.cell_list import reduce_cell
from sroase.structure.conversion import as_atoms
from sroase.structure.results import count_fixed_shells

DEFAULT_SITE_BUDGET = 1000

_MAX_ATOMS = 200_000  # The spring model then needs about 2 GB.
_MIN_PERIOD = 2.7  # In bond lengths. With a shorter period, a defect and its image have common neighbors.


def is_bulk(atoms: Atoms) -> bool:
    """Return whether the cell can relax its stress: it is periodic, without vacuum and without constraints."""
    return bool(atoms.pbc.all()) and not atoms.constraints and not check_vacuum(atoms)


def count_repeats(atoms: Atoms) -> list[int]:
    """Return the repeats per axis that separate a defect from its images, if ``atoms`` is a perfect bulk crystal."""
    min_period = _MIN_PERIOD * NearestNeighborBonds.from_atoms(atoms, sample=True).length
    if _get_shortest_period(atoms) >= min_period or not is_bulk(atoms) or compute_regions(atoms).defects.any():
        return [1, 1, 1]
    return np.ceil(min_period * atoms.cell.reciprocal().lengths()).astype(int).tolist()


def _get_shortest_period(atoms: Atoms) -> float:
    return np.linalg.norm(reduce_cell(atoms.cell.array, atoms.pbc)[atoms.pbc], axis=1).min(initial=np.inf)


def _prepare_host(structure: Atoms, *, relax_cell: bool) -> Atoms:
    """Return a validated copy without vacancy markers, and with no constraint other than ``FixAtoms``."""
    if len(structure) > _MAX_ATOMS:
        raise InputError(f"The cell has {len(structure):,} atoms, and the limit is {_MAX_ATOMS:,}. Use a smaller cell.")
    # ASE's Cluster class does not support slicing.
    free_mask, atoms = get_free_mask(structure)[structure.numbers != 0], Atoms(structure.copy())
    if (free_mask.any(axis=1) & (is_fixed := ~free_mask.all(axis=1))).any():
        raise InputError("FixCartesian fixes single coordinates, which is not supported for defects. Use FixAtoms.")
    atoms.arrays = {name: values.copy() for name, values in structure.arrays.items()}
    atoms.set_constraint()
    atoms = prepare_atoms(atoms, periodic=False)
    atoms.info = {}
    atoms.set_constraint(FixAtoms(mask=is_fixed) if is_fixed.any() else None)
    if relax_cell and not is_bulk(atoms):
        raise InputError("relax_cell=True is invalid for a cell with vacuum or fixed atoms.")
    atoms = repeat_cell(atoms, repeats) if max(repeats := count_repeats(atoms)) > 1 else atoms
    if len(atoms) < 2:
        raise InputError("A defect needs a cell of at least 2 atoms, and this has 1. Repeat the cell.")
    return atoms


@dataclass(frozen=True)
class _Defect:
    """A ``"vacancy"``, ``"solute"`` or ``"interstitial"`` of the element with the atomic ``number``."""

    name: str
    number: int

    @classmethod
    def parse(cls, symbol: object, atoms: Atoms, *, interstitial: bool) -> "_Defect":
        if not isinstance(symbol, str) or symbol not in atomic_numbers:
            raise InputError(f"`defect` must be a chemical symbol, or X for a vacancy, not {symbol!r}.")
        number = atomic_numbers[symbol]
        if interstitial and not number:
            raise InputError("interstitial=True is invalid for a vacancy. Pass an element as `defect`, or omit it.")
        if not interstitial and (atoms.numbers == number).all():
            raise InputError(f"Every atom is {symbol} already. Use another solute, or interstitial=True.")
        return cls("interstitial" if interstitial else "solute" if number else "vacancy", number)

    def get_replaced_types(self, layout: DefectSites) -> np.ndarray:
        """Return the species replaced on a site of each species.

        On solute sites, that is the most abundant other one.
        """
        is_other_species = layout.environments.species != chemical_symbols[self.number]
        return np.where(
            is_other_species,
            np.arange(len(is_other_species)),
            (np.bincount(layout.environments.types) * is_other_species).argmax(),
        )

    def relax(self, runner: DefectRunner, layout: DefectSites, sites: np.ndarray) -> tuple[SiteRelaxations, np.ndarray]:
        """Relax the defect on ``sites``, and return the energies too.

        A site with the solute gets the reverse substitution.
        """
        host = runner.host
        is_solute_site = (host.atoms.numbers[layout.nearest_atoms[sites]] == self.number) & (self.name == "solute")
        site_types = layout.environments.types[layout.nearest_atoms[sites]]
        replaced_symbols = layout.environments.species[self.get_replaced_types(layout)[site_types]]

        def create_task(index: int, level: int) -> DefectTask:
            if self.name == "interstitial":
                return DefectTask(Atoms([self.number], layout.positions[sites[index], None]), (), self.number, level)
            atomic_number = atomic_numbers[replaced_symbols[index]] if is_solute_site[index] else self.number
            return host.create_substitution([sites[index]], atomic_number, level)

        relaxations = relax_sites(runner, create_task, len(sites))
        return relaxations, np.where(is_solute_site, -1, 1) * relaxations.energies


@dataclass(frozen=True)
class _SiteEstimates:
    """The calculated or estimated energy of every site, with the other per-site arrays of a `SiteSpectrum`."""

    energies: np.ndarray
    is_calculated: np.ndarray
    weights: np.ndarray
    residuals: np.ndarray
    fit_errors: np.ndarray
    errors: np.ndarray
    ends_on: np.ndarray


def _estimate_all_sites(
    layout: DefectSites, sites: np.ndarray, values: np.ndarray, final_positions: np.ndarray, budget: int
) -> _SiteEstimates:
    """Copy the ``values`` of ``sites`` to their equivalent sites, and estimate the energies of the others."""
    final_sites = layout.find_nearest_sites(final_positions)
    ends_on = np.where(final_sites == sites, "", layout.kind_names[layout.kind_indices[final_sites]])
    sample_indices = np.full(len(layout.representatives), -1)
    sample_indices[layout.classes[sites]] = np.arange(len(sites))
    sample_indices, zeros = sample_indices[layout.classes], np.zeros(len(layout.kind_indices))
    if (is_calculated := sample_indices >= 0).all():
        return _SiteEstimates(
            values[sample_indices], is_calculated, zeros + 1, zeros, zeros, zeros, ends_on[sample_indices]
        )
    is_stable, strata, sample_indices = ends_on == "", layout.assign_strata(budget), np.maximum(sample_indices, 0)
    fitted = layout.predict_energies(sites[is_stable], values[is_stable])
    nearest_samples = np.zeros(len(is_calculated), dtype=int)
    estimates = fitted
    # An estimated site inherits the stability and final site of its most similar sample.
    if not is_stable.all():
        nearest_samples = find_nearest_samples(layout.geometry_features, layout.kind_indices, sites)
        is_unstable = ~is_stable[nearest_samples] | ~np.isin(layout.kind_indices, layout.kind_indices[sites[is_stable]])
        estimates = np.where(is_unstable, values[nearest_samples], fitted)

    def estimate_errors(residuals: np.ndarray, sample_sites: np.ndarray) -> np.ndarray:
        """Return, per estimated site, the RMS of its stratum's ``residuals``, pooled with the global RMS."""
        squares, counts = (
            np.bincount(strata[sample_sites], weights, strata.max() + 1) for weights in (residuals**2, None)
        )
        global_mean_square = np.sum(residuals**2) / max(len(residuals), 1)
        return np.sqrt((squares + global_mean_square) / (counts + 1))[strata] * ~is_calculated

    residuals = (values - fitted[sites]) * is_stable
    return _SiteEstimates(
        energies=np.where(is_calculated, values[sample_indices], estimates),
        is_calculated=is_calculated,
        weights=np.where(
            is_calculated, (np.bincount(strata) / np.maximum(np.bincount(strata, is_calculated), 1))[strata], 1
        ),
        residuals=residuals[sample_indices] * is_calculated,
        fit_errors=estimate_errors(residuals[is_stable], sites[is_stable]),
        errors=estimate_errors(values - estimates[sites], sites),
        ends_on=ends_on[np.where(is_calculated, sample_indices, nearest_samples)],
    )


def _get_valid_mask(relaxations: SiteRelaxations, layout: DefectSites, sites: np.ndarray) -> np.ndarray:
    """Return the mask of the successful relaxations. Raises an error if too few remain to estimate the others."""
    is_valid = np.array([label.ok for label in relaxations.labels])
    if reasons := Counter(label.reason.rstrip(".") for label in relaxations.labels if not label.ok):
        summary = f"On {reasons.total()} of {len(sites)} sites, {reasons.most_common(1)[0][0]}."
        if is_valid.sum() < 2 or set(layout.kind_indices[sites]) != set(layout.kind_indices[sites[is_valid]]):
            raise CalculationError(f"{summary} Increase `steps` (--steps), or check the potential.")
        warn(f"{summary} They are estimated from the others, which may bias the result. Increase `steps` (--steps).")
    return is_valid


def _warn_about_cell(host: RelaxedHost, layout: DefectSites, *, needs_interior: bool) -> None:
    atoms, bond_length, regions = host.atoms, layout.environments.bond_length, layout.host_regions
    is_bulk_cell = is_bulk(atoms) and not host.fixed_mask.any()
    if needs_interior and (regions.depth.max() < 2 or (regions.host is None and not is_bulk_cell)):
        warn("No atom is deep inside a crystal, so the energies lack a bulk reference. Use a thicker cell.")
    if (period := _get_shortest_period(atoms)) < _MIN_PERIOD * bond_length:
        warn(
            f"The cell period is {period:.1f} angstrom, so a defect interacts with its periodic images. Use a larger "
            "cell."
        )
    if is_bulk_cell:
        warn(*describe_residual_stress(host.stress, "the energies of defects"))


@attach_warnings
@insert_shared_arguments
def site_energies(
    atoms: StructureLike,
    defect: str,
    calc: CalculatorLike | None = None,
    *,
    interstitial: bool = False,
    budget: int = DEFAULT_SITE_BUDGET,
    relax_cell: bool | None = None,
    steps: int = DEFAULT_DEFECT_STEPS,
    chemical_potentials: Mapping[str, float] | None = None,
    temperature_K: float | None = None,
    concentration: float = DEFAULT_CONCENTRATION,
    seed: int = 1,
    database: DatabaseLike = None,
    executor: ExecutorLike = None,
    progress: Progress | None = None,
) -> SiteEnergies:
    """Calculate the energy of one point defect on every site of a cell, at 0 K with relaxed ions.

    The energy is the formation energy of a vacancy, the segregation energy of a solute relative to the crystalline
    interior, or the insertion energy of an interstitial. The input structure is not modified. Markers ``X`` are
    removed, and ``FixAtoms`` is applied. A perfect crystal is repeated if the defect would otherwise touch its periodic
    images.

    Args:
        {atoms}
        defect: ``"X"`` for a vacancy, or the symbol of a solute or an interstitial.
        {calc}
        interstitial: Insert the element on interstitial sites instead of substituting it. Default: false.
        budget: The maximum number of inequivalent sites to calculate. The others are estimated. Default: 1000.
        relax_cell: First relax the shape and volume of the cell to zero stress. Default: true for a periodic cell
            without vacuum or fixed atoms, if the calculator provides stress.
        steps: The maximum number of force calls per defect. Default: 300.
        chemical_potentials: In eV by symbol: of the host's species for a vacancy, or of the interstitial. Default:
            those of this alloy for a vacancy, and zero, which is the free atom in EAM and MEAM, for an interstitial.
        temperature_K: Adds the occupancy at this temperature to the table and the file. Default: none.
        concentration: The interior concentration of a solute or an interstitial, per atom. Default: 0.001.
        seed: Selects the sample of sites. Default: 1, so that a repeated call resumes from the database.
        {database}
        {executor}
        {progress}

    Returns:
        A result in eV, with ``positions``, ``energies`` and ``estimated`` for each site; ``mean``, ``spread`` and their
        ``error`` and ``spread_error``; the same for a group, as ``sites["Cr"].mean``; ``chemical_potentials``;
        ``occupancy(temperature_K)``; and ``write(path)``.

    Example:
        >>> import sroase as sro
        >>> sites = sro.site_energies(sro.build_lattice("fcc", 3, "Ni", a=3.52), "X", "Onat2014")
        >>> round(sites.mean, 2), sites.calculated, len(sites.energies)
        (1.47, 1, 108)
    """
    structure = as_atoms(atoms)
    host_atoms = _prepare_host(structure, relax_cell=bool(relax_cell))
    calc = as_calculator(calc, structure)
    point_defect = _Defect.parse(defect, host_atoms, interstitial=bool(interstitial))
    species = sorted(host_atoms.symbols.species())
    relax_cell = bool(is_bulk(host_atoms) and can_relax_cell(calc) if relax_cell is None else relax_cell)
    budget, steps, seed = (
        validate_integer("budget", budget),
        validate_integer("steps", steps),
        validate_integer("seed", seed, 0),
    )
    check_calculator(calc, [*species, defect], stress=relax_cell)
    check_occupancy_conditions(temperature_K, concentration)
    check_executor(executor)
    reference_species = {"vacancy": species, "solute": [], "interstitial": [defect]}[point_defect.name]
    potentials = parse_chemical_potentials(chemical_potentials, reference_species)

    as_progress(progress)("relaxing the cell", 0, None)
    host = RelaxedHost(host_atoms, calc, LabelStore.from_database(database), relax_cell=relax_cell, steps=steps)
    layout = DefectSites(host_atoms, host, interstitial=bool(interstitial))
    _warn_about_cell(host, layout, needs_interior=not interstitial and potentials is None)
    sites = layout.select_sample(budget, seed)
    with open_executor(
        host.select_executor(len(sites) + count_exchange_cells(len(reference_species)), executor)
    ) as worker_pool:
        runner = DefectRunner(host, worker_pool, progress)
        if point_defect.name == "vacancy" and potentials is None:
            potentials = compute_chemical_potentials(runner, layout, seed, count_fixed_shells(structure))
        relaxations, values = point_defect.relax(runner, layout, sites)
    potentials = potentials or PartialQuantities.from_exact_values(dict.fromkeys(reference_species, 0.0))
    if point_defect.name != "solute":
        values = values + (-potentials.values[0] if interstitial else potentials.values[layout.kind_indices[sites]])

    is_valid = _get_valid_mask(relaxations, layout, sites)
    if point_defect.name == "vacancy" and (values[is_valid] < 0).any():
        warn("On some sites a vacancy lowers the energy, so the cell is not in equilibrium. Anneal it first.")
    final_positions = np.array([label.data["place"] for label in relaxations.labels if label.ok])
    estimates = _estimate_all_sites(layout, sites[is_valid], values[is_valid], final_positions, budget)
    reference = (
        SoluteReference(layout.deep_interior, point_defect.get_replaced_types(layout))
        if point_defect.name == "solute"
        else None
    )
    spectrum = SiteSpectrum(
        estimates.energies if reference is None else reference.subtract_from(estimates.energies, layout.kind_indices),
        estimates.ends_on == "",
        estimates.is_calculated,
        layout.classes,
        layout.kind_indices,
        layout.regions,
        estimates.weights,
        estimates.residuals,
        reference,
        potentials.covariance if point_defect.name == "vacancy" else None,
    )
    groups, environments, is_first_shell = (
        layout.get_summary_groups(),
        layout.environments,
        layout.environments.shells == 0,
    )
    group_summaries = summarize_groups(
        spectrum, environments, layout.find_mixing_groups(), list(groups.values()), count_fixed_shells(structure), seed
    )
    return SiteEnergies(
        defect=point_defect.name,
        element=defect,
        atoms=host.atoms,
        positions=layout.positions,
        energies=spectrum.energies,
        estimated=~estimates.is_calculated,
        estimate_errors=estimates.errors,
        kinds=layout.kind_names[layout.kind_indices],
        regions=np.array(REGIONS)[layout.regions],
        distance=layout.host_regions.distance[layout.nearest_atoms],
        neighbors=dict(
            zip(environments.species.tolist(), environments.count_neighbors(environments.types).T, strict=True)
        ),
        spacing=np.where(is_first_shell, environments.neighbors.distances, 0).sum(axis=1)
        / np.maximum(is_first_shell.sum(axis=1), 1),
        ends_on=estimates.ends_on,
        groups=dict(zip(groups, group_summaries, strict=True)),
        chemical_potentials=potentials.label_by_species(potentials.values),
        chemical_potential_errors=potentials.label_by_species(potentials.errors),
        reference={}
        if reference is None
        else reference.average_by_species(estimates.energies, layout.kind_indices, layout.kind_names),
        calculated=int(is_valid.sum()),
        local=relaxations.patch_site_count,
        local_error=relaxations.patch_error,
        temperature_K=temperature_K,
        concentration=concentration,
        _fit_errors=estimates.fit_errors,
        _interior_weights=layout.deep_interior[layout.nearest_atoms] / layout.deep_interior.sum(),
    )
