"""The gradient designer for a target short-range order."""

from collections.abc import Iterator, Sequence
from typing import Any, Unpack

import numpy as np

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.types import StructureLike
from sroase.core.validation import resolve_seed, validate_integer
from sroase.design.designer import DEFAULT_TOL, DesignOptions, OrderDesigner
from sroase.design.gradient.descent import GradientSettings, LogitOptimizer, as_settings
from sroase.design.gradient.losses import Loss, build_sro_loss
from sroase.design.gradient.polish import refine_by_swaps
from sroase.design.result import DesignResult
from sroase.design.swaps.diagnosis import describe_nonconvergence
from sroase.design.swaps.search import run_swap_search
from sroase.order.target import SROTarget
from sroase.structure.conversion import as_atoms


@insert_shared_arguments
class GradientDesigner(OrderDesigner):
    """Designer that uses gradient descent on soft occupancies and accepts user-defined loss terms.

    Adam optimizes softmax logits, which are projected onto the exact species counts. The interface is that of
    `ARMCDesigner`, and ``result.stages`` holds the soft and the projected alpha.

    Args:
        {atoms}
        target: The `SROTarget`, which also defines the composition.
        polish: Whether to refine the result with swaps. Default: true.
        losses: Additional loss terms, each a differentiable function of a `Configuration` that returns one value per
            structure. If they conflict with the target, the sum is minimized and `run` returns False. Default: none.
        settings: A `GradientSettings`. Default: ``GradientSettings()``.
        shells: Number of shells available to the additional terms. Default: that of the target.
        {seed}
        {pinned}
        {logfile}
        {trajectory}
        {shell_options}

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("fcc", 4, "CuNi", a=3.56)
        >>> target = sro.SROTarget("CuNi", {"Cu-Ni": -0.125})
        >>> sro.GradientDesigner(atoms, target, seed=1).run()
        True
    """

    def __init__(
        self,
        atoms: StructureLike,
        target: SROTarget,
        *,
        polish: bool = True,
        losses: Sequence[Loss] = (),
        settings: GradientSettings | None = None,
        shells: int | None = None,
        **options: Unpack[DesignOptions],
    ) -> None:
        if not isinstance(losses, Sequence) or not all(map(callable, losses)):
            raise InputError("losses must be a list of functions, each taking a Configuration.")
        self.polish, self.losses, self.settings = polish, list(losses), as_settings(settings)
        shell_count = max(
            [
                0 if shells is None else validate_integer("shells", shells, 0),
                *(getattr(loss, "shells", 0) for loss in losses),
            ]
        )
        super().__init__(atoms, target, shells=shell_count, **options)
        self._finished_optimizer: LogitOptimizer | None = None

    @classmethod
    def batch(
        cls,
        atoms: StructureLike,
        targets: Sequence[SROTarget],
        *,
        tol: float = DEFAULT_TOL,
        seed: int | None = None,
        **options: Any,
    ) -> list[DesignResult]:
        """Design a copy of ``atoms`` for each target. Targets with equal composition are optimized as one tensor."""
        if not isinstance(targets, Sequence) or not all(isinstance(target, SROTarget) for target in targets):
            raise InputError("targets must be a list of SROTarget.")
        if options.get("trajectory") is not None or options.get("logfile") is not None:
            raise InputError("`trajectory` and `logfile` are invalid for a batch. Run a single designer to use them.")
        atoms, seed = as_atoms(atoms), resolve_seed(seed)
        options["shells"] = max([options.get("shells") or 0, *(target.shells for target in targets)])
        designers = [cls(atoms.copy(), target, seed=seed, **options) for target in targets]
        groups: dict[str, list[GradientDesigner]] = {}
        for designer in designers:
            designer._prepare_steps(tol)
            sites = designer._sites
            groups.setdefault(f"{sites.species} {sites.species_counts} {sites.kinds.groups}", []).append(designer)
        for group in groups.values():
            for _ in cls._run_descent(group):
                pass
        for designer in designers:
            designer.run(tol)
        return [designer.result for designer in designers]

    @staticmethod
    def _run_descent(group: "list[GradientDesigner]") -> Iterator[None]:
        first = group[0]
        losses = [build_sro_loss([designer.target for designer in group], len(first.shells)), *first.losses]
        optimizer = LogitOptimizer(
            first._sites, losses, first.settings, first._rng, batch=len(group), inject_noise=not first.polish
        )
        searches = [designer._search for designer in group]
        straight_through = first.settings.straight_through
        for designer in group:
            designer._search.set_tolerance(designer.tol)
            designer._search.stage = "gradient"
        running = np.ones(len(group), dtype=bool)
        while running.any():
            optimizer.step()
            running = ~optimizer.finished
            for index, search in enumerate(searches):
                if not np.array_equal(search.best_types, optimizer.best_types[index]):
                    search.load(optimizer.best_types[index])
                if straight_through and not first.losses and search.best_cost == 0:
                    running[index] = False
            if not running.any():
                for designer, soft_alpha in zip(group, optimizer.get_soft_alpha(), strict=True):
                    projected_alpha = designer._search.best_alpha
                    designer._stage_alphas, designer._finished_optimizer = (
                        {"soft": soft_alpha, "projected": projected_alpha},
                        optimizer,
                    )
            yield

    def _iter_steps(self) -> Iterator[None]:
        if self._finished_optimizer is None:
            yield from self._run_descent([self])
        optimizer, search = self._finished_optimizer, self._search
        assert optimizer is not None
        search.set_tolerance(self.tol)
        if self.losses:
            if self.polish:
                search.stage = "polish"
                for _ in refine_by_swaps(optimizer, self.losses, search.sampler, *self.target.padded(len(self.shells))):
                    search.load(search.sampler.types)
                    yield
            search.reason = "The design is a compromise between the target and `losses`. Reduce their weights."
        elif self.polish:
            yield from run_swap_search(search, polish_first=True)
        else:
            search.reason = describe_nonconvergence(
                search, "Gradient descent has stalled. Use `polish=True` to refine with swaps."
            )
