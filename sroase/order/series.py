"""Warren-Cowley parameters of each frame of a trajectory."""

from collections.abc import Iterable, Sequence, Sized
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from ase import Atoms

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.core.observer import Observer
from sroase.core.progress import Progress, create_progress_counter
from sroase.core.results import BaseResult
from sroase.core.table import Table, write_csv
from sroase.core.types import StructureLike
from sroase.core.warning import attach_warnings
from sroase.lattice.shells import ShellOptions
from sroase.order.alpha import WarrenCowley, count_order
from sroase.order.frames import ShellsLike, expand_species_axes, make_shell_finder, process_frames
from sroase.order.pairs import get_pair_indices, iter_pairs, to_pair_dict


@dataclass(frozen=True, eq=False, repr=False)
class OrderSeries(BaseResult):
    """``alpha[frame, shell, i, j]`` for all species of a trajectory, with NaN where a frame lacks a species.

    ``series["Co-Cr"]`` has shape (frames, shells). ``atoms`` and ``order`` are the last frame and its order.
    ``timesteps`` is None for frames that have none in the file.
    """

    species: tuple[str, ...]
    alpha: np.ndarray
    frames: Sequence[int]
    timesteps: list[int | None]
    atoms: Atoms
    order: WarrenCowley
    unit: str = "frame"  # The unit of ``frames``, for axis labels.

    def __len__(self) -> int:
        return len(self.alpha)

    def __getitem__(self, pair: str | Sequence[str]) -> np.ndarray:
        i, j = get_pair_indices(self.species, pair)
        return self.alpha[:, :, i, j].copy()

    def as_dict(self) -> dict[str, Any]:
        """Return `WarrenCowley.as_dict` of the last frame, with the alpha of each frame under the key ``frames``."""
        frames = [
            {"frame": number, "timestep": timestep, "alpha": to_pair_dict(self.species, alpha)}
            for number, timestep, alpha in zip(self.frames, self.timesteps, self.alpha, strict=True)
        ]
        return self.order.as_dict() | {"frames": frames}

    def _tabulate(self, *, like: bool) -> tuple[list[str], list[list[float | None]]]:
        pairs = list(iter_pairs(self.species, like=like or len(self.species) == 1))
        columns = [(label, shell, i, j) for shell in range(self.alpha.shape[1]) for label, i, j in pairs]
        header = ["frame", "timestep", *(f"{label} {shell + 1}" for label, shell, _, _ in columns)]
        rows = [
            [number, timestep, *(float(alpha[shell, i, j]) for _, shell, i, j in columns)]
            for number, timestep, alpha in zip(self.frames, self.timesteps, self.alpha, strict=True)
        ]
        return header, rows

    def table(self) -> Table:
        notes = [f"Last frame. {line}" for line in self.order.context()]
        return Table(*self._tabulate(like=False), "Warren-Cowley alpha by frame, for each pair and shell", notes)

    def write(self, path: PathLike) -> None:
        """Save as CSV, with one row per frame and one column per pair and shell."""
        write_csv(path, *self._tabulate(like=True))


class OrderObserver(Observer):
    """Accumulates alpha (shells, K, K) for all observed ``species``. The arguments are those of `make_shell_finder`."""

    def __init__(self, shells: ShellsLike = None, **options: Unpack[ShellOptions]) -> None:
        self.shells = make_shell_finder(shells, **options)
        self.clear()

    def clear(self) -> None:
        super().clear()
        self.species: tuple[str, ...] = ()
        self._frame_alphas: list[np.ndarray] = []  # Unlike ``series``, this is never block-averaged.
        self._timesteps: list[int | None] = []

    def measure(self, atoms: Atoms) -> np.ndarray:
        order = count_order(atoms, self.shells(atoms))
        if not set(order.species) <= set(self.species):
            previous_species, self.species = self.species, tuple(sorted({*self.species, *order.species}))
            for rows in (self._frame_alphas, self.series.rows):
                rows[:] = [expand_species_axes(row, previous_species, self.species, np.nan) for row in rows]
        self._frame_alphas.append(expand_species_axes(order.alpha, order.species, self.species, np.nan))
        self._timesteps.append(atoms.info.get("timestep"))
        self._last_frame = atoms, order
        return self._frame_alphas[-1]

    def result(self) -> OrderSeries:
        """Return the alpha of every frame."""
        frames = range(len(self._frame_alphas))
        return OrderSeries(self.species, np.array(self._frame_alphas), frames, list(self._timesteps), *self._last_frame)


@attach_warnings
@insert_shared_arguments
def analyze_trajectory(
    frames: Iterable[StructureLike],
    shells: int | None = None,
    *,
    progress: Progress | None = None,
    **options: Unpack[ShellOptions],
) -> OrderSeries:
    """Apply `warren_cowley` to each frame of a trajectory. Only the alpha of each frame is stored in memory.

    Args:
        frames: Structures, as a list or from `iread`.
        shells: The number of shells. Default: 2, or as many as ``cutoffs`` or ``coordination`` define.
        {progress}
        {shell_options}

    Returns:
        The series. ``series["Co-Cr"]`` is an array (frames, shells), and ``series.write(path)`` saves a CSV file.

    Example:
        >>> import sroase as sro
        >>> atoms = sro.build_lattice("bcc", 3, "NiAl", a=2.88)
        >>> atoms.symbols = "NiAl" * 27
        >>> sro.analyze_trajectory([atoms, atoms])["Al-Ni"].tolist()
        [[-1.0, 1.0], [-1.0, 1.0]]
    """
    if isinstance(frames, Atoms | str) or not isinstance(frames, Iterable):
        raise InputError("analyze_trajectory takes several structures: a list, or sroase.iread(path).")
    observer = OrderObserver(shells, **options)
    advance = create_progress_counter(progress, "frames", len(frames) if isinstance(frames, Sized) else None)
    process_frames(frames, observer.observe, lambda _: advance())
    return observer.result()
