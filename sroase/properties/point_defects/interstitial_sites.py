"""Interstitial sites of any structure: the vertices of its Voronoi cells, and the hollow sites of its surfaces."""

from itertools import combinations, product

import numpy as np
from ase import Atoms
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay, KDTree

from sroase.structure.cell_list import reduce_cell

_SITE_KINDS = ("octahedral", "tetrahedral", "hollow", "irregular")
_OCTAHEDRAL, _TETRAHEDRAL, _HOLLOW, _IRREGULAR = range(4)

# Lengths are in bond lengths. Interstitial radii are 0.61 and 0.71 in fcc and 0.58 and 0.65 in bcc, and a vacancy has
# 1. A larger void is treated as vacuum, with hollow sites on its surface.
_MAX_SITE_RADIUS = 0.9
# Distance from a hollow site to its three atoms. It equals the radius of a tetrahedral site, so that a hollow site is
# the mirror image of a tetrahedral site below it.
_HOLLOW_SITE_DISTANCE = 0.62
_MERGE_DISTANCE = 0.2  # The closest distinct sites, in bcc and hcp, are 0.41 apart.
_MIN_TETRAHEDRON_VOLUME = 0.02  # Below it, four atoms are coplanar. In fcc and bcc the volume is 0.12.
_IMAGE_MARGIN = 2.5  # Thickness of the periodic images around the cell.
_PERTURBATION = 1e-4  # Makes the triangulation of a regular octahedron unique, and equal in all images.
_ORIGIN_OFFSET = 0.0123  # In scaled coordinates. Keeps the cell boundary off any plane of interstitial sites.


def _add_periodic_images(atoms: Atoms, cell: np.ndarray, bond_length: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of the atoms and their nearby images, and the atom index of each."""
    scaled = atoms.positions @ np.linalg.inv(cell)
    scaled -= np.floor(scaled) * atoms.pbc
    margins = _IMAGE_MARGIN * bond_length * np.linalg.norm(np.linalg.inv(cell), axis=0)
    image_counts = np.ceil(margins).astype(int) * atoms.pbc
    points, atom_indices = [], []
    for shift in product(*(range(-count, count + 1) for count in image_counts)):
        indices = np.flatnonzero(((np.abs(scaled + shift - 0.5) < 0.5 + margins) | ~atoms.pbc).all(axis=1))
        points.append((scaled[indices] + shift) @ cell)
        atom_indices.append(indices)
    return np.concatenate(points), np.concatenate(atom_indices)


def _find_circumcenters(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the circumcenter of each tetrahedron, and whether it encloses an interstitial site."""
    edges = vertices[:, 1:] - vertices[:, :1]
    is_enclosed = np.abs(np.linalg.det(edges)) > 6 * _MIN_TETRAHEDRON_VOLUME
    centers = np.zeros((len(vertices), 3))
    enclosing_edges = edges[is_enclosed]
    half_squares = (enclosing_edges**2).sum(axis=2, keepdims=True) / 2
    centers[is_enclosed] = np.linalg.solve(enclosing_edges, half_squares)[..., 0]
    return vertices[:, 0] + centers, is_enclosed & (np.linalg.norm(centers, axis=1) < _MAX_SITE_RADIUS)


def _find_hollow_sites(points: np.ndarray, mesh: Delaunay, is_enclosed: np.ndarray) -> np.ndarray:
    """Return the positions above each triangle of atoms that faces vacuum."""
    has_enclosed_neighbor = is_enclosed[mesh.neighbors] & (mesh.neighbors >= 0)
    # A face is identified by the index of the opposite vertex, the apex.
    simplex_indices, apex_indices = np.nonzero(is_enclosed[:, None] & ~has_enclosed_neighbor)
    first, second, third, apex = (
        points[mesh.simplices[simplex_indices, (apex_indices + offset) % 4]] for offset in (1, 2, 3, 0)
    )
    first_edge, second_edge = second - first, third - first
    normals = np.cross(first_edge, second_edge)
    first_square, second_square = ((edge**2).sum(axis=1, keepdims=True) for edge in (first_edge, second_edge))
    weighted_edges = first_square * second_edge - second_square * first_edge
    center_offsets = np.cross(weighted_edges, normals) / (2 * (normals**2).sum(axis=1, keepdims=True))
    normals *= np.sign((normals * (first - apex)).sum(axis=1, keepdims=True))  # Away from the apex.
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)

    def get_positions_at(distance: float) -> np.ndarray:
        heights = np.sqrt(np.maximum(distance**2 - (center_offsets**2).sum(axis=1), 0))
        return first + center_offsets + normals * heights[:, None]

    # A triangle faces vacuum if a sphere of the maximum site radius that touches its atoms contains no other atom.
    clearances = KDTree(points).query(get_positions_at(_MAX_SITE_RADIUS))[0]
    return get_positions_at(_HOLLOW_SITE_DISTANCE)[clearances > _MAX_SITE_RADIUS - 0.01]


