"""The three-energy method: pair interactions from the energies of pure elements and ordered binaries."""

from itertools import combinations, product

import numpy as np
from ase import Atoms

from sroase.core.errors import CalculationError, InputError
from sroase.fitting.energies import CellEnergyEvaluator, CellTemplate
from sroase.fitting.fit_result import FitResult
from sroase.lattice.shells import Shells
from sroase.structure.derived import build_derived_cell

# By first-shell coordination: the sites per conventional cell and, per ordered structure, its ordering wave vector (in
# 2 pi / a) and its unlike bonds per atom in shells 1 and 2.
_STRUCTURES = {
    12: (4, {"L1_0": ((0, 0, 1), (4, 0)), "L1_1": ((0.5, 0.5, 0.5), (3, 3))}),
    8: (2, {"B2": ((0, 0, 1), (4, 0)), "B32": ((0.5, 0.5, 0.5), (2, 3))}),
}
_TOLERANCE = 0.01  # Relative to the lattice constant.


def _find_cubic_axes(atoms: Atoms, sites: np.ndarray, a: float) -> np.ndarray | None:
    """Return three orthogonal lattice vectors of length about ``a`` as rows, or None."""
    reduced_cell = atoms.cell.minkowski_reduce()[0]
    scaled = reduced_cell.scaled_positions(atoms.positions[sites] - atoms.positions[sites[0]])
    scaled -= np.round(scaled)
    scaled = scaled[(np.abs(scaled) <= 1.1 * a * reduced_cell.reciprocal().lengths()).all(axis=1)]
    vectors = (scaled[:, None] + np.array(list(product(range(-2, 3), repeat=3)))).reshape(-1, 3) @ reduced_cell.array
    axes: list[np.ndarray] = []
    for vector in vectors[np.abs(np.linalg.norm(vectors, axis=1) / a - 1) < 3 * _TOLERANCE]:
        if all(abs(vector @ axis) < 3 * _TOLERANCE * a**2 for axis in axes):
            axes.append(vector)
    return np.array(axes) * np.sign(np.linalg.det(axes)) if len(axes) == 3 else None


def _build_cubic_supercell(template: CellTemplate, sites_per_cube: int) -> tuple[CellTemplate, np.ndarray] | None:
    """Return 2 x 2 x 2 conventional cells, including spectator atoms, and the site positions in units of a."""
    atoms = template.atoms
    axes = _find_cubic_axes(
        atoms, template.sites, (sites_per_cube * atoms.get_volume() / len(template.sites)) ** (1 / 3)
    )
    if axes is None:
        return None
    cubic_positions = (atoms.positions - atoms.positions[template.sites[0]]) @ np.linalg.inv(axes)
    site_labels = atoms.numbers.copy()
    site_labels[template.sites] = -1
    remaining = np.arange(len(atoms))
    basis_indices: list[int] = []
    while len(remaining) and len(basis_indices) < 200:
        offsets = cubic_positions[remaining] - cubic_positions[remaining[0]]
        is_translation = np.abs(offsets - np.round(offsets)).max(axis=1) < _TOLERANCE
        is_equivalent = is_translation & (site_labels[remaining] == site_labels[remaining[0]])
        basis_indices.append(remaining[0])
        remaining = remaining[~is_equivalent]
    doubled_positions = 2 * cubic_positions[template.sites]
    if (
        len(basis_indices) * len(template.sites) != sites_per_cube * len(atoms)
        or np.abs(doubled_positions - np.round(doubled_positions)).max() > 2 * _TOLERANCE
    ):
        return None
    basis_positions = ((cubic_positions[basis_indices] + 1e-9) % 1 - 1e-9) @ axes
    supercell = build_derived_cell(atoms, basis_positions, axes, basis_indices).repeat(2)
    sites = np.flatnonzero(np.tile(site_labels[basis_indices] == -1, 8))
    return CellTemplate(supercell, sites, template.species), supercell.positions[sites] @ np.linalg.inv(axes)


def fit_three_energy(template: CellTemplate, shells: Shells, evaluator: CellEnergyEvaluator) -> FitResult:
    """Solve e_AA + e_BB - 2 e_AB = sum_s n_s V_s, with energies e and unlike bond counts n_s per atom of ordered AB.

    One ordered structure determines V of the first shell, and two determine V of two shells.
    """
    if len(shells) > 2:
        raise InputError(
            f"The three-energy method fits at most two shells, not {len(shells)}. Use method='regression'."
        )
    coordination = shells.coordination.tolist()
    is_cubic = (
        template.atoms.pbc.all() and shells.uniform and coordination[0] in _STRUCTURES and coordination[1:] in ([], [6])
    )
    cubic_cell = _build_cubic_supercell(template, _STRUCTURES[coordination[0]][0]) if is_cubic else None
    if cubic_cell is None:
        raise InputError("The three-energy method needs an ideal fcc or bcc lattice of sites. Use method='regression'.")
    supercell, cubic_positions = cubic_cell
    species_count = len(template.species)
    structures = dict(list(_STRUCTURES[coordination[0]][1].items())[: len(shells)])
    pairs = list(combinations(range(species_count), 2))
    configurations = [np.full(len(cubic_positions), index) for index in range(species_count)]
    names = list(template.species)
    for name, (wave_vector, _) in structures.items():
        is_first_species = np.cos(2 * np.pi * (cubic_positions @ wave_vector) - np.pi / 4) > 0
        configurations += [np.where(is_first_species, i, j) for i, j in pairs]
        names += [f"{name} {template.species[i]}{template.species[j]}" for i, j in pairs]
    if "X" in template.species and len(supercell.sites) == len(supercell.atoms):
        raise InputError(
            "The three-energy method needs pure elements, and pure X has no atoms. Use method='regression'."
        )
    energies, _, problems = evaluator(supercell, np.array(configurations))
    for name, problem in zip(names, problems, strict=True):
        if problem:
            raise CalculationError(f"{name} failed to relax on its lattice ({problem}). Use relax=False.")
    energies /= len(cubic_positions)
    formation_energies = energies[np.array(pairs)].sum(axis=1) - 2 * energies[species_count:].reshape(len(shells), -1)
    V = np.linalg.solve([bonds[: len(shells)] for _, bonds in structures.values()], formation_energies)
    energies_by_name = dict(zip(names, energies, strict=True))
    return FitResult.from_pairs(template.species, V).annotate(
        cells=len(configurations), atoms=len(supercell.atoms), energies_eV=energies_by_name
    )
