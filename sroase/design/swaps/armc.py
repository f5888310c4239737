"""Atomistic reverse Monte Carlo."""

from collections.abc import Iterator, Sized
from typing import Unpack

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.types import StructureLike
from sroase.core.validation import validate_integer, validate_positive
from sroase.design.designer import DesignOptions, OrderDesigner
from sroase.design.swaps.search import DEFAULT_SAMPLING_SWEEPS, run_fixed_temperature, run_swap_search
from sroase.order.target import SROTarget

_EXTRA_SHELLS = 2  # Shells beyond the target that are restrained to their thermal mean.
_PAPER_SWEEPS = 1000
_MAX_ATOMS_FOR_THERMAL_MEAN = 50_000  # In larger cells the thermal fluctuation of alpha is only about 0.002.


@insert_shared_arguments
class ARMCDesigner(OrderDesigner):
    """Designer that uses atom swaps to find the least biased (maximum-entropy) structure with the target alpha.

    It runs Monte Carlo while learning the pair interactions that produce the target, and then anneals. ``run(tol)``
    changes ``atoms`` in place and returns whether the largest error in alpha is within ``tol``. ``result`` has the
    details, including the reason for a failure to converge.

    Args:
        {atoms}
        target: The `SROTarget`, which also defines the composition. Triplet probabilities converge to ``tol / 2``.
        sweeps: Number of sampling sweeps, each with one trial swap per site. Default: until the interactions and the
            mean order have converged, at most 60.
        typical: Restrain the unconstrained pairs and the next two shells to their thermal mean, instead of leaving them
            at a random fluctuation. Default: true, up to 50,000 atoms.
        temperature: Use the method of the source paper instead: Metropolis sampling of the summed squared errors at
            this fixed temperature (1e-3 in the paper), for 1000 sweeps unless ``sweeps`` is given. Default: none.
        {seed}
        {pinned}
        {logfile}
        {trajectory}
        {shell_options}

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("fcc", 4, "CuNi", a=3.56)
        >>> target = sro.SROTarget("CuNi", {"Cu-Ni": -0.125})
        >>> sro.ARMCDesigner(atoms, target, seed=1).run(tol=1e-3)
        True
        >>> sro.warren_cowley(atoms, 1)["Cu-Ni"].tolist()
        [-0.125]
    """

    _reorders_sites = True
    _supports_triplets = True

    def __init__(
        self,
        atoms: StructureLike,
        target: SROTarget,
        *,
        sweeps: int | None = None,
        typical: bool = True,
        temperature: float | None = None,
        **options: Unpack[DesignOptions],
    ) -> None:
        self.temperature = None if temperature is None else validate_positive("temperature", temperature)
        atom_count = len(atoms) if isinstance(atoms, Sized) else 0
        default_sweeps = DEFAULT_SAMPLING_SWEEPS if temperature is None else _PAPER_SWEEPS
        self.sweeps = default_sweeps if sweeps is None else validate_integer("sweeps", sweeps)
        extra_shell_count = (
            _EXTRA_SHELLS if typical and temperature is None and atom_count <= _MAX_ATOMS_FOR_THERMAL_MEAN else 0
        )
        if temperature is not None and getattr(target, "triplets", None):
            raise InputError("`temperature` is invalid for a target with triplets. Omit it, or remove the triplets.")
        super().__init__(atoms, target, spare=extra_shell_count, **options)
        self._requested_sweeps = sweeps

    def _iter_steps(self) -> Iterator[None]:
        self._search.set_tolerance(self.tol)
        if self._triplet_search is not None:
            return self._triplet_search.solve(self.sweeps)
        if self.temperature is None:
            return run_swap_search(self._search, self._requested_sweeps)
        return run_fixed_temperature(self._search, self.temperature, self.sweeps)
