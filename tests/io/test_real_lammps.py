"""Files exchanged with a real LAMMPS instance, in both directions."""

from pathlib import Path

import numpy as np
import pytest
from ase import units
from ase.build import bulk, fcc111
from ase.calculators.lj import LennardJones

from sroase.calculators.catalogue import get_calculator
from sroase.calculators.lammps.engine import _start_lammps
from sroase.calculators.lammps.script import resolve_file_argument
from sroase.core.errors import InputError
from sroase.io.read import iread, read
from sroase.io.write import write

pytest.importorskip("lammps")


@pytest.fixture
def lammps():
    instance = _start_lammps("")
    yield instance
    instance.close()


def load_into_lammps(lammps, atoms, pair, **options):
    """Write ``atoms`` as a data file, load it, and return the LAMMPS energy."""
    write("a.data", atoms, **options)
    boundary = " ".join("p" if flag else "f" for flag in atoms.pbc)
    lammps.commands_string(f"clear\nunits metal\nboundary {boundary}\nread_data a.data\n{pair}\nrun 0")
    assert lammps.get_natoms() == len(atoms)
    return lammps.get_thermo("pe")


def make_meam_commands(elements):
    library, parameters = resolve_file_argument("library_2nn.meam"), resolve_file_argument("MoCoNiVFeAlCr_2nn.meam")
    return f'pair_style meam\npair_coeff * * "{library}" Mo Co Ni V Fe Al Cr "{parameters}" {elements}'


def transform_cell(atoms, matrix):
    atoms.cell = np.array(matrix) @ atoms.cell
    return atoms


def rotate_structure(atoms):
    atoms.rotate(37, (1, 2, 3), rotate_cell=True)
    return atoms


def shift_to_random_images(atoms):
    atoms.positions += np.random.default_rng(0).integers(-3, 4, (len(atoms), 3)) @ atoms.cell
    return atoms


def build_slab(vacuum, shift=0.0):
    atoms = fcc111("Ni", (2, 2, 3), a=3.56, vacuum=vacuum)
    atoms.positions[:, 2] += shift
    return atoms


def build_wire(atoms):
    atoms.pbc = [False, True, False]
    return rotate_structure(transform_cell(atoms, [[1, 2, 0], [0, 1, 0], [0.3, -1, -1]]))


CELLS = {
    "upright": lambda atoms: atoms,
    "rotated": rotate_structure,
    "skewed": lambda atoms: transform_cell(atoms, [[1, 0, 0], [3, 1, 0], [-2, 5, 1]]),
    "left-handed": lambda atoms: rotate_structure(transform_cell(atoms, [[0, 1, 0], [1, 0, 0], [0, 1, 1]])),
    "atoms outside": shift_to_random_images,
    "half tilt": lambda _: rotate_structure(bulk("Ni", "fcc", a=3.56).repeat(3)),
    "half tilt, hexagonal": lambda _: bulk("Co", "hcp", a=2.5).repeat((3, 3, 2)),
    "slab": lambda _: build_slab(6.0),
    "slab beyond its cell": lambda _: build_slab(6.0, shift=-9.0),
    "slab without a third vector": lambda _: build_slab(None),
    "wire": build_wire,
}


@pytest.mark.parametrize("build", CELLS.values(), ids=CELLS)
def test_lammps_energy_matches_ase(lammps, alloy, build):
    atoms = build(alloy)
    atoms.calc = LennardJones(epsilon=0.5, sigma=2.2, rc=5.2)
    pair = "pair_style lj/cut 5.2\npair_coeff * * 0.5 2.2\npair_modify shift yes"
    assert load_into_lammps(lammps, atoms, pair) == pytest.approx(atoms.get_potential_energy(), abs=1e-8)
    low, high, xy, yz, xz, *_ = lammps.extract_box()
    lx, ly, _ = np.subtract(high, low)
    if atoms.pbc.all():
        assert max(abs(xy) / lx, abs(xz) / lx, abs(yz) / ly) <= 0.5
    restored = read("a.data")
    restored.calc = LennardJones(epsilon=0.5, sigma=2.2, rc=5.2)
    assert restored.get_potential_energy() == pytest.approx(atoms.get_potential_energy(), abs=1e-8)


