"""`fit_interactions`: interactions at 0 K from any ASE calculator."""

from typing import Unpack

import numpy as np

from sroase.calculators.catalogue import as_calculator
from sroase.calculators.checks import check_calculator, is_lattice_model
from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.progress import Progress
from sroase.core.types import CalculatorLike, ExecutorLike, StructureLike
from sroase.core.validation import resolve_seed, validate_choice
from sroase.core.warning import attach_warnings
from sroase.execution.executors import check_executor, open_executor
from sroase.fitting.candidates import find_candidate_shells
from sroase.fitting.energies import CellEnergyEvaluator, CellTemplate
from sroase.fitting.fit_result import TermOptions, get_potential_provenance
from sroase.fitting.icet_expansion import fit_icet_expansion
from sroase.fitting.regression import annotate_poor_fit, fit_by_regression
from sroase.fitting.three_energy import fit_three_energy
from sroase.lattice.shells import ShellOptions, find_shells, validate_shell_options
from sroase.lattice.tiling import choose_repeats, find_repeating_unit, tile_with_options
from sroase.models.interactions import PairInteractions
from sroase.order.target import parse_alloy
from sroase.structure.composition import CompositionLike, round_species_counts
from sroase.structure.conversion import as_atoms, clear_occupancy
from sroase.structure.sites import select_sites

FIT_METHODS = ("regression", "three-energy", "icet")
FIT_SITE_COUNT = 250

_SHRINK_THRESHOLD = 1000  # Sites. A larger cell is replaced by a smaller one of the same lattice.
_MIN_SOLUTE_COUNT = 40  # Atoms of the rarest species in that smaller cell.


@attach_warnings
@insert_shared_arguments
def fit_interactions(
    atoms: StructureLike,
    composition: CompositionLike,
    calc: CalculatorLike | None = None,
    *,
    shells: int | None = None,
    many_body: bool | None = None,
    method: str = "regression",
    cells: int | None = None,
    relax: bool = False,
    relax_cell: bool = False,
    shrink: bool = True,
    seed: int | None = None,
    executor: ExecutorLike = 1,
    progress: Progress | None = None,
    **options: Unpack[ShellOptions],
) -> PairInteractions:
    """Fit interactions to the energies of a calculator at 0 K. For finite temperature, see `predict`.

    On a slab, particle or boundary, the fit includes site energies that depend on species and coordination.

    Args:
        atoms: The lattice, as ASE ``Atoms`` or a pymatgen ``Structure``. It is not modified. A few hundred sites are
            sufficient.
        {composition}
        {calc}
        shells: The number of shells of V. Default: 2, or more if over 1 % of the variance remains unexplained.
        many_body: Let the regression add the triplets and quadruplets that the data support. Default: true, unless
            ``shells`` is set.
        method: ``"regression"`` (the default) fits the energies of random cells to their bond counts, ``"icet"`` fits a
            cluster expansion with triplets, and ``"three-energy"`` uses the pure elements and ordered binaries, on fcc
            or bcc.
        cells: The number of random cells. Default: 200, or ten per unknown.
        relax: Relax the ions of each cell. Default: false.
        relax_cell: Also relax its shape and volume. Default: false.
        shrink: Reduce an ideal lattice of over 1000 sites to 250 or more, with 40 atoms of the rarest species. Default:
            true.
        {seed}
        {executor}
        {progress}
        {shell_options}

    Returns:
        `PairInteractions`, with standard errors and the cross-validated ``r2``.

    Example:
        >>> import sroase as sro
        >>> lattice = sro.build_lattice("fcc", 3, "CuAu", a=3.85)
        >>> epi = sro.fit_interactions(lattice, "CuAu", "EMT", cells=20, seed=1)
        >>> bool(epi["Au-Cu"][0] > 0), epi.r2 > 0.9
        (True, True)
    """
    atoms, fractions = as_atoms(atoms), parse_alloy(composition)
    calc, seed = as_calculator(calc, atoms), resolve_seed(seed)
    validate_choice("method", method, FIT_METHODS)
    check_executor(executor)
    if cells is not None and method == "three-energy":
        raise InputError(f"cells={cells} is invalid with method='three-energy', which uses fixed ordered cells.")
    if many_body and method != "regression":
        raise InputError(f"many_body=True is invalid with method={method!r}, which fits pairs only.")
    if is_lattice_model(calc) and (relax or relax_cell):
        raise InputError("`relax` and `relax_cell` are invalid with a lattice model, which has no forces.")
    lattice = atoms.copy()
    sites = select_sites(atoms, options.get("sites"))
    lattice_options = validate_shell_options(options)
    lattice.set_constraint()
    clear_occupancy(lattice, sites)
    lattice_options["sites"] = sites
    # The sites and reference of a lattice model are tied to its original cell.
    if shrink and len(sites) > _SHRINK_THRESHOLD and "reference" not in lattice_options and not is_lattice_model(calc):
        unit_cell, unit_sites = find_repeating_unit(lattice, sites)
        repeats = choose_repeats(
            unit_cell,
            len(unit_sites),
            max(FIT_SITE_COUNT, min(_MIN_SOLUTE_COUNT / min(fractions.values()), len(sites))),
        )
        if len(unit_sites) * np.prod(repeats) < len(sites):
            lattice, lattice_options = tile_with_options(unit_cell, repeats, lattice_options | {"sites": unit_sites})
    all_shells = (
        find_candidate_shells(lattice, shells, lattice_options)
        if method == "regression"
        else find_shells(lattice, shells, **lattice_options)
    )
    shell_count = len(all_shells) if shells is None and lattice_options.keys() & {"cutoffs", "coordination"} else shells
    check_calculator(calc, {*fractions, *np.delete(np.array(lattice.symbols), all_shells.sites)}, stress=relax_cell)
    template = CellTemplate(lattice, all_shells.sites, tuple(fractions))
    provenance = {"method": method, **get_potential_provenance(calc, {*fractions, *lattice.symbols})}
    with open_executor(executor) as worker_pool:
        evaluator = CellEnergyEvaluator(calc, relax, relax_cell, worker_pool, progress)
        if method == "three-energy":
            fit = fit_three_energy(template, all_shells, evaluator)
        else:
            species_counts = round_species_counts(fractions, len(all_shells.sites))
            rng = np.random.default_rng(seed)
            if method == "icet":
                fit = fit_icet_expansion(template, all_shells, species_counts, cells, rng, evaluator)
            else:
                fit = fit_by_regression(
                    template, all_shells, species_counts, cells, rng, evaluator, TermOptions(shell_count, many_body)
                )
            remedy = "Increase `cells`, or run MonteCarlo directly on the potential."
            fit = annotate_poor_fit(fit, str(provenance["potential"]), remedy)
            provenance |= {"seed": seed, "counts": dict(zip(fractions, species_counts, strict=True))}
    provenance |= {
        "composition": fractions,
        "model": "relaxed" if relax or relax_cell else "rigid",
        "relax": relax or relax_cell,
        "relax_cell": relax_cell,
        "cell": lattice.cell.array,
    }
    return fit.to_interactions(all_shells, provenance)
