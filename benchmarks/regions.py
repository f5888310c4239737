"""Labels of `find_regions` against LAMMPS's common neighbor analysis (CNA) after a quench, and its speed.

    python benchmarks/regions.py labels
    python benchmarks/regions.py speed --release DIRECTORY

LAMMPS thermalizes, quenches and labels each cell, with potentials from its wheel, so the reference
 shares no code with sroase.
"""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import bulk
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import sroase as sro

# The element, its pair style and file, its lattice constant, the melting point in kelvin, and the cutoff of the CNA
# in lattice constants from the LAMMPS manual.
METALS = {
    "fcc Cu": ("Cu", "eam/alloy", "Cu_mishin1.eam.alloy", 3.615, 1358, 0.854),
    "bcc Fe": ("Fe", "eam/fs", "Fe_mm.eam.fs", 2.855, 1811, 1.207),
    "hcp Mg": ("Mg", "eam/fs", "Mg_mm.eam.fs", 3.184, 923, 1.207),
    "fcc Al": ("Al", "eam/fs", "Al_mm.eam.fs", 4.045, 933, 0.854),
    "bcc W": ("W", "eam/alloy", "W_zhou.eam.alloy", 3.165, 3695, 1.207),
    "hcp Zr": ("Zr", "eam/fs", "Zr_mm.eam.fs", 3.22, 1500, 1.207),  # Zr transforms to bcc before it melts.
}
SIZES = {"dislocations": 10_000, "grains": 10_000}
CNA = np.array(["other", "fcc", "hcp", "bcc", "other", "other"])


def build_unit_cell(metal):
    symbol, a = METALS[metal][0], METALS[metal][3]
    if metal.startswith("hcp"):
        return bulk(symbol, "hcp", a=a, c=1.623 * a, orthorhombic=True)
    return bulk(symbol, metal[:3], a=a, cubic=True)


def build_supercell(unit_cell, atom_count):
    edge = (atom_count * unit_cell.get_volume() / len(unit_cell)) ** (1 / 3)
    return unit_cell.repeat(np.rint(edge / unit_cell.cell.lengths()).astype(int))


def build_polycrystal(unit_cell, atom_count, grain_count, rng):
    """Voronoi grains in a periodic cube, with overlapping boundary atoms removed."""
    volume = unit_cell.get_volume() / len(unit_cell)
    edge = (atom_count * volume) ** (1 / 3)
    supercell = build_supercell(unit_cell, 6 * atom_count)
    centers = rng.uniform(0, edge, (grain_count, 3))
    grain_positions = []
    for grain, center in enumerate(centers):
        points = Rotation.random(random_state=rng).apply(supercell.positions - supercell.positions.mean(axis=0))
        points = (points[(np.abs(points) < edge / 2).all(axis=1)] + center) % edge
        grain_positions.append(points[KDTree(centers, boxsize=edge).query(points)[1] == grain])
    points = np.vstack(grain_positions)
    overlaps = KDTree(points, boxsize=edge).query_pairs(0.7 * volume ** (1 / 3), output_type="ndarray")
    points = np.delete(points, overlaps[:, 1], axis=0)
    return Atoms([unit_cell.symbols[0]] * len(points), points, cell=[edge] * 3, pbc=True)