def test_type_order_matches_a_potential(lammps, alloy):
    alloy.calc = get_calculator("Wang2023")
    energy = pytest.approx(alloy.get_potential_energy(), abs=1e-8)
    assert load_into_lammps(lammps, alloy, make_meam_commands("Co Cr Ni")) == energy
    assert (
        load_into_lammps(lammps, alloy, make_meam_commands("Mo Co Ni V Fe Al Cr"), types="Mo,Co,Ni,V,Fe,Al,Cr")
        == energy
    )
    assert load_into_lammps(lammps, alloy, make_meam_commands("Ni Cr Co")) != energy


def test_masses_and_velocities_give_the_kinetic_energy(lammps, alloy):
    alloy.set_velocities(np.random.default_rng(0).normal(size=(len(alloy), 3)) * 0.003 / units.fs)
    load_into_lammps(lammps, rotate_structure(alloy), "pair_style zero 3\npair_coeff * *")
    assert lammps.get_thermo("ke") == pytest.approx(alloy.get_kinetic_energy(), rel=1e-5)
    lammps.commands_string("write_data b.data nocoeff\nwrite_dump all custom b.dump id mass x y z vx vy vz")
    for name in ("b.data", "b.dump"):
        assert read(name).get_kinetic_energy() == pytest.approx(alloy.get_kinetic_energy(), rel=1e-5)


@pytest.mark.parametrize(
    ("command", "types"),
    [
        ("write_data out", None),
        ("labelmap atom 1 Co 2 Cr 3 Ni\nmass * 1.0\nwrite_data out", None),
        ("labelmap atom 1 Co 2 Cr 3 Ni\nwrite_data out types labels", None),
        ("write_dump all atom out", "Co,Cr,Ni"),
        ("write_dump all custom out id type element xu yu zu", ["Co", "Cr", "Ni"]),
        ("write_dump all custom out x y z element id modify element Co Cr Ni units yes time yes", None),
        ("write_dump all custom out id type mass xsu ysu zsu ix iy iz", None),
        ("labelmap atom 1 Co 2 Cr 3 Ni\nwrite_dump all custom out id typelabel x y z", None),
    ],
)
def test_lammps_output_is_read(lammps, alloy, assert_same, command, types):
    alloy.set_cell([[7.12, 0, 0], [-1.0, 7.12, 0], [2.0, -0.7, 7.12]], scale_atoms=True)
    load_into_lammps(lammps, alloy, "pair_style zero 3\npair_coeff * *")
    lammps.commands_string(f"change_box all x delta -2 -2 z delta 1 1 remap units box\n{command}")
    alloy.positions += [-2, 0, 1]
    atoms = read("out", types=types)
    assert_same(atoms, alloy, 1e-4)
    assert not {"type", "masses"} & set(atoms.arrays)


