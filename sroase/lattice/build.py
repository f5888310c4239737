"""Construction of ideal lattices."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, covalent_radii, reference_states

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.provenance import record_operation
from sroase.core.validation import validate_choice, validate_integer, validate_positive
from sroase.core.warning import warn
from sroase.structure.composition import VACANCY, CompositionLike, parse_composition
from sroase.structure.conversion import MAX_ATOMS

# Atoms per conventional cell, and the atomic volume in units of a^3.
LATTICES = {"fcc": (4, 1 / 4), "bcc": (2, 1 / 2), "hcp": (2, 0.5**0.5), "sc": (1, 1.0), "diamond": (8, 1 / 8)}

MAX_LATTICE_CONSTANT = 20.0  # In angstrom. Solid C60 has 14.2, so a larger value indicates a wrong unit.

# The cells of ase.build.bulk, which takes longer to import than a whole design takes to run.
_FCC = np.array([[0, 0, 0], [0, 0.5, 0.5], [0.5, 0, 0.5], [0.5, 0.5, 0]])
_BASES = {
    "fcc": _FCC,
    "bcc": [[0, 0, 0], [0.5, 0.5, 0.5]],
    "hcp": [[0, 0, 0], [1 / 3, 2 / 3, 0.5]],
    "sc": [[0, 0, 0]],
    "diamond": (_FCC[:, None] + [[0], [0.25]]).reshape(-1, 3),
}


@record_operation
@insert_shared_arguments
def build_lattice(
    lattice: str,
    size: int | Sequence[int],
    composition: CompositionLike,
    *,
    a: float | None = None,
    c: float | None = None,
) -> Atoms:
    """Build a supercell with the first species of the composition on every site.

    Args:
        lattice: ``"fcc"``, ``"bcc"``, ``"hcp"``, ``"sc"`` or ``"diamond"``.
        size: The conventional cells along each axis, as one number or three.
        {composition}
        a: The lattice constant in angstrom, up to 20. Default: that of the mean atomic volume of the pure elements.
        c: The height of the hcp cell in angstrom. Default: the ideal ratio.

    Returns:
        New ASE ``Atoms``.

    Example:
        >>> import sroase as sro
        >>> len(sro.build_lattice("fcc", 10, "CoCrNi", a=3.56))
        4000
    """
    validate_choice("lattice", lattice, LATTICES)
    composition = parse_composition(composition)
    a = estimate_lattice_constant(lattice, composition) if a is None else validate_positive("a", a)
    unit = build_conventional_cell(lattice, a, c, next(iter(composition)))
    _validate_lattice_constants(unit, lattice, composition)
    return repeat_cell(unit, size)


def build_conventional_cell(lattice: str, a: float, c: float | None = None, symbol: str = VACANCY) -> Atoms:
    """Build the conventional cell with ``symbol`` on every site."""
    if lattice == "hcp":
        height = a * (8 / 3) ** 0.5 if c is None else validate_positive("c", c)
        cell = np.array([[a, 0, 0], [-a / 2, a * 3**0.5 / 2, 0], [0, 0, height]])
    elif c is None:
        cell = a * np.eye(3)
    else:
        raise InputError(f"c={c} is invalid with lattice={lattice!r}: `c` applies to hcp only.")
    return Atoms([symbol] * len(_BASES[lattice]), scaled_positions=_BASES[lattice], cell=cell, pbc=True)


def _validate_lattice_constants(unit: Atoms, lattice: str, composition: Mapping[str, float]) -> None:
    """Detect picometers, nanometers and c/a given for c. A sublattice of a compound may be larger than its elements."""
    a, _, c = unit.cell.lengths()
    if max(a, c) > MAX_LATTICE_CONSTANT:
        raise InputError(
            f"A lattice constant of {max(a, c):g} angstrom is too large: the limit is {MAX_LATTICE_CONSTANT:g} for a "
            "and c. Convert picometers to angstrom: 356 pm is 3.56."
        )
    if lattice == "hcp" and c < a:
        raise InputError(f"c = {c:g} A is below a = {a:g} A. c is a length in angstrom, and not the ratio c/a.")
    if set(composition) != {VACANCY} and a < 0.6 * (expected_a := estimate_lattice_constant(lattice, composition)):
        warn(f"a = {a:g} A is far below the {expected_a:.2f} A of these elements. Lengths are in angstrom.")


def validate_per_axis(name: str, value: int | Sequence[int]) -> list[int]:
    """Expand one or three positive integers to one per axis."""
    counts = [validate_integer(name, count) for count in np.ravel(np.array(value, dtype=object))]
    if len(counts) not in (1, 3):
        raise InputError(f"{name} must be one whole number or three, not {counts}.")
    return counts * (3 // len(counts))


def repeat_cell(unit: Atoms, size: int | Sequence[int]) -> Atoms:
    """Repeat ``unit`` ``size`` times along each axis. The atom limit is checked before allocation."""
    repeats = validate_per_axis("size", size)
    validate_integer(
        f"The number of atoms for size={repeats}", len(unit) * repeats[0] * repeats[1] * repeats[2], 1, MAX_ATOMS
    )
    # Atoms.repeat loops over the cells in Python, so one call per axis is much faster for large cells.
    return unit.repeat((1, 1, repeats[2])).repeat((1, repeats[1], 1)).repeat((repeats[0], 1, 1))


def estimate_lattice_constant(lattice: str, composition: Mapping[str, float]) -> float:
    """Return the lattice constant for the mean atomic volume of the pure elements, from ASE's reference data."""
    elements = {symbol: fraction for symbol, fraction in composition.items() if symbol != VACANCY}
    if not elements:
        raise InputError("The composition holds only vacancies. Add an element.")
    volume = np.average([_get_atomic_volume(symbol) for symbol in elements], weights=list(elements.values()))
    return float((volume / LATTICES[validate_choice("lattice", lattice, LATTICES)][1]) ** (1 / 3))


def _get_atomic_volume(symbol: str) -> float:
    number = atomic_numbers[symbol]
    state: dict[str, Any] = reference_states[number] or {}
    if state.get("symmetry") in LATTICES:
        stretch = state.get("c/a", (8 / 3) ** 0.5) / (8 / 3) ** 0.5
        return float(LATTICES[state["symmetry"]][1] * state["a"] ** 3 * stretch)
    return float((2 * covalent_radii[number]) ** 3 * 0.5**0.5)