def build_defect_cell(metal, defect, atom_count=4000, seed=1):
    unit_cell = build_unit_cell(metal)
    rng = np.random.default_rng(seed)
    if defect == "grains":
        return build_polycrystal(unit_cell, atom_count, 2, rng)
    cell = build_supercell(unit_cell, atom_count // 2)
    if defect == "vacancies":
        return cell[rng.permutation(len(cell))[len(cell) // 200 :]]
    if defect == "slab":
        cell.center(vacuum=8, axis=2)
    elif defect == "particle":
        cell = cell[np.linalg.norm(cell.positions - cell.positions.mean(axis=0), axis=1) < cell.cell[0, 0] / 2]
        cell.center(vacuum=8)
    elif defect == "dislocations":  # Remove half a lattice plane, and close the gap.
        x, y, _ = cell.get_scaled_positions().T + 1e-6
        period = unit_cell.cell[0, 0] / cell.cell[0, 0]
        inner = np.abs(y - 0.5) < 0.25
        cell.positions[inner, 0] = (x[inner] - period) / (1 - period) * cell.cell[0, 0]
        cell = cell[~inner | (x > period)]
    return cell


def thermalize_and_quench(metal, atoms, homologous_temperature, steps=400):
    """Return the atoms after MD at ``homologous_temperature``, and their CNA labels with and without a quench."""
    symbol, style, file_name, a, melting_point, cutoff = METALS[metal]
    sro.get_calculator(file_name).get_potential_energy(build_unit_cell(metal))  # Loads the libraries that LAMMPS needs.
    import lammps

    path = Path(lammps.__file__).parent / "share/lammps/potentials" / file_name
    temperature = homologous_temperature * melting_point
    has_vacuum = atoms.get_volume() / len(atoms) > 1.2 * build_unit_cell(metal).get_volume() / len(
        build_unit_cell(metal)
    )
    lmp = lammps.lammps(cmdargs=["-screen", "none", "-log", "none"])
    lmp.commands_string(
        "units metal\natom_modify map array sort 0 0\nregion box block 0 {} 0 {} 0 {}\ncreate_box 1 box".format(
            *atoms.cell.lengths()
        )
    )
    lmp.create_atoms(len(atoms), None, [1] * len(atoms), atoms.get_positions(wrap=True).ravel().tolist())
    lmp.commands_string(f"""
        pair_style {style}
        pair_coeff * * {path} {symbol}
        neighbor 1.0 bin
        mass 1 60
        minimize 0 1e-3 30 60
        timestep 0.008
        velocity all create {2 * temperature} 1 mom yes
        fix move all {"nve" if has_vacuum else "nph aniso 0 0 0.5 drag 1"}
        fix heat all langevin {temperature} {temperature} 0.5 1 zero yes
        compute cna all cna/atom {cutoff * a}
        compute sum all reduce sum c_cna
        thermo_style custom step c_sum
        run {steps}""")
    snapshot = atoms.copy()
    low, high = lmp.extract_box()[:2]
    snapshot.cell = np.subtract(high, low)
    snapshot.positions = np.array(lmp.gather_atoms("x", 1, 3)).reshape(-1, 3)
    unquenched_labels = CNA[np.array(lmp.gather("c_cna", 1, 1)).astype(int)]
    lmp.commands_string("minimize 0 1e-3 100 200\nrun 0")
    quenched_labels = CNA[np.array(lmp.gather("c_cna", 1, 1)).astype(int)]
    lmp.close()
    return snapshot, quenched_labels, unquenched_labels


def compute_agreement(snapshot, expected_labels):
    """The fraction of atoms with the same label. CNA labels surface atoms as other."""
    region_kinds = sro.find_regions(snapshot).kind
    return np.mean(np.where(region_kinds == "surface", "other", region_kinds) == expected_labels)


def compare_labels(metals):
    print("metal   defect        T/Tm  atoms  defect atoms    agreement  CNA without a quench")
    for metal in metals:
        for defect in ("vacancies", "slab", "particle", "dislocations", "grains"):
            snapshot, quenched_labels, unquenched_labels = thermalize_and_quench(
                metal, build_defect_cell(metal, defect, SIZES.get(defect, 3000)), 0.6
            )
            fractions = (
                np.mean(quenched_labels != metal[:3]),
                compute_agreement(snapshot, quenched_labels),
                np.mean(unquenched_labels == quenched_labels),
            )
            print(
                f"{metal:7} {defect:13} 0.6 {len(snapshot):7}",
                *(f"{fraction:12.1%}" for fraction in fractions),
                flush=True,
            )


def time_analyze_command(path, release):
    """The CPU seconds of the command, or NaN if it fails."""
    environment = os.environ | ({"PYTHONPATH": release, "NUMBA_CACHE_DIR": str(path.parent)} if release else {})
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-m", "sroase", "analyze", path]
    process = subprocess.run(command, env=environment, cwd=path.parent, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime if process.returncode == 0 else np.nan


def measure_speed(release, sizes):
    print("cell      atoms  find_regions  profile by z  by defect  analyze  analyze of the release (seconds)")
    with tempfile.TemporaryDirectory() as directory, warnings.catch_warnings(action="ignore"):
        for size in [5000, *sizes]:  # The first size compiles the kernels, and is not printed.
            for name in ("bulk", "slab", "grains"):
                unit_cell = build_unit_cell("fcc Cu")
                rng = np.random.default_rng(1)
                atoms = (
                    build_polycrystal(unit_cell, size, 2, rng)
                    if name == "grains"
                    else build_defect_cell("fcc Cu", name, 2 * size)
                )
                atoms.rattle(0.08, seed=1)
                atoms.numbers[rng.random(len(atoms)) < 0.5] = 28
                timestamps = [time.process_time()]
                for function in (lambda value: sro.find_regions(value).distance, sro.profile):
                    function(atoms)
                    timestamps.append(time.process_time())
                if name != "bulk":
                    sro.profile(atoms, by="defect")
                timestamps.append(np.nan if name == "bulk" else time.process_time())
                sro.write(path := Path(directory, "cell.extxyz"), atoms)
                seconds = [*np.diff(timestamps), time_analyze_command(path, None), time_analyze_command(path, release)]
                if size in sizes:
                    print(f"{name:7}{len(atoms):8}", *(f"{value:11.2f}" for value in seconds), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["labels", "speed"])
    parser.add_argument("--metals", nargs="+", choices=list(METALS), default=list(METALS))
    parser.add_argument("--release", help="a checkout of the release to compare with")
    parser.add_argument("--sizes", nargs="+", type=int, default=[100_000, 1_000_000])
    args = parser.parse_args()
    if args.part == "labels":
        compare_labels(args.metals)
    else:
        measure_speed(args.release, args.sizes)
