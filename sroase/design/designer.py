"""Base classes of the designers."""

import inspect
from abc import abstractmethod
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Unpack

import numpy as np

from sroase.clusters.triangles import count_triangle_repeats
from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.files import to_json_compatible
from sroase.core.run import LogLike, Runner, StepStatus
from sroase.core.types import StructureLike, TrajectoryLike
from sroase.core.validation import validate_positive
from sroase.core.version import __version__
from sroase.core.warning import capture_warnings
from sroase.design.matching import SublatticeCompositions, split_composition
from sroase.design.result import DesignResult, get_max_alpha_error
from sroase.design.sites import DesignSites
from sroase.design.swaps.state import SwapSearchState
from sroase.design.swaps.triplets import TripletSearch
from sroase.lattice.shells import ShellOptions
from sroase.order.alpha import measure_order
from sroase.order.pairs import get_pair_indices
from sroase.order.target import SROTarget
from sroase.structure.conversion import as_atoms
from sroase.structure.results import record_fixed_order
from sroase.structure.sites import SitesLike
from sroase.structure.split import merge_split_sites, remove_split_positions

DEFAULT_TOL = 1e-3


class DesignOptions(ShellOptions, total=False):
    """Keyword arguments accepted by every designer, in addition to those of `find_shells`."""

    seed: int | None
    pinned: SitesLike | None
    logfile: LogLike
    trajectory: TrajectoryLike


def commit_design(
    runner: Runner, sites: DesignSites, types: np.ndarray, record: dict[str, object], constrained_shell_count: int = 0
) -> None:
    """Assign ``types`` to the atoms of ``runner``, and store ``record`` in ``info["sro_design"]``.

    All pair counts are constrained in the first ``constrained_shell_count`` shells, so they have no sampling error.
    """
    sites.assign_types(runner.atoms, types)
    metadata = {"seed": runner.seed, "designer": type(runner).__name__, "version": __version__}
    runner.atoms.info["sro_design"] = to_json_compatible(
        record | metadata | {"fixed": record_fixed_order(runner.atoms.numbers, constrained_shell_count)}
    )


@insert_shared_arguments
class Designer(Runner):
    """Base class of the designers, which change the species of ``atoms`` in place at fixed composition.

    Like ASE optimizers, designers are driven by `run` or `irun`. After a run, even an interrupted one, ``atoms`` holds
    the best structure found. A pymatgen ``Structure`` is not modified; the design is then ``designer.atoms``.
    Momenta are rescaled to the new masses, so that each site keeps its kinetic energy.

    Args:
        {atoms}
        composition: Atomic fraction of each species, or one such dict per sublattice number.
        shells: Number of neighbor shells on which the design is evaluated.
        spare: Number of additional shells to include where they can be resolved. Default: 0.
        {seed}
        {pinned}
        {logfile}
        {trajectory}
        {shell_options}

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("fcc", 4, "CuNi", a=3.56)
        >>> target = sro.SROTarget("CuNi", {"Cu-Ni": -0.125})
        >>> isinstance(sro.ARMCDesigner(atoms, target), sro.Designer)
        True
    """

    _vectors: tuple[str, ...] | None = None  # Lattice vectors that replace the neighbor shells.
    _reorders_sites = False  # Whether the site order may differ from the atom order.

    def __init__(
        self,
        atoms: StructureLike,
        composition: dict[str, float] | SublatticeCompositions,
        shells: int,
        *,
        spare: int = 0,
        seed: int | None = None,
        logfile: LogLike = None,
        trajectory: TrajectoryLike = None,
        pinned: SitesLike | None = None,
        **options: Unpack[ShellOptions],
    ) -> None:
        super().__init__(as_atoms(atoms), seed=seed, logfile=logfile, trajectory=trajectory)
        self._rng = np.random.default_rng(self.seed)
        self._split_sites = merge_split_sites(self.atoms)
        if self._split_sites is not None:
            options["sites"], pinned = (
                self._split_sites.map_selection(self.atoms, selection) for selection in (options.get("sites"), pinned)
            )
        self._sites = DesignSites(
            self.atoms if self._split_sites is None else self._split_sites.merged,
            composition,
            shells,
            pinned=pinned,
            extra_shell_count=spare,
            renumber=self._reorders_sites,
            vectors=self._vectors,
            **options,
        )
        self.shells = self._sites.shells
        self.tol = DEFAULT_TOL
        self._step_iterator: Generator[None, None, None] | None = None

    @abstractmethod
    def _iter_steps(self) -> Iterator[None]:
        """Optimize until the error is within ``self.tol`` or stops decreasing, yielding after each step."""

    @abstractmethod
    def _get_best_types(self) -> np.ndarray:
        """Return the species index of each site in the best structure so far."""

    @abstractmethod
    def _get_max_error(self) -> float:
        """Return the largest deviation of the best structure from the target."""

    @abstractmethod
    def _get_design_record(self) -> dict[str, object]:
        """Return the target and the achieved values, for ``atoms.info``."""

    def _count_constrained_shells(self) -> int:
        """Count the leading shells in which all pair counts of the best structure are constrained."""
        return 0

    def _commit(self) -> None:
        split = self._split_sites
        if split is not None and len(self.atoms) > len(split.merged):
            merged = split.merged.copy()
            self.atoms.arrays, self.atoms.info, self.atoms.constraints = merged.arrays, merged.info, merged.constraints
        commit_design(
            self, self._sites, self._get_best_types(), self._get_design_record(), self._count_constrained_shells()
        )
        if split is not None:
            self.atoms.positions = split.sample_positions(self.atoms.numbers, self.seed)

    def converged(self) -> bool:
        """Return whether the largest error of the best structure is within the tolerance."""
        return self._get_max_error() <= self.tol + 1e-12

    def _prepare_steps(self, tol: float) -> Iterator[None]:
        """Return the step iterator, resuming an unfinished one if ``tol`` is unchanged."""
        tol = validate_positive("tol", tol, allow_zero=True)
        if (
            self._step_iterator is None
            or inspect.getgeneratorstate(self._step_iterator) == inspect.GEN_CLOSED
            or tol != self.tol
        ):
            self.tol = tol
            self._step_iterator = (step for step in (() if self.nsteps and self.converged() else self._iter_steps()))
        return self._step_iterator

    def irun(self, tol: float = DEFAULT_TOL, steps: int | None = None) -> Iterator[bool]:
        """Run as a generator that yields, after each step, whether the best structure is within ``tol``."""
        return (self.converged() for _ in self._iter_run_loop(self._prepare_steps(tol), steps, commit_each_step=True))

    def run(self, tol: float = DEFAULT_TOL, steps: int | None = None) -> bool:
        """Run at most ``steps`` steps, and return whether the largest error is within ``tol``."""
        for _ in self._iter_run_loop(self._prepare_steps(tol), steps, commit_each_step=False):
            pass
        return self.converged()


