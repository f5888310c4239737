"""Atom selection by symbols, labels, indices or a mask."""

from collections.abc import Sequence, Set
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers

from sroase.core.errors import InputError
from sroase.structure.occupancy import LABELS, SITE_KINDS_ARRAY
from sroase.structure.species import parse_species

SitesLike = str | Sequence[str] | Sequence[int] | Set[str] | Set[int] | np.ndarray | Sequence[Any]


def _flatten_selection(selection: SitesLike, name: str) -> np.ndarray:
    items: Any = selection.split(",") if isinstance(selection, str) else selection
    try:
        values = np.atleast_1d(list(items) if isinstance(items, Set) else items)
    except ValueError as error:
        raise InputError(f"{name} must be one flat list of symbols, indices or booleans.") from error
    if values.ndim != 1 or (len(values) and values.dtype.kind not in "Ubiu"):
        raise InputError(f"{name} must be symbols, whole-number indices or a boolean mask.")
    return values


def get_selection_names(selection: SitesLike) -> list[str] | None:
    """Return the distinct strings of ``selection``, or None if it consists of indices or booleans."""
    values = _flatten_selection(selection, "sites")
    return list(dict.fromkeys(map(str.strip, values.tolist()))) if values.dtype.kind == "U" and len(values) else None


def select_indices(atoms: Atoms, selection: SitesLike, name: str = "sites") -> np.ndarray:
    """Return the sorted atom indices for symbols, CIF labels, indices or a mask."""
    values = _flatten_selection(selection, name)
    if len(values) == 0:
        return np.zeros(0, dtype=np.int64)
    if values.dtype.kind == "U":
        masks = [_match_symbol_or_label(atoms, label.strip(), name) for label in values.tolist()]
        return np.flatnonzero(np.any(masks, axis=0))
    if values.dtype.kind == "b":
        if len(values) != len(atoms):
            raise InputError(
                f"The mask {name} has {len(values)} entries for {len(atoms)} atoms. Provide one entry per atom."
            )
        return np.flatnonzero(values)
    if values.min() < -len(atoms) or values.max() >= len(atoms):
        raise InputError(f"{name} has an index outside 0 to {len(atoms) - 1}. Atom indices start at 0.")
    is_selected = np.zeros(len(atoms), dtype=bool)
    is_selected[values] = True
    indices = np.flatnonzero(is_selected)
    if len(indices) < len(values):
        raise InputError(f"{name} lists an atom twice. If it is meant as a mask, make it boolean.")
    return indices


def _match_symbol_or_label(atoms: Atoms, label: str, name: str) -> np.ndarray:
    """Return the mask of the atoms whose symbol or site label is ``label``."""
    kinds = [int(kind) for kind, site_labels in atoms.info.get(LABELS, {}).items() if label in site_labels]
    if kinds and label not in atomic_numbers and SITE_KINDS_ARRAY in atoms.arrays:
        return np.isin(atoms.arrays[SITE_KINDS_ARRAY], kinds)
    symbol = parse_species(label)
    if not (mask := atoms.numbers == atomic_numbers[symbol]).any():
        raise InputError(
            f"{name} names {symbol}, but the structure holds only {', '.join(sorted(set(atoms.symbols)))}. "
            "Name the atoms that are on those sites now."
        )
    return mask


def sample_evenly(sites: np.ndarray, count: int) -> np.ndarray:
    """Return at most ``count`` of ``sites``. Golden-ratio steps avoid aliasing with the periods of a supercell."""
    return sites if len(sites) <= count else sites[(np.arange(count) * 0.6180339887 % 1 * len(sites)).astype(int)]
