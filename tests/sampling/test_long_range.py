import numpy as np
import pytest
from ase.build import fcc100
from ase.cluster import Octahedron
from ase.units import kB

import sroase as sro
from sroase.order.site_grid import find_site_grid
from sroase.order.waves import find_spectra
from sroase.sampling.long_range import (
    CRITICAL_ORDERING_INTENSITY,
    CRITICAL_SEPARATION_INTENSITY,
    detect_long_range_order,
)

pytestmark = pytest.mark.filterwarnings("ignore::sroase.SROWarning")
LATTICE_CONSTANT = 3.6


def detect_phase(atoms, **options):
    order = sro.warren_cowley(atoms, 1, **options)
    return detect_long_range_order(
        atoms, order, [np.searchsorted(order.species, list(atoms.symbols[order.shells.sites]))]
    )


def assign_random_species(atoms, fraction=0.3, seed=0):
    atoms.symbols = np.where(np.random.default_rng(seed).random(len(atoms)) < fraction, "Cu", "Ni")
    return atoms


def build_l1_2(size):
    atoms = sro.build_lattice("fcc", size, "Ni", a=LATTICE_CONSTANT)
    atoms.symbols[::4] = "Cu"
    return atoms


def build_bicrystal(grain):
    """A 36.9 degree twist bicrystal about z, from a ``grain`` of 5 x 5 x n cells."""
    rotated = grain.repeat((3, 3, 1))
    rotated.positions -= (5 * LATTICE_CONSTANT, 5 * LATTICE_CONSTANT, -grain.cell[2, 2])
    rotated.rotate(np.degrees(np.arctan2(3, 4)), "z")
    is_inside = ((rotated.positions[:, :2] > -0.01) & (rotated.positions[:, :2] < 5 * LATTICE_CONSTANT - 0.01)).all(
        axis=1
    )
    bicrystal = grain + rotated[is_inside]
    bicrystal.cell[2, 2] *= 2
    return bicrystal


@pytest.mark.parametrize(
    ("lattice", "composition", "v", "phase"),
    [
        ("fcc", "CuNi", [1.6, -0.5], "L1_0"),
        ("fcc", "CuNi3", [1.6, -0.5], "L1_2"),
        ("fcc", "CuNi3", [4.5, 1.0], "D0_22"),
        ("fcc", "CuNi", [0.5, 1.5], "L1_1"),
        ("bcc", "CuNi", [0.9], "B2"),
        ("bcc", "CuNi", [0.5, 1.5], "B32"),
        ("bcc", "CuNi", [-0.9], "phase separation"),
    ],
)
def test_cooled_run_identifies_ordered_phase(alloy, lattice, composition, v, phase):
    calc = sro.NIMMCalculator({"Cu-Ni": kB * 300 * np.array(v)})
    run = sro.MonteCarlo(alloy(lattice, 6, composition), 900, calc=calc, seed=1)
    for temperature in np.geomspace(700, 300, 12):
        run.temperature_K = temperature
        run.run(80)
    assert phase in run.result.order.notes[-1]


@pytest.mark.parametrize("size", [2, 3, 5, 12])
@pytest.mark.parametrize("fraction", [0.02, 0.5])
def test_random_alloy_has_no_long_range_order(size, fraction):
    cells = [
        assign_random_species(
            sro.build_lattice("fcc", size, "Ni", a=LATTICE_CONSTANT), max(fraction, 1 / size**2), seed
        )
        for seed in range(3)
    ]
    assert [detect_phase(atoms) for atoms in cells] == [None] * 3


def test_segregation_is_not_phase_separation():
    slab = assign_random_species(fcc100("Ni", (12, 12, 12), a=LATTICE_CONSTANT, vacuum=8.0), 0.1)
    slab.symbols[np.isin(slab.get_tags(), (1, 2, 11, 12))] = "Cu"
    particle = assign_random_species(Octahedron("Ni", 14, cutoff=4, latticeconstant=LATTICE_CONSTANT), 0.1)
    particle.symbols[sro.find_shells(particle, 1).degrees()[:, 0] < 12] = "Cu"
    grains = assign_random_species(build_bicrystal(sro.build_lattice("fcc", (5, 5, 8), "Ni", a=LATTICE_CONSTANT)), 0.1)
    grains.symbols[(grains.positions[:, 2] + 0.6 * LATTICE_CONSTANT) % (8 * LATTICE_CONSTANT) < LATTICE_CONSTANT] = "Cu"
    assert [detect_phase(atoms) for atoms in (slab, particle, grains)] == [None] * 3


def test_long_range_order_is_detected_in_cell_with_defects():
    slab = build_l1_2((6, 6, 6))
    slab.center(vacuum=8.0, axis=2)
    grains = build_bicrystal(build_l1_2((5, 5, 8)))
    grains.rattle(0.05, seed=1)
    assert detect_phase(slab).phase == detect_phase(grains).phase == "L1_2"
    slab.symbols = np.where(slab.positions[:, 0] < 2.9 * LATTICE_CONSTANT, "Cu", "Ni")
    assert detect_phase(slab).kind == "phase separation"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("lattice", "size", "v", "critical"),
    [
        ("bcc", 8, 1 / 1.5886, CRITICAL_ORDERING_INTENSITY),
        ("sc", 12, 4 * 0.22165, CRITICAL_ORDERING_INTENSITY),
        ("fcc", 7, -1 / 2.4486, CRITICAL_SEPARATION_INTENSITY),
        ("bcc", 10, -1 / 1.5886, CRITICAL_SEPARATION_INTENSITY),
    ],
)
def test_critical_intensities_match_ising_model(alloy, lattice, size, v, critical):
    atoms = alloy(lattice, size, "CuNi")
    run = sro.MonteCarlo(atoms, 1000, calc=sro.NIMMCalculator({"Cu-Ni": v * kB * 1000}), seed=1)
    grid, snapshots = find_site_grid(atoms, np.arange(len(atoms))), []
    run.attach(lambda: snapshots.append((atoms.numbers == 28).astype(int)), 20)
    run.run(8200)
    spectra = [find_spectra(grid, snapshots[start : start + 10], 2)[0] for start in range(10, 410, 10)]
    strongest = np.mean([spectrum.intensities[spectrum.peaks[:3]].sum() for spectrum in spectra])
    assert strongest / len(atoms) ** (2 / 3) == pytest.approx(critical, rel=0.25)
