import sroase as sro
from sroase.dynamics.site_map import SiteMap


def test_site_map_reassigns_permuted_atoms():
    ideal = sro.build_lattice("bcc", 3, "Fe")
    atoms, site_map = ideal.copy(), SiteMap(ideal, 900)
    atoms.positions[[0, 1, 5]] = ideal.positions[[1, 5, 0]] + ideal.cell[0]
    assert abs(site_map.update_assignment(atoms)).max() < 1e-9 and site_map.site_indices[[0, 1, 5]].tolist() == [
        1,
        5,
        0,
    ]
