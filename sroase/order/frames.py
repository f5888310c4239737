"""Iterate over the frames of a trajectory or a run, and find the neighbor shells of each."""

from collections.abc import Callable, Iterable, Sequence
from typing import Unpack

import numpy as np
from ase import Atoms

from sroase.core.errors import InputError
from sroase.core.types import StructureLike, is_structure
from sroase.core.warning import capture_warnings
from sroase.lattice.shells import ShellCache, ShellOptions, Shells, validate_shell_options
from sroase.structure.conversion import as_atoms

COORDINATION_TOLERANCE = 0.1  # The maximum relative change in mean coordination for a shell to count as the same shell.

# The number of shells to find in each frame, fixed shells for all frames, or a function that finds them.
ShellsLike = int | Shells | Callable[[Atoms], Shells] | None


class _CachedShellFinder:
    """Finds bonds again only if the positions change, so lattice Monte Carlo costs one bond count per frame."""

    def __init__(self, shells: int | None, options: ShellOptions) -> None:
        self._shells, self._options, self._cache = shells, options, ShellCache()
        self._first_coordination: np.ndarray | None = None

    def __call__(self, atoms: Atoms) -> Shells:
        # Only the first frame warns, since later ones would repeat the warning.
        with capture_warnings(silent=self._first_coordination is not None):
            return self._cache.find(atoms, self._shells, self._options, self._check_coordination)

    def _check_coordination(self, shells: Shells) -> None:
        coordination = shells.coordination
        if self._first_coordination is None:
            self._first_coordination = coordination
        if self._options.get("cutoffs") is None and not np.allclose(
            coordination, self._first_coordination, rtol=COORDINATION_TOLERANCE
        ):
            raise InputError(
                f"The shells have {coordination.round(1).tolist()} neighbors, but "
                f"{self._first_coordination.round(1).tolist()} in the first frame, so their alpha cannot be compared. "
                "Define the shells with coordination, cutoffs or reference."
            )


def make_shell_finder(shells: ShellsLike, **options: Unpack[ShellOptions]) -> Callable[[Atoms], Shells]:
    """Return a function that finds the shells of a frame. Observers that use the same function reuse its result."""
    options = validate_shell_options(options)
    if isinstance(shells, Shells):
        return lambda _: shells
    return shells if callable(shells) else _CachedShellFinder(shells, options)


def process_frames(frames: Iterable[StructureLike], *callbacks: Callable[[Atoms], object]) -> None:
    """Pass each frame to the ``callbacks``, holding one frame in memory. An `InputError` reports the frame index."""
    frame_index = -1
    for frame_index, frame in enumerate(frames):
        try:
            atoms = as_atoms(frame)
            for callback in callbacks:
                callback(atoms)
        except InputError as error:
            raise InputError(f"After {frame_index} good frames: {error}") if frame_index else error from None
    if frame_index < 0:
        raise InputError("There is no frame to analyze. Check the file and the index.")


def as_frames(source: StructureLike | Iterable[StructureLike]) -> Iterable[StructureLike]:
    """Wrap a single structure in a list, and return an iterable of structures unchanged."""
    is_trajectory = isinstance(source, Iterable) and not isinstance(source, str) and not is_structure(source)
    return source if is_trajectory else [source]  # type: ignore[return-value, list-item]


def expand_species_axes(values: np.ndarray, present: Sequence[str], species: Sequence[str], fill: float) -> np.ndarray:
    """Expand an array (..., K, K) over the species ``present`` to all the sorted ``species``, padding with ``fill``."""
    expanded = np.full((*values.shape[:-2], len(species), len(species)), fill)
    indices = np.searchsorted(species, present)
    expanded[..., indices[:, None], indices] = values
    return expanded
