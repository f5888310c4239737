"""Tasks: calculations whose results can be cached."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Self

from ase import Atoms


@dataclass(frozen=True, eq=False)
class Task(ABC):
    """One calculation on ``atoms``, which are stored with its `Label`. Subclasses add further inputs as fields.

    Inputs that many tasks share belong in the function of their `LabelMethod`, which is sent once per worker.
    """

    atoms: Atoms

    @abstractmethod
    def get_key_fields(self) -> Mapping[str, object]:
        """Return the cache-key inputs other than the atoms and the method. The names are stored: use literals."""

    def apply_function(self, function: Callable[[Self], object], atoms: Atoms) -> object:
        """Call ``function`` on a copy of this task with ``atoms``, which have the calculator attached."""
        return function(replace(self, atoms=atoms))


class StructureTask(Task):
    """The task of a function whose only argument is the structure, such as a user's function."""

    def get_key_fields(self) -> Mapping[str, object]:
        return {name: value for name, value in self.atoms.info.items() if name != "sro_provenance"}

    def apply_function(self, function: Callable[..., object], atoms: Atoms) -> object:
        return function(atoms)
