"""The composition and order profiles that a run accumulates and stores in its restart file."""

from collections.abc import Callable, Sequence
from typing import Any

from ase import Atoms

from sroase.core.errors import InputError
from sroase.core.files import to_json_compatible
from sroase.core.warning import capture_warnings
from sroase.execution.keys import hash_json
from sroase.lattice.shells import Shells
from sroase.order.bins import ByLike
from sroase.order.profile import DefectProfileObserver, Profile, ProfileObserver


class RunProfiles:
    """A profile by region if the structure ``start`` has defects, and another along ``by`` if that is requested.

    The bins are defined on ``start``, so a run that resumes from the same structure has the same bins.
    """

    def __init__(
        self,
        start: Atoms,
        shells: Callable[[Atoms], Shells],
        species: Sequence[str],
        by: ByLike | None = None,
        width: float | None = None,
    ) -> None:
        if by is None and width is not None:
            raise InputError(f"bin_width ({width}) applies only to a profile. Request one, such as profile='z'.")
        self._requested_key = hash_json([to_json_compatible(by), width])
        self._observers: dict[str, ProfileObserver] = {}
        (report := DefectProfileObserver(shells)).observe(start)
        self.has_regions = len(report.series) > 0
        if self.has_regions:
            self._observers["regions"] = ProfileObserver("region", shells, species=species)
        if by is not None:
            self._observers[self._requested_key] = ProfileObserver(by, shells, width=width, species=species)
        self._shapes = {name: observer.measure(start).shape for name, observer in self._observers.items()}

    def __bool__(self) -> bool:
        return bool(self._observers)

    def observe(self, atoms: Atoms) -> None:
        """Add the structure of one sweep."""
        for observer in self._observers.values():
            observer.observe(atoms)

    def clear(self) -> None:
        """Discard all samples."""
        for observer in self._observers.values():
            observer.clear()

    def compute_profiles(self, sweeps: int) -> tuple[Profile | None, Profile | None]:
        """The profile by region and the requested one, each over at most its last ``sweeps`` sweeps."""
        with capture_warnings(silent=True):  # The warnings are also in the notes of each profile.
            profiles = {
                name: observer.result(max(0, len(observer.series) - max(sweeps, 2 * observer.series.stride)))
                for name, observer in self._observers.items()
                if len(observer.series)
            }
        return profiles.get("regions"), profiles.get(self._requested_key)

    def as_dict(self) -> dict[str, dict[str, Any]]:
        """The samples, for a restart file."""
        return {name: observer.series.as_dict() for name, observer in self._observers.items()}

    def restore(self, saved: dict[str, dict[str, Any]]) -> bool:
        """Restore the samples of this run's profiles. Returns False if ``saved`` lacks the requested one."""
        for name in saved.keys() & self._observers.keys():
            if saved[name]["rows"].shape[1:] == self._shapes[name]:
                self._observers[name].series.restore(saved[name])
        return self._requested_key not in self._observers or self._requested_key in saved
