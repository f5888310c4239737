"""`sqs`: the optimal small cell for a composition, a lattice and a number of atoms."""

import threading
from collections.abc import Sequence

import numpy as np
from ase import Atoms

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.files import to_json_compatible
from sroase.core.progress import Progress, as_progress
from sroase.core.types import StructureLike, is_structure
from sroase.core.validation import resolve_seed, validate_choice, validate_integer, validate_positive
from sroase.core.version import __version__
from sroase.core.warning import attach_warnings, warn
from sroase.design.matching import SublatticeCompositions
from sroase.design.sqs.problem import SQSProblem
from sroase.design.sqs.result import SQSResult
from sroase.design.sqs.search import SQSSearch
from sroase.lattice.build import build_lattice
from sroase.order.clusters import map_to_supercell_sites, measure_cluster_order
from sroase.order.target import SROTarget, SublatticesLike, parse_sublattices
from sroase.structure.conversion import as_atoms
from sroase.structure.results import record_fixed_order
from sroase.structure.sites import SitesLike
from sroase.structure.sublattices import select_sublattices

SHAPES = ("compact", "all")
MAX_SQS_CELLS = 100
_CONSTRAINED_SHELLS = 3  # In nearly any cell, the search brings these shells to the nearest integer bond counts.
_INTERRUPTED = "The search was interrupted."


@attach_warnings
@insert_shared_arguments
def sqs(
    composition: SublatticesLike | SROTarget | None,
    lattice: str | StructureLike | None = None,
    natoms: int | None = None,
    *,
    a: float | None = None,
    c: float | None = None,
    target: SROTarget | None = None,
    clusters: Sequence[float] | None = None,
    shapes: str = "compact",
    sites: SitesLike | None = None,
    count: int = 1,
    effort: float = 1.0,
    time_limit: float | None = None,
    seed: int | None = None,
    progress: Progress | None = None,
) -> SQSResult:
    """Find the small cell that best represents a random alloy or a target order, by the score of ATAT's mcsqs.

    Cell shapes and arrangements are searched on all cores until the score stops improving. After Ctrl-C, the best
    result so far is returned.

    Args:
        composition: A formula, one formula per sublattice as in ``"LaSr:FeCo"``, or an `SROTarget`. A structure with
            occupancies also defines the lattice. None uses the composition of ``lattice``.
        lattice: ``"fcc"``, ``"bcc"``, ``"hcp"``, ``"sc"``, ``"diamond"`` or a structure.
        natoms: Number of sites, including vacancies. Default: the cell of the given structure, unchanged.
        a: Lattice constant of a named lattice, in angstrom. Default: that of a predicted target, or an estimate from
            the pure elements.
        c: Height of the hcp cell in angstrom. Default: from the ideal c/a ratio.
        target: The target order. Unconstrained correlations take their maximum-entropy values. Default: random.
        clusters: Maximum diameters of pairs, triplets and quadruplets, in angstrom. Default: about as many pairs as the
            cell can match, or the shells of the target, and the smallest triplets.
        shapes: ``"compact"`` keeps periodic images far apart, as needed for DFT. ``"all"`` allows any shape, even if
            ``natoms`` equals the size of the given structure. Default: ``"compact"``.
        sites: The sublattices to fill, as in `find_shells`. Default: the mixed sublattices.
        count: Number of inequivalent cells to return. Default: 1.
        effort: Length of the search relative to the default, which takes up to about 10 s on two cores.
        time_limit: Maximum search time in seconds. ``seed`` alone then no longer fixes the result. Default: none.
        {seed}
        {progress}

    Returns:
        A result with the best ``atoms``, its ``score`` and its ``clusters``, all ``cells`` and their ``scores``, and
        whether it is provably ``optimal``. The cell vectors are integer combinations of the primitive vectors.

    Example:
        >>> import sroase as sro
        >>> best = sro.sqs("CuAu", "fcc", natoms=8, a=3.8, seed=1)
        >>> best.atoms.get_chemical_formula(), best.optimal
        ('Au4Cu4', True)
    """
    if isinstance(composition, SROTarget):
        composition, target = None, composition
    if target is not None and not isinstance(target, SROTarget):
        raise InputError(f"`target` must be an SROTarget, not {type(target).__name__}. For a prediction, pass .target.")
    validate_choice("shapes", shapes, SHAPES)
    count, effort, seed = (
        validate_integer("count", count, 1, MAX_SQS_CELLS),
        validate_positive("effort", effort),
        resolve_seed(seed),
    )
    time_limit = None if time_limit is None else validate_positive("time_limit", time_limit)
    report_progress = as_progress(progress)
    atoms, compositions = _resolve_lattice_and_compositions(composition, lattice, target, sites, a, c)
    if isinstance(lattice, str) and natoms is None:
        raise InputError("No size was given. Set the number of sites, as in natoms=32.")
    uses_input_cell = not isinstance(lattice, str) and natoms == len(atoms) and shapes == "compact"
    problem, rng = (
        SQSProblem(atoms, compositions, sites, None if uses_input_cell else natoms),
        np.random.default_rng(seed),
    )
    is_ordered = target is not None and (target.triplets is not None or np.nan_to_num(target.alpha).any())
    space = problem.build_cluster_space(clusters, target.shells if target and is_ordered else None)
    species_counts = problem.get_species_counts(space)
    forms, is_exhaustive = problem.list_shapes(shapes, rng)
    target_probabilities = (
        problem.estimate_cluster_probabilities(space, target.changed(problem.compositions), seed)
        if target and is_ordered
        else None
    )
    correlations = space.compute_correlations(target_probabilities or space.compute_random_fractions(species_counts))
    search = SQSSearch(space, correlations, species_counts, forms, rng, count)
    stop_reason = _run_search(search, effort, time_limit, report_progress)

    cells = [problem.build_structure(space, candidate.form, candidate.types) for candidate in search.best_candidates]
    orders = [
        measure_cluster_order(space, *map_to_supercell_sites(space, cell, cell.positions), target_probabilities)
        for cell in cells
    ]
    for cell, order in zip(cells, orders, strict=True):
        record = {"score": order.score, "clusters": space.diameters, "target": target and target.as_dict()}
        record["fixed"] = record_fixed_order(cell.numbers, _CONSTRAINED_SHELLS)
        cell.info["sro_design"] = to_json_compatible(record | {"seed": seed, "designer": "sqs", "version": __version__})
    if len(cells) < count:
        warn(f"Only {len(cells)} of {count} inequivalent cells were found.")
    optimal = bool(search.optimality_proof) and (is_exhaustive or bool(search.best_candidates[0].exact.all()))
    reason = (
        search.optimality_proof
        if optimal
        else stop_reason or "The score stopped improving; a higher `effort` may lower it."
    )
    shapes_description = f"{len(forms)} compact shapes" if shapes == "compact" else f"{len(forms)} shapes"
    shapes_description = (
        "the given cell"
        if problem.uses_input_cell
        else shapes_description
        if is_exhaustive
        else f"{shapes_description}, a sample of all"
    )
    scores = [order.score for order in orders]
    return SQSResult(cells, scores, orders[0], optimal, stop_reason == _INTERRUPTED, reason, shapes_description, seed)