@pytest.mark.parametrize(
    ("style", "angstrom", "femtosecond"),
    [
        ("real", 1, 1),
        ("electron", 1.8897261, 1),
        ("nano", 0.1, 1e-6),
        ("micro", 1e-4, 1e-9),
        ("cgs", 1e-8, 1e-15),
        ("si", 1e-10, 1e-15),
    ],
)
def test_unit_styles_are_converted(lammps, style, angstrom, femtosecond):
    lammps.commands_string(f"""
        units {style}
        atom_style charge
        lattice fcc {3.6 * angstrom}
        region box block 0 2 0 2 0 2
        create_box 1 box
        create_atoms 1 box
        mass 1 1.0
        set group all charge 1.0
        pair_style zero {angstrom}
        pair_coeff * *
        neighbor {angstrom} nsq
        velocity all set {0.01 * angstrom / femtosecond} 0 0 units box
        timestep {femtosecond}
        fix move all nve
        run 10
        write_data a.data nocoeff
        write_dump all custom a.dump id type q x y z vx vy vz modify units yes
    """)
    for name in ("a.data", "a.dump"):
        atoms = read(name, types="Cu")
        assert atoms.cell.lengths() == pytest.approx([7.2] * 3)
        assert atoms.positions[0, 0] == pytest.approx(0.1, rel=1e-5)
        assert atoms.get_velocities()[0, 0] * 10 * units.fs == pytest.approx(0.1, rel=1e-5)
        # The elementary charge that LAMMPS defines for this unit style.
        assert atoms.get_initial_charges()[0] * lammps.extract_global("qelectron") == pytest.approx(1, rel=1e-5)


def test_binary_dump_requires_types(lammps, alloy, assert_same):
    load_into_lammps(lammps, alloy, "pair_style zero 3\npair_coeff * *")
    lammps.command("write_dump all custom out.bin id type x y z")
    assert_same(read("out.bin", types="Co,Cr,Ni"), alloy)
    with pytest.raises(InputError, match="--types"):
        read("out.bin")


def test_general_triclinic_box_is_read(lammps, assert_same):
    atoms = rotate_structure(bulk("NiAl", "cesiumchloride", a=2.9).repeat(2))
    box = "".join(f"{x} {y} {z} {name}vec\n" for name, (x, y, z) in zip("abc", atoms.cell, strict=True))
    rows = "".join(f"{a.index + 1} {a.index % 2 + 1} {a.x} {a.y} {a.z}\n" for a in atoms)
    Path("in").write_text(
        f"t\n\n16 atoms\n2 atom types\n{box}0 0 0 abc origin\n\nMasses\n\n1 58.69\n2 26.98\n\nAtoms\n\n{rows}"
    )
    lammps.commands_string("read_data in\nwrite_dump all custom out id mass x y z modify triclinic/general yes")
    assert_same(read("in"), atoms)
    assert_same(read("out"), atoms, 1e-4)


def test_lammps_reads_labeled_data_file_and_dump(lammps, alloy):
    alloy.set_cell(alloy.cell + [[0, 0, 0], [-1, 0, 0], [0.5, 1, 0]], scale_atoms=True)
    alloy.arrays["region_kind"] = np.resize(["fcc", "other"], len(alloy))
    load_into_lammps(lammps, alloy, make_meam_commands("Co Cr Ni"))
    expanded = alloy.copy()
    expanded.set_cell(alloy.cell * 1.01, scale_atoms=True)
    write("moved.dump", expanded)
    lammps.commands_string("read_dump moved.dump 0 x y z box yes\nwrite_data back.data")
    assert read("back.data").get_all_distances(mic=True) == pytest.approx(expanded.get_all_distances(mic=True))


def test_swap_monte_carlo_changes_species_between_frames(lammps, alloy):
    load_into_lammps(lammps, alloy, make_meam_commands("Co Cr Ni"))
    lammps.commands_string("fix 1 all atom/swap 1 10 7 3000 types 1 3\ndump 1 all atom 1 dump.swap")
    expected = []
    for steps in (0, 1, 1):
        lammps.command(f"run {steps}")
        order = np.argsort(lammps.numpy.extract_atom("id")[:32])
        expected.append([["Co", "Cr", "Ni"][type_id - 1] for type_id in lammps.numpy.extract_atom("type")[order]])
    lammps.command("undump 1")
    frames = list(iread("dump.swap", types="Co,Cr,Ni"))
    assert [frame.get_chemical_symbols() for frame in frames] == expected
    assert [frame.info["timestep"] for frame in frames] == [0, 1, 2]
    assert expected[0] != expected[2]
