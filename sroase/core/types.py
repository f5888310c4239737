"""Type aliases and protocols for structures, calculators, executors and databases.

Public functions accept the ``...Like`` types, and normalize them with `as_atoms`, `as_calculator`, `open_executor` or
`LabelStore.from_database`.
"""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any, Protocol, TypeGuard

from ase import Atoms

if TYPE_CHECKING:
    from ase.db.core import Database
    from ase.io.trajectory import TrajectoryWriter


class PymatgenStructure(Protocol):
    """A `pymatgen.core.Structure`, typed structurally so that pymatgen is optional."""

    @property
    def lattice(self) -> Any: ...

    @property
    def species_and_occu(self) -> Any: ...


class Calculator(Protocol):
    """An ASE calculator. Only the energy is guaranteed; `check_calculator` tests for other capabilities."""

    @property
    def get_potential_energy(self) -> Callable[..., float]: ...

    @property
    def get_forces(self) -> Callable[..., Any]: ...

    @property
    def get_property(self) -> Callable[..., Any]: ...


class DaskClient(Protocol):
    """A `distributed.Client`."""

    def get_executor(self, **options: Any) -> Executor: ...


class DaskCluster(Protocol):
    """Any Dask cluster, such as a `dask_jobqueue.SLURMCluster`."""

    @property
    def scheduler_address(self) -> str: ...


type StructureLike = Atoms | PymatgenStructure


def is_structure(value: object) -> TypeGuard[StructureLike]:
    """Return whether ``value`` is a single structure, as opposed to a composition or a sequence of structures."""
    return isinstance(value, Atoms) or (hasattr(value, "lattice") and hasattr(value, "species_and_occu"))


# A string is a catalogue name, or any other input of `get_calculator`.
type CalculatorLike = Calculator | str | os.PathLike[str]

# Two species: "Co-Cr", or ("Co", "Cr").
type PairLike = str | Sequence[str]

# The path of an ASE trajectory, or an open one.
type TrajectoryLike = TrajectoryWriter | str | os.PathLike[str] | None

# An int is a local worker count, and None is one per core. A string is a Dask scheduler address or file.
type ExecutorLike = Executor | DaskClient | DaskCluster | int | str | os.PathLike[str] | None

# The path of an SQLite file, a server's URL, or an open ASE database. None disables storage.
type DatabaseLike = Database | str | os.PathLike[str] | None