def _check_target_shells(target: SROTarget, sites: DesignSites) -> None:
    """Reject target values for pairs without bonds, and check the coordination numbers of the target."""
    has_no_bonds = sites.get_random_bond_counts() == 0
    for label, shell, _ in target.entries() if has_no_bonds.any() else ():
        if has_no_bonds[(shell, *get_pair_indices(target.species, label))]:
            raise InputError(
                f"The cell has no bond between the sublattices of {label} {target.places[shell]}. Increase `cutoffs`, "
                "or remove this value from the target."
            )
    target_coordination, cell_coordination = target.coordination, sites.shells.coordination.tolist()
    if (
        target_coordination
        and sites.shells.uniform
        and any(a != b for a, b in zip(target_coordination, cell_coordination, strict=False))
    ):
        raise InputError(
            f"The target was made for shells of {[*map(round, target_coordination)]} neighbors, but this lattice has "
            f"{[*map(round, cell_coordination)]}, so the target values refer to different bonds. Use the lattice of "
            "the target, or create a new target from its alpha values."
        )


class OrderDesigner(Designer):
    """Base class of the designers for an `SROTarget`."""

    _supports_triplets = False

    def __init__(
        self,
        atoms: StructureLike,
        target: SROTarget,
        *,
        shells: int = 0,
        spare: int = 0,
        **options: Unpack[DesignOptions],
    ) -> None:
        if not isinstance(target, SROTarget):
            raise InputError(
                f"`target` must be an SROTarget, not {type(target).__name__}. For a RegionTarget, use RegionDesigner."
            )
        if target.triplets is not None and not self._supports_triplets:
            raise InputError(
                f"{type(self).__name__} supports pair targets only, but `target` has triplets. Use ARMCDesigner."
            )
        atoms = as_atoms(atoms)
        compositions = split_composition(remove_split_positions(atoms), target.sublattices, options.get("sites"))
        if compositions is not target.sublattices:
            target = target.changed(compositions)
        self._vectors = target.vectors
        if target.vectors and shells > target.shells:
            raise InputError(f"`shells={shells}` is invalid for a target defined by lattice vectors. Omit `shells`.")
        with capture_warnings() as self._captured_warnings:
            super().__init__(atoms, target.sublattices, max(shells, target.shells), spare=spare, **options)
            _check_target_shells(target, self._sites)
        self.target = target
        self._search = SwapSearchState(self._sites, target, self._rng)
        self._stage_alphas: dict[str, np.ndarray] = {}
        self._triplet_search = None
        if target.triplets is not None:
            if (repeats := count_triangle_repeats(atoms, float(np.min(self.shells.radii)))) > 1:
                raise InputError(f"The cell is too thin for triplets. Repeat it {repeats} times, or use sqs.")
            self._triplet_search = TripletSearch(self._search, target.triplets, target.composition)

    def converged(self) -> bool:
        return super().converged() and (self._triplet_search is None or self._triplet_search.is_converged())

    def _get_best_types(self) -> np.ndarray:
        return self._search.best_types

    def _get_max_error(self) -> float:
        return get_max_alpha_error(self.target, self._search.best_alpha)

    def _count_constrained_shells(self) -> int:
        if self.target.vectors or not self._search.is_within_swaps(1):
            return 0
        if self._sites.extended_shells is not self._sites.shells:
            return len(self._sites.extended_shells)
        is_fully_targeted = (self._search.target_mask | np.eye(len(self.target.species), dtype=bool)).all(axis=(1, 2))
        return int(is_fully_targeted.cumprod().sum())

    def _get_status(self) -> StepStatus:
        return {"stage": self._search.stage, "error": self._get_max_error()}

    def _get_design_record(self) -> dict[str, object]:
        alpha = self.target.by_pair(self._search.best_alpha)
        return {
            "target": self.target.as_dict(),
            "alpha": alpha,
            "error": self._get_max_error(),
            "converged": self.converged(),
        }

    @property
    def result(self) -> DesignResult:
        """Target and achieved alpha of the best structure, from an independent bond count."""
        order = measure_order(self.shells, self.target.species, self._get_best_types(), self.target.kinds)
        reason = self._search.reason or "The run was stopped before convergence. Run again, or increase `steps`."
        result = DesignResult(
            self.atoms,
            self.target,
            order,
            self.tol,
            self.seed,
            reason,
            dict(self._stage_alphas),
            warnings=tuple(self._captured_warnings),
        )
        if self._triplet_search is None:
            return result
        return replace(
            result, triplets=self._triplet_search.count(), triplet_tol=self._triplet_search.get_tolerance(self.tol)
        )
