"""Conversion between ASE constraints and the three flags per atom of extxyz and POSCAR files."""

import numpy as np
from ase import Atoms

from sroase.core.warning import warn

# In degrees, between the free directions of a constraint and those that flags can express. A stacking fault cell is
# tilted, so no cell vector is exactly normal, and without flags the fault would relax away.
_EXACT_ANGLE, _WARNING_ANGLE, _MAX_ANGLE = 1e-4, 5.0, 40.0


def apply_fixed_mask(atoms: Atoms, fixed: np.ndarray, *, scaled: bool) -> None:
    """Append the constraints for a mask in the form that `get_fixed_mask` returns."""
    from ase.constraints import FixAtoms, FixCartesian, FixScaled

    constraint_class = FixScaled if scaled else FixCartesian
    for axes in np.unique(fixed[fixed.any(axis=1)], axis=0):
        indices = np.flatnonzero((fixed == axes).all(axis=1))
        atoms.constraints.append(FixAtoms(indices) if axes.all() else constraint_class(indices, axes))


def get_fixed_mask(atoms: Atoms, format: str, *, scaled: bool) -> np.ndarray:
    """Return the mask (N, 3) of fixed directions: cell vectors if ``scaled``, and otherwise x, y and z.

    A constraint that flags cannot approximate is omitted with a warning.
    """
    fixed = np.zeros((len(atoms), 3), dtype=bool)
    if not atoms.constraints:
        return fixed
    from ase.constraints import FixAtoms, FixCartesian, FixedLine, FixedPlane, FixScaled

    cell = atoms.cell.complete().array
    axes = cell / np.linalg.norm(cell, axis=1, keepdims=True) if scaled else np.eye(3)
    unsupported, max_angle = set(), 0.0
    for constraint in atoms.constraints:
        if isinstance(constraint, FixAtoms):
            free_directions = np.zeros((0, 3))
        elif isinstance(constraint, FixCartesian | FixScaled):
            directions = cell if isinstance(constraint, FixScaled) else np.eye(3)
            free_directions = directions[~np.asarray(constraint.mask, dtype=bool)]
        elif isinstance(constraint, FixedLine):
            free_directions = constraint.dir[None]
        elif isinstance(constraint, FixedPlane):
            free_directions = np.linalg.svd(constraint.dir[None])[2][1:]
        else:
            unsupported.add(type(constraint).__name__)
            continue
        movable, angle = _find_nearest_axes(axes, free_directions)
        if angle <= (_MAX_ANGLE if scaled else _EXACT_ANGLE):
            fixed[constraint.index] |= ~movable
            max_angle = max(max_angle, angle)
        else:
            unsupported.add(type(constraint).__name__)
    if unsupported:
        warn(
            f"{format} cannot hold the constraint {', '.join(sorted(unsupported))} in this cell. A .traj file keeps it."
        )
    if max_angle > _WARNING_ANGLE:
        warn(
            f"{format} lets atoms move along cell vectors only, and the nearest are {max_angle:.0f} degrees off the "
            "directions that the constraint leaves free. An .extxyz or .traj file keeps it exactly."
        )
    return fixed


def _find_nearest_axes(axes: np.ndarray, free_directions: np.ndarray) -> tuple[np.ndarray, float]:
    """Return the mask of the axes whose span is closest to ``free_directions``, and the angle in degrees."""
    if len(free_directions) in (0, 3):
        return np.full(3, bool(len(free_directions))), 0.0
    from scipy.linalg import subspace_angles

    masks = np.eye(3, dtype=bool) if len(free_directions) == 1 else ~np.eye(3, dtype=bool)
    angles = [np.degrees(subspace_angles(axes[mask].T, free_directions.T).max()) for mask in masks]
    return masks[np.argmin(angles)], float(min(angles))
