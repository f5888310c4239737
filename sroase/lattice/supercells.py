"""Enumeration of supercells of a given size by their Hermite normal forms."""

from collections.abc import Iterator
from itertools import product

import numpy as np
from ase.geometry import minkowski_reduce

from sroase.lattice.primitive_cell import PrimitiveCell

MAX_SUPERCELLS = 1500  # Covers all supercells of 128 fcc sites. Larger sets are sampled.
_MAX_ENUMERATED_FORMS = 150_000  # Above this number of normal forms, they are sampled at random.

HermiteForm = tuple[int, int, int, int, int, int]  # a to f of the rows (a, 0, 0), (b, c, 0) and (d, e, f).


def to_hermite_form(matrix: np.ndarray) -> HermiteForm:
    """Return the Hermite normal form of the lattice spanned by the rows of ``matrix``."""
    rows = matrix.tolist()
    for column in (2, 1):
        for row_index in range(column):
            while rows[row_index][column]:  # Euclidean algorithm by row operations.
                quotient = rows[column][column] // rows[row_index][column]
                remainder = [x - quotient * y for x, y in zip(rows[column], rows[row_index], strict=True)]
                rows[column], rows[row_index] = rows[row_index], remainder
    (a, _, _), (b, c, _), (d, e, f) = ([x if row[index] > 0 else -x for x in row] for index, row in enumerate(rows))
    return a, b % a, c, (d - e // c * b) % a, e % c, f


def to_supercell_matrix(form: HermiteForm) -> np.ndarray:
    """Return the lower triangular matrix of ``form``."""
    a, b, c, d, e, f = form
    return np.array([[a, 0, 0], [b, c, 0], [d, e, f]])


def compute_site_indices(form: HermiteForm, sites: np.ndarray, basis_size: int) -> np.ndarray:
    """Return the index of each of ``sites`` (..., 4) in the result of `list_supercell_sites`."""
    a, b, c, d, e, f = form
    layers, z = np.divmod(sites[..., 2], f)
    rows, y = np.divmod(sites[..., 1] - layers * e, c)
    return (((sites[..., 0] - layers * d - rows * b) % a * c + y) * f + z) * basis_size + sites[..., 3]


def list_supercell_sites(form: HermiteForm, basis_size: int) -> np.ndarray:
    """Return each site of the supercell once, (N, 4)."""
    return np.indices((form[0], form[2], form[5], basis_size)).reshape(4, -1).T


def reduce_supercell(parent: PrimitiveCell, form: HermiteForm) -> np.ndarray:
    """Return the right-handed Minkowski-reduced supercell vectors in angstrom, shortest first."""
    cell = np.array(minkowski_reduce(to_supercell_matrix(form) @ parent.crystal.cell)[0])
    return cell * np.sign(np.linalg.det(cell)) + 0.0


def enumerate_supercells(
    parent: PrimitiveCell, cell_count: int, rng: np.random.Generator
) -> tuple[list[HermiteForm], bool]:
    """Return the symmetry-inequivalent supercells of ``cell_count`` cells, and whether the list is complete."""
    divisors = [n for n in range(1, cell_count + 1) if cell_count % n == 0]
    diagonals = [(a, c, cell_count // (a * c)) for a, c in product(divisors, repeat=2) if cell_count % (a * c) == 0]
    form_counts = np.array([a * a * c for a, c, _ in diagonals])
    proper_rotations = np.unique(
        parent.rotations * np.rint(np.linalg.det(parent.rotations)).astype(int)[:, None, None], axis=0
    )
    is_complete = form_counts.sum() <= _MAX_ENUMERATED_FORMS

    def iter_forms() -> Iterator[HermiteForm]:
        numbers = (
            rng.permutation(form_counts.sum())
            if is_complete
            else rng.integers(form_counts.sum(), size=2 * MAX_SUPERCELLS)
        )
        diagonal_indices = np.searchsorted(form_counts.cumsum(), numbers, side="right")
        for diagonal_index, number in zip(
            diagonal_indices.tolist(),
            (numbers - (form_counts.cumsum() - form_counts)[diagonal_indices]).tolist(),
            strict=True,
        ):
            a, c, f = diagonals[diagonal_index]
            yield a, number % a, c, number // a % a, number // (a * a), f

    seen: set[HermiteForm] = set()
    distinct_forms: list[HermiteForm] = []
    for form in iter_forms():
        if form not in seen:
            if len(distinct_forms) == MAX_SUPERCELLS:
                return sorted(distinct_forms), False
            equivalent_forms = {
                to_hermite_form(rows) for rows in to_supercell_matrix(form) @ proper_rotations.transpose(0, 2, 1)
            }
            seen |= equivalent_forms
            distinct_forms.append(min(equivalent_forms))
    return sorted(distinct_forms), bool(is_complete)