def _find_bcc_octahedral_sites(points: np.ndarray, vertices: np.ndarray) -> np.ndarray:
    """Return the midpoints of the edges that are surrounded by a closed ring of four tetrahedra, as in bcc."""
    edge_vertices = np.array(list(combinations(range(4), 2)))
    edges = np.sort(vertices[:, edge_vertices], axis=2).reshape(-1, 2)
    opposite_edges = vertices[:, edge_vertices[::-1]].reshape(-1, 2)
    edge_codes, edge_indices, tetrahedron_counts = np.unique(
        edges @ np.array([len(points), 1]), return_inverse=True, return_counts=True
    )
    # The ring is closed if its four tetrahedra have only four distinct vertices besides those of the edge.
    edge_vertex_codes = np.unique(edge_indices[:, None] * len(points) + opposite_edges)
    ring_vertex_counts = np.bincount(edge_vertex_codes // len(points), minlength=len(edge_codes))
    selected_codes = edge_codes[(tetrahedron_counts == 4) & (ring_vertex_counts == 4)]
    return (points[selected_codes // len(points)] + points[selected_codes % len(points)]) / 2


def find_interstitial_sites(atoms: Atoms, bond_length: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions and kinds of the interstitial sites of ``atoms``."""
    cell = reduce_cell(atoms.cell.array, atoms.pbc)
    points, atom_indices = _add_periodic_images(atoms, cell, bond_length)
    points = points / bond_length
    perturbations = np.random.default_rng(0).uniform(-_PERTURBATION, _PERTURBATION, (len(atoms), 3))
    mesh = Delaunay(points + perturbations[atom_indices])
    centers, is_enclosed = _find_circumcenters(points[mesh.simplices])
    vertices = mesh.simplices[is_enclosed].astype(np.int64)
    candidates = np.vstack([centers[is_enclosed], _find_hollow_sites(points, mesh, is_enclosed)])
    # Close candidates are one site: the tetrahedra of an octahedron, for example, share their circumcenter.
    close_pairs = KDTree(candidates).query_pairs(_MERGE_DISTANCE, output_type="ndarray")
    site_count, site_indices = connected_components(
        coo_array((np.ones(len(close_pairs)), close_pairs.T), (len(candidates),) * 2), directed=False
    )

    def average_by_site(groups: np.ndarray, values: np.ndarray) -> np.ndarray:
        sums = np.transpose([np.bincount(groups, column, site_count) for column in values.T])
        return sums / np.maximum(np.bincount(groups, minlength=site_count), 1)[:, None]

    interior_sites = site_indices[: len(vertices)].astype(np.int64)
    surface_sites = site_indices[len(vertices) :]
    shell_sites, shell_points = np.divmod(np.unique(interior_sites[:, None] * len(points) + vertices), len(points))
    coordination = np.bincount(shell_sites, minlength=site_count)
    is_surface_site = np.bincount(surface_sites, minlength=site_count) > 0
    kinds = np.select(
        [is_surface_site, coordination == 6, coordination == 4], [_HOLLOW, _OCTAHEDRAL, _TETRAHEDRAL], _IRREGULAR
    )
    # An octahedral or tetrahedral site is at the centroid of its atoms, and any other at the mean of its candidates.
    positions = np.where(
        (kinds == _IRREGULAR)[:, None],
        average_by_site(site_indices, candidates),
        average_by_site(shell_sites, points[shell_points]),
    )
    positions[is_surface_site] = average_by_site(surface_sites, candidates[len(vertices) :])[is_surface_site]
    bcc_octahedral = _find_bcc_octahedral_sites(points, vertices[coordination[interior_sites] == 4])
    positions = np.vstack([positions, bcc_octahedral]) * bond_length
    kinds = np.concatenate([kinds, np.full(len(bcc_octahedral), _OCTAHEDRAL)])
    scaled = positions @ np.linalg.inv(cell) + _ORIGIN_OFFSET
    is_inside = (((scaled >= 0) & (scaled < 1)) | ~atoms.pbc).all(axis=1)
    order = np.lexsort([*scaled[is_inside].round(3).T[::-1], kinds[is_inside]])
    return positions[is_inside][order], np.array(_SITE_KINDS)[kinds[is_inside][order]]