def _resolve_lattice_and_compositions(
    composition: SublatticesLike | None,
    lattice: str | StructureLike | None,
    target: SROTarget | None,
    sites: SitesLike | None,
    a: float | None,
    c: float | None,
) -> tuple[Atoms, SublatticeCompositions]:
    """Return the parent structure and the atomic fractions on each of its sublattices."""
    if lattice is None and is_structure(composition):
        composition, lattice = None, composition
    if lattice is None:
        raise InputError("No lattice was given. Name one, such as 'fcc', or give a structure.")
    compositions = parse_sublattices(composition) if composition is not None else target.sublattices if target else None
    if isinstance(lattice, str):
        if compositions is None:
            raise InputError("No composition was given. Give a formula such as CoCrNi.")
        if a is None and target is not None and (target_lattice := target.lattice or {}).get("name") == lattice:
            a, c = target_lattice.get("a"), c or target_lattice.get("c")
        return build_lattice(lattice, 1, next(iter(compositions.values())), a=a, c=c), compositions
    if a is not None or c is not None:
        raise InputError("`a` and `c` apply only to a named lattice. Omit them when `lattice` is a structure.")
    atoms = as_atoms(lattice)
    return atoms, compositions or parse_sublattices(
        {sublattice.number: sublattice.composition for sublattice in select_sublattices(atoms, sites)}
    )


def _run_search(search: SQSSearch, effort: float, time_limit: float | None, report_progress: Progress) -> str:
    """Run the search, and return the reason if it stopped early, or else an empty string."""
    timer = threading.Timer(time_limit or 0, search.stop.fill, [True])
    try:
        if time_limit is not None:
            timer.start()
        for completed_fraction in search.iter_steps(effort):
            report_progress("search", int(100 * completed_fraction), 100)
            if search.stop[0]:
                return "The search stopped at the time limit."
    except KeyboardInterrupt:
        return _INTERRUPTED
    finally:
        timer.cancel()
    return ""
