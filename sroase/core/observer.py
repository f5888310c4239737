"""Observers, which sample a quantity along a run or a trajectory and estimate its mean and standard error."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any, NamedTuple, Self

import numpy as np
from ase import Atoms
from numpy.typing import ArrayLike

from sroase.core.errors import InputError
from sroase.core.statistics import detect_equilibration, estimate_standard_error

_MAX_VALUES = 8_000_000  # Stored numbers per series, above which rows are merged.
_MIN_ROWS = 16  # Lower bound on the row capacity, for large samples.


class MeanEstimate(NamedTuple):
    """The mean and standard error of ``samples`` samples. Both have the shape of one sample."""

    value: np.ndarray
    stderr: np.ndarray
    samples: int


class BlockedSeries:
    """A series of equally shaped samples, stored as block sums in bounded memory.

    Each row is the sum of ``stride`` samples, and the last row may be incomplete. The capacity is ``max_rows``, or
    lower if the samples are large.
    """

    def __init__(self, max_rows: int = _MAX_VALUES) -> None:
        self._max_rows = max_rows
        self.rows: list[np.ndarray] = []
        self.stride, self.count = 1, 0

    def __len__(self) -> int:
        return self.count

    def add(self, sample: ArrayLike) -> None:
        """Append a sample. At capacity, adjacent rows are merged and ``stride`` doubles."""
        values = np.asarray(sample)
        if self.rows and values.shape != self.rows[0].shape:
            raise InputError(f"A sample has the shape {values.shape}, and the first had {self.rows[0].shape}.")
        if self.count % self.stride:
            self.rows[-1] += values.view(np.uint8) if values.dtype == bool else values
        else:
            self._start_row(values)
        self.count += 1

    def _start_row(self, values: np.ndarray) -> None:
        capacity = min(self._max_rows, max(_MIN_ROWS, _MAX_VALUES // max(values.size, 1)))
        if len(self.rows) >= capacity and len(self.rows) % 2 == 0:
            self.stride *= 2
            pairs = zip(self.rows[::2], self.rows[1::2], strict=True)
            self.rows = [np.add(*pair, dtype=self._get_sum_dtype(values)) for pair in pairs]
        self.rows.append(values.astype(self._get_sum_dtype(values)))

    def _get_sum_dtype(self, values: np.ndarray) -> np.dtype:
        """Return the dtype of block sums: the smallest sufficient integer type for booleans, otherwise float."""
        return np.min_scalar_type(self.stride) if values.dtype == bool else np.dtype(float)

    def values(self) -> np.ndarray:
        """Return the mean of each complete row, (rows, ...). With ``stride`` 1, these are the samples."""
        return np.array(self.rows[: self.count // self.stride]) / self.stride

    def mean(self, discard: int = 0) -> np.ndarray:
        """Return the mean without the first ``discard`` samples, rounded up to complete rows."""
        first_row = self._get_first_row(discard)
        return sum(self.rows[first_row:], np.zeros(self.rows[0].shape)) / (self.count - first_row * self.stride)

    def average(self, discard: int | None = None) -> MeanEstimate:
        """Return `mean` with its standard error. By default, the equilibration period is discarded."""
        self._get_first_row(0)
        values = self.values()
        columns = np.nan_to_num(values.reshape(len(values), -1))
        discard = detect_equilibration(columns) * self.stride if discard is None else discard
        first_row = self._get_first_row(discard)
        stderr = estimate_standard_error(columns[first_row:])[0].reshape(values.shape[1:])
        return MeanEstimate(self.mean(discard), stderr, self.count - first_row * self.stride)

    def as_dict(self) -> dict[str, Any]:
        """Return the state, for a restart file."""
        return {"rows": np.array(self.rows), "stride": self.stride, "count": self.count}

    def restore(self, state: dict[str, Any]) -> None:
        """Replace the state by the output of `as_dict`."""
        self.rows, self.stride, self.count = [*map(np.array, state["rows"])], state["stride"], state["count"]

    def _get_first_row(self, discard: int) -> int:
        if not self.count:
            raise InputError("Nothing has been observed yet. Attach the observer and run, or call over(frames).")
        return min(-(-discard // self.stride), len(self.rows) - 1)


class Observer(ABC):
    """Samples one quantity. Implement `measure`, then pass the observer to a run's ``attach`` or call `over`.

    Example:
        >>> import sroase as sro
        >>> class Copper(sro.Observer):
        ...     def measure(self, atoms):
        ...         return (atoms.symbols == "Cu").mean()
        >>> frames = [sro.build_lattice("fcc", 2, symbol) for symbol in ("Cu", "Ni")]
        >>> float(Copper().over(frames).average(discard=0).value)
        0.5
    """

    @property
    def series(self) -> BlockedSeries:
        """The recorded samples."""
        return vars(self).setdefault("_series", BlockedSeries())

    @abstractmethod
    def measure(self, atoms: Atoms) -> ArrayLike:
        """Return the quantity for one structure: a number, or an array of fixed shape."""

    def observe(self, atoms: Atoms) -> None:
        """Measure ``atoms`` and record the sample."""
        self.series.add(self.measure(atoms))

    def over(self, frames: Iterable[Atoms]) -> Self:
        """Observe each structure in ``frames``, and return the observer."""
        for atoms in frames:
            self.observe(atoms)
        return self

    def average(self, discard: int | None = None) -> MeanEstimate:
        """Return the mean without the first ``discard`` samples, and its autocorrelation-corrected standard error.

        By default, the equilibration period is detected and discarded.
        """
        return self.series.average(discard)

    def clear(self) -> None:
        """Discard all samples. A run calls this when its temperature changes."""
        vars(self).pop("_series", None)
