"""The base class of results, which print as tables and convert to JSON types."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, ClassVar

from sroase.core.files import to_json_compatible
from sroase.core.provenance import propagate_record
from sroase.core.table import Table


class BaseResult(ABC):
    """A subclass is a dataclass with ``repr=False`` that implements `table`.

    ``warnings`` holds the messages that were raised while the result was calculated.
    """

    warnings: tuple[str, ...] = ()
    # The fields and properties that `as_dict` exports, in order. Default: every public dataclass field.
    _exported: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "write" in vars(cls):
            cls.write = propagate_record(vars(cls)["write"])  # type: ignore[attr-defined]

    @abstractmethod
    def table(self) -> Table:
        """Return the result as a table."""

    def as_dict(self) -> dict[str, Any]:
        """Return the result in JSON types."""
        names = self._exported or [field.name for field in dataclasses.fields(self)]  # type: ignore[arg-type]
        return to_json_compatible({name: getattr(self, name) for name in names if not name.startswith("_")})

    def __repr__(self) -> str:
        return str(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()
