"""A target with a separate composition and order for each region of a cell."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from sroase.core.errors import InputError
from sroase.core.files import PathLike, is_document, open_document, write_document
from sroase.core.provenance import propagate_record
from sroase.core.results import BaseResult
from sroase.core.table import Table
from sroase.core.text import read_text
from sroase.core.validation import validate_finite, validate_integer, validate_positive
from sroase.core.warning import warn
from sroase.lattice.regions import REGIONS
from sroase.lattice.shells import MAX_SHELLS
from sroase.order.bins import AXES, Bins, ByLike
from sroase.order.pairs import iter_pairs, parse_values, to_array, to_pair_dict
from sroase.order.profile import Profile
from sroase.order.target import FORMAT_VERSION, SROTarget
from sroase.structure.composition import CompositionLike, parse_composition

_POSITIONAL_BINNINGS = (*AXES, "radius")  # These transfer only to a cell with the same number of bins.
_MIN_BULK_FRACTION = 0.25  # The deepest bins represent the bulk, and are pooled up to this fraction of the atoms.


class RegionTarget(BaseResult):
    """A target composition and order for each region of a cell, as input for `RegionDesigner`.

    `from_profile` creates one from an annealed cell, and `read` from a file. As in `profile`, the alpha of a region
    refers to the bonds that start there; for ``"Cu-Ni"`` they start on Cu, the first in alphabetical order.
    ``alpha[region, shell, i, j]`` is NaN where unconstrained, and ``fractions[region, i]`` holds the compositions.

    Args:
        regions: By region name, an `SROTarget`, or only a composition if the order is unconstrained.
        by: The meaning of the names, as in `profile`. For ``"region"`` they are ``"interior"``, ``"near"``,
            ``"surface"``, ``"other"``, ``"fcc"``, ``"hcp"`` and ``"bcc"``. For ``"defect"`` they are distances in
            angstrom, and each layer gets the nearest one. Otherwise they are the values of a per-atom array.
            Default: ``"region"``.
        width: The bin width, as in `profile`. Default: one atomic layer, or one label.

    Example:
        >>> import sroase as sro
        >>> bulk = sro.SROTarget("CuNi3", {"Cu-Ni": 0.05})
        >>> sro.RegionTarget({"surface": "Cu", "near": "CuNi", "interior": bulk}).fractions.tolist()
        [[1.0, 0.0], [0.5, 0.5], [0.25, 0.75]]
    """

    def __init__(
        self, regions: Mapping[Any, SROTarget | CompositionLike], *, by: str = "region", width: float | None = None
    ) -> None:
        if not isinstance(regions, Mapping) or not regions or not isinstance(by, str):
            raise InputError(
                "regions must be a dict with a target for each region, and by must be a string such as 'region'."
            )
        self.by = by
        self.width = None if width is None else validate_positive("width", width)
        self.names = [*map(str, regions)]
        if by == "region" and (unknown := sorted(set(self.names) - set(REGIONS))):
            raise InputError(
                f"{unknown[0]!r} is not a region. Choose from {', '.join(REGIONS)}, or name an array in by."
            )
        self._coordinates = None
        if by in ("defect", *_POSITIONAL_BINNINGS) or width is not None:
            self._coordinates = np.array(
                [
                    validate_finite(f"With by={by!r}, the name of a region", _try_parse_float(name))
                    for name in self.names
                ]
            )
        order_targets = {row: target for row, target in enumerate(regions.values()) if isinstance(target, SROTarget)}
        if any(target.vectors or target.triplets or len(target.sublattices) > 1 for target in order_targets.values()):
            raise InputError(
                "A region target supports only alpha by shell on one sublattice. Remove vectors and triplets."
            )
        compositions = [
            target.composition if isinstance(target, SROTarget) else parse_composition(target)
            for target in regions.values()
        ]
        self.species = tuple(sorted({symbol for composition in compositions for symbol in composition}))
        self.fractions = np.array(
            [[composition.get(symbol, 0.0) for symbol in self.species] for composition in compositions]
        )
        shell_count = max((target.shells for target in order_targets.values()), default=1)
        self.alpha, self.errors = np.full(
            (2, len(compositions), shell_count, len(self.species), len(self.species)), np.nan
        )
        for row, target in order_targets.items():
            self._fill_pair_values(self.alpha[row], target.by_pair(target.alpha))

    def _fill_pair_values(self, array: np.ndarray, values: Mapping[str, Any]) -> None:
        if any((parsed := parse_values(values, "alpha")).values()):
            parsed_array = to_array(self.species, parsed, "alpha")
            array[: len(parsed_array)] = np.where(np.tri(len(self.species), k=-1), np.nan, parsed_array)

    @property
    def shells(self) -> int:
        """The number of shells."""
        return self.alpha.shape[1]

    @classmethod
    @propagate_record
    def from_profile(cls, found: Profile) -> "RegionTarget":
        """Create a target from the composition and order of each bin of a `profile`.

        A profile by ``"defect"`` or ``"region"`` transfers to any cell with the same type of defect.
        """
        if not isinstance(found, Profile) or found.kinds is not None:
            raise InputError("Expected the result of profile for one sublattice. Select the sublattice with sites.")
        if found.samples == 1:
            warn("The profile is of one snapshot, so the target includes its statistical noise. Average over a run.")
        by = "defect" if found.by == "distance from a defect" else found.by
        names, alpha, errors = found.bins, found.alpha, found.stderr
        fractions = np.transpose([found.fraction[symbol] for symbol in found.species])
        if by == "defect" and len(names) > 2:
            cumulative_fractions = found.atoms[::-1].cumsum()[::-1] / found.atoms.sum()
            bulk_start = max(int((cumulative_fractions >= _MIN_BULK_FRACTION).sum()) - 1, 1)
            weights = found.atoms[bulk_start:] / found.atoms[bulk_start:].sum()
            alpha_weights = weights[:, None, None, None] * np.isfinite(alpha[bulk_start:])
            with np.errstate(invalid="ignore"):
                alpha_weights /= alpha_weights.sum(axis=0)
            # Adjacent bins have bonds in common, so their errors are added linearly.
            alpha, errors = (
                np.r_[values[:bulk_start], [(alpha_weights * np.nan_to_num(values[bulk_start:])).sum(axis=0)]]
                for values in (alpha, errors)
            )
            names, fractions = (
                names[: bulk_start + 1],
                np.r_[fractions[:bulk_start], [weights @ fractions[bulk_start:]]],
            )
        regions = {
            str(name if found.labelled else round(float(name), 3)): {
                "composition": {
                    symbol: float(fraction)
                    for symbol, fraction in zip(found.species, bin_fractions, strict=True)
                    if fraction > 0
                },
                "alpha": to_pair_dict(found.species, bin_alpha, like=False),
                "errors": to_pair_dict(found.species, bin_errors, like=False),
            }
            for name, bin_fractions, bin_alpha, bin_errors in zip(names.tolist(), fractions, alpha, errors, strict=True)
        }
        return cls._from_dict({"by": by, "width": found.width, "regions": regions})

    @classmethod
    def _from_dict(cls, document: Mapping[str, Any]) -> "RegionTarget":
        regions = document["regions"]
        target = cls(
            {name: region["composition"] for name, region in regions.items()},
            by=document["by"],
            width=document.get("width"),
        )
        rows = [row for region in regions.values() for row in parse_values(region.get("alpha", {}), "alpha").values()]
        shell_count = validate_integer(
            "The number of shells", max((max(row, default=1) for row in rows), default=1), 1, MAX_SHELLS
        )
        target.alpha, target.errors = (np.repeat(target.alpha, shell_count, axis=1) for _ in range(2))
        for row, region in enumerate(regions.values()):
            target._fill_pair_values(target.alpha[row], region.get("alpha", {}))
            target._fill_pair_values(target.errors[row], region.get("errors", {}))
        if (target.alpha > 1).any():
            raise InputError("An alpha of a region is above 1, which is the upper bound for any structure. Correct it.")
        return target

    @classmethod
    @propagate_record
    def read(cls, path: PathLike) -> "RegionTarget":
        """Read a file saved by `write`."""
        with open_document(read_text(path), path, "target", FORMAT_VERSION) as document:
            if "regions" not in document:
                raise InputError(f"{path} is a target for a whole cell. Use SROTarget.read.")
            return cls._from_dict(document)

    def write(self, path: PathLike) -> None:
        """Save as JSON."""
        if Path(path).suffix.lower() == ".csv":
            raise InputError(
                f"{path} has the suffix .csv, but a table cannot store compositions. Use the suffix .json."
            )
        write_document(path, "target", FORMAT_VERSION, self.as_dict())

    def assign(self, atoms: Atoms, labels: ByLike | None = None, sites: np.ndarray | None = None) -> np.ndarray:
        """Return the region index of each atom, or of each of ``sites``. ``labels``, if given, override ``by``."""
        bins = Bins.create(atoms, self.by if labels is None else labels, self.width, sites)
        bin_indices, coordinates = (values if sites is None else values[sites] for values in bins(atoms))
        occupied_bins, bin_indices = np.unique(bin_indices, return_inverse=True)
        if bins.names is not None:
            return np.array([self._get_region_index(str(name)) for name in bins.names[occupied_bins].tolist()])[
                bin_indices
            ]
        if self._coordinates is None:
            raise InputError(f"The target's regions are {', '.join(self.names)}. Label each atom with one of them.")
        if self.by not in _POSITIONAL_BINNINGS:
            mean_coordinates = np.bincount(bin_indices, coordinates) / np.bincount(bin_indices)
            return abs(mean_coordinates[:, None] - self._coordinates).argmin(axis=1)[bin_indices]
        if len(occupied_bins) != len(self.names):
            raise InputError(
                f"The target has {len(self.names)} bins by {self.by}, and this cell has {len(occupied_bins)}. Use a "
                "cell of the "
                "same thickness, or create the target from a profile by defect, which fits any."
            )
        return np.argsort(self._coordinates)[bin_indices]

    def _get_region_index(self, name: str) -> int:
        if name not in self.names and self.by == "region" and "interior" in self.names:
            warn(f"The target has no region {name!r}, so those atoms are designed as part of the interior.")
            name = "interior"
        if name not in self.names:
            raise InputError(
                f"The cell has atoms in {name!r}, but the target has only {', '.join(self.names)}. Add that region."
            )
        return self.names.index(name)

    def as_dict(self) -> dict[str, Any]:
        """Return the target as JSON types, with None for unconstrained values."""
        regions = {
            name: {
                "composition": {
                    symbol: fraction
                    for symbol, fraction in zip(self.species, fractions.tolist(), strict=True)
                    if fraction
                },
                "alpha": to_pair_dict(self.species, alpha),
            }
            | ({"errors": to_pair_dict(self.species, errors)} if np.nansum(errors) else {})
            for name, fractions, alpha, errors in zip(self.names, self.fractions, self.alpha, self.errors, strict=True)
        }
        return {"by": self.by, "width": self.width, "regions": regions}

    def table(self) -> Table:
        columns = {
            f"{pair} {shell + 1}": self.alpha[:, shell, i, j].tolist()
            for pair, i, j in iter_pairs(self.species)
            for shell in range(self.shells)
            if not np.isnan(self.alpha[:, shell, i, j]).all()
        }
        rows = list(zip(self.names, *self.fractions.T.tolist(), *columns.values(), strict=True))
        title = f"Target atomic fractions, and alpha of each pair and shell, by {self.by}"
        return Table([self.by, *self.species, *columns], rows, title, digits=3)


def _try_parse_float(name: str) -> float | str:
    try:
        return float(name)
    except ValueError:
        return name


def is_region_target_file(path: PathLike) -> bool:
    """Return whether the file at ``path`` contains a `RegionTarget`."""
    if not is_document(text := read_text(path)):
        return False
    with open_document(text, path, "target", FORMAT_VERSION) as document:
        return "regions" in document
