import json
import os
import pty
import signal
import subprocess
import sys
import time
from pathlib import Path

import ase.io
import numpy as np
import pytest
from ase.build import bulk, fcc111
from ase.neighborlist import neighbor_list

import sroase as sro

CELL = ["--lattice", "fcc", "--a", "3.56", "--size", "6"]
COCRNI = ["design", "CoCrNi", *CELL, "--alpha", "Co-Cr=-0.2,0.1", "--seed", "1"]


def calculate_alpha(atoms, first, second, inner, outer):
    """Calculate alpha from ASE's neighbor list, independently of sroase."""
    i, j, distances = neighbor_list("ijd", atoms, outer)
    neighbors = j[(distances > inner) & (atoms.symbols == first)[i]]
    return 1 - (atoms.symbols == second)[neighbors].mean() / (atoms.symbols == second).mean()


@pytest.mark.parametrize("method", ["armc", "gradient"])
@pytest.mark.parametrize("name", ["x.extxyz", "x.data", "POSCAR", "x.cif"])
def test_output_file_matches_reported_alpha(cli, name, method):
    status, out, err = cli(*COCRNI, "--method", method, "-o", name, "--json")
    assert (status, err) == (0, "")
    atoms = sro.read(name)
    measured = [calculate_alpha(atoms, "Co", "Cr", 0, 3.0), calculate_alpha(atoms, "Co", "Cr", 3.0, 3.9)]
    assert measured == pytest.approx([-0.2, 0.1], abs=1e-3)
    assert json.loads(out)["alpha"]["Co-Cr"] == pytest.approx(measured, abs=1e-12)
    assert atoms.get_chemical_formula() == "Co288Cr288Ni288"


def test_recorded_seed_reproduces_design(cli):
    cli(*COCRNI[:-2], "-o", "a.extxyz")
    first = ase.io.read("a.extxyz")
    record = first.info["sro_design"]
    assert record["target"]["alpha"] == {"Co-Cr": [-0.2, 0.1]}
    assert record["version"] == sro.__version__
    assert record["alpha"]["Co-Cr"][0] == pytest.approx(calculate_alpha(first, "Co", "Cr", 0, 3.0))
    cli(*COCRNI[:-1], record["seed"], "-o", "b.extxyz")
    assert Path("a.extxyz").read_text() == Path("b.extxyz").read_text()


def test_target_formats_give_equal_results(cli):
    Path("t.csv").write_text("Pair;Shell;Alpha\nCr–Co;2;0,1\nCr-Ni;1;−0,05\n", encoding="utf-16")
    sro.SROTarget("CoCrNi", {"Co-Cr": [None, 0.1], "Cr-Ni": -0.05}).write("t.json")
    target_options = [
        ["CoCrNi", "--alpha", "Co-Cr=,0.1", "--alpha", "Cr-Ni=-0.05"],
        ["NiCrCo", "--alpha", "Ni-Cr=-0.05", "cr-co=none,0.1"],
        ["CoCrNi", "--target", "t.csv"],
        ["--target", "t.json"],
    ]
    results = [cli("design", *options, *CELL, "--seed", 3, "--json") for options in target_options]
    results = [(status, json.loads(output) | {"sro_provenance": None}, errors) for status, output, errors in results]
    assert results[0][0] == 0
    assert all(result == results[0] for result in results)


def test_random_target_converges_in_noncubic_cell(cli):
    status, _, _ = cli(
        "design", "NbTi", "--lattice", "bcc", "--a", 3.3, "--size", "6x6x8", "--random", 2, "-o", "x.xyz"
    )
    atoms = sro.read("x.xyz")
    assert (status, len(atoms)) == (0, 576)
    assert abs(calculate_alpha(atoms, "Nb", "Ti", 0, 3.0)) <= 1e-3


def test_design_changes_only_selected_sublattice(cli):
    bulk("MgO", "rocksalt", a=4.2, cubic=True).write("POSCAR")
    options = ["--structure", "POSCAR", "--size", 6, "--sites", "Mg", "--alpha", "Co-Mg=-0.1", "--seed", 1]
    status, out, _ = cli("design", "CoMg", *options, "-o", "x.data", "--type-order", "O,Mg,Co")
    atoms, before = sro.read("x.data"), sro.read("POSCAR").repeat(6)
    assert status == 0
    assert "types O Mg Co" in out
    assert ((atoms.symbols == "O") == (before.symbols == "O")).all()
    assert calculate_alpha(atoms[atoms.numbers != 8], "Co", "Mg", 0, 3.5) == pytest.approx(-0.1, abs=1e-3)


def test_partial_occupancies_define_composition(cli):
    core = pytest.importorskip("pymatgen.core")
    lattice = core.Lattice.cubic(3.6)
    core.Structure.from_spacegroup("Fm-3m", lattice, [{"Cu": 0.75, "Ni": 0.25}], [[0, 0, 0]]).to("mixed.cif")
    status, _, _ = cli("design", "--structure", "mixed.cif", "--size", 6, "--alpha", "Cu-Ni=0.1", "-o", "x.cif")
    atoms = ase.io.read("x.cif")
    assert (status, atoms.get_chemical_formula()) == (0, "Cu648Ni216")
    assert calculate_alpha(atoms, "Cu", "Ni", 0, 3.0) == pytest.approx(0.1, abs=1e-3)


def test_slab_design_supports_pinned_sites_and_vacancies(cli):
    fcc111("Ni", (10, 10, 6), a=3.56, vacuum=6).write("slab.extxyz")
    options = ["--structure", "slab.extxyz", "--pinned", "0-99", "--alpha", "Cr-Ni=-0.05", "--seed", 1]
    status, out, _ = cli("design", "Cr30Ni68X2", *options, "-o", "x.data")
    atoms = sro.read("x.data")
    assert (status, atoms.get_chemical_formula()) == (0, "Cr180Ni408")
    assert set(atoms.symbols[:100]) == {"Ni"}
    assert "Coordination varies" in out


@pytest.mark.parametrize(
    ("cell", "status", "causes"),
    [
        ("--lattice fcc --a 0.356", 0, ["angstrom"]),
        ("--lattice hcp --a 3.1 --c 1.6", 2, ["c/a"]),
        ("--lattice fcc --a 0.01", 2, ["angstrom", "overlap"]),
        ("--lattice sc --a 4.0", 0, []),
    ],
)
def test_implausible_lattice_constant_is_reported(cli, cell, status, causes):
    actual_status, _, err = cli("design", "TiZr", *cell.split(), "--size", 4, "--random", 1, "--tol", 0.05)
    assert actual_status == status
    assert all(cause in arguments for cause, arguments in zip(causes, err.splitlines(), strict=True))


def test_output_inherits_input_type_order(cli):
    cli(*COCRNI, "--types", "Ni,Co,Cr", "-o", "a.data")
    redesign = [
        "design",
        "--structure",
        "a.data",
        "--types",
        "Ni,Co,Cr",
        "--alpha",
        "Co-Cr=0.1",
        "-o",
        "b.data",
        "--json",
    ]
    assert json.loads(cli(*redesign)[1])["types"] == ["Ni", "Co", "Cr"]
    assert all("types Ni Co Cr" in Path(name).read_text() for name in ("a.data", "b.data"))
    assert json.loads(cli(*redesign, "--type-order", "Cr,Ni,Co")[1])["types"] == ["Cr", "Ni", "Co"]
    assert json.loads(cli("design", "CoCrFe", *redesign[1:])[1])["types"] == ["Co", "Cr", "Fe"]


def test_design_drops_stale_results(cli):
    options = ["--alpha", "Cu-Ni=0", "--tol", 0.1, "--seed", 1]
    cli("design", "CuNi", "--lattice", "fcc", "--size", 2, *options, "-o", "a.extxyz")
    cli("elastic", "a.extxyz", "--potential", "EMT", "-o", "b.extxyz")
    cli("analyze", "b.extxyz", "-o", "c.extxyz")
    before = sro.read("c.extxyz")
    assert {"C11", "stable", "alpha1_Cu_Ni"} <= {*before.info, *before.arrays}
    cli("design", "Cu3Ni", "--structure", "c.extxyz", *options, "-o", "d.extxyz")
    after = sro.read("d.extxyz")
    assert (sorted(after.info), [*after.arrays]) == (["sro_design", "sro_provenance"], ["numbers", "positions"])
    after.info["C11"] = "the user's own"
    sro.MonteCarlo(after, 1000, calc=sro.NIMMCalculator({"Cu-Ni": 0.0}), seed=1).run(2)
    assert after.info | {"sro_provenance": None} == {"C11": "the user's own", "sro_provenance": None}


def test_unmet_target_exits_1_and_writes_structure(cli):
    status, out, _ = cli("design", "CuNi", *CELL, "--alpha", "Cu-Ni=-1", "--seed", 1, "-o", "x.extxyz")
    assert status == 1
    assert "Missed" in out
    assert "frustrat" in out.lower()
    assert -1 / 3 - 1e-9 <= calculate_alpha(sro.read("x.extxyz"), "Cu", "Ni", 0, 3.0) < -0.3


def test_paper_and_no_polish_options_take_effect(cli):
    paper = json.loads(cli(*COCRNI, "--paper", "--steps", 20, "--json")[1])
    assert paper["error"] > 0.01
    unpolished = json.loads(cli(*COCRNI, "--method", "gradient", "--no-polish", "--json")[1])
    assert unpolished["alpha"] == unpolished["projected_alpha"]


def test_hybrid_method_follows_interactions(cli):
    sro.PairInteractions({"Co-Cr": 0.0, "Co-Ni": 0.0, "Cr-Ni": 0.05}).write("v.json")
    swap_result = json.loads(cli(*COCRNI, "--json")[1])
    hybrid = json.loads(
        cli(*COCRNI, "--method", "hybrid", "--interactions", "v.json", "--temperature", 500, "--json")[1]
    )
    assert hybrid["alpha"]["Cr-Ni"][0] < swap_result["alpha"]["Cr-Ni"][0] - 0.05


def test_design_writes_plot_and_trajectory(cli):
    cli(*COCRNI, "-o", "x.extxyz", "--trajectory", "x.traj", "--plot")
    frames = ase.io.read("x.traj", ":")
    assert abs(calculate_alpha(frames[0], "Co", "Cr", 0, 3.0)) < 0.1
    assert np.array_equal(frames[-1].numbers, sro.read("x.extxyz").numbers)
    assert Path("design.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("CoQq --lattice fcc --alpha Co-Cr=0", "Qq"),
        ("CoCr --lattice fcc --alpha Co-Ni=0", "Co-Ni"),
        ("CoCr --lattice fcc --alpha Co-Cr=nan", "nan"),
        ("CoCr --lattice fcc --alpha Co-Cr=1.5", "Co-Cr"),
        ("CoCr --lattice fcc --alpha Co-Cr", "Co-Cr=-0.38"),
        ("CoCr --lattice fcc --alpha Co-Cr=0.1 Cr-Co=0.2", "twice"),
        ("CoCr --lattice fcc", "--alpha"),
        ("CoCr --alpha Co-Cr=0", "--lattice"),
        ("--lattice fcc --alpha Co-Cr=0", "composition"),
        ("CoCr --lattice fcc --size 100000 --random 1", "limit"),
        ("CoCr --lattice fcc --size 2.5 --random 1", "4x4x2"),
        ("(CoCr)94Al6 --lattice fcc --random 1", "Brackets"),
        ("CoCr --lattice fcc --random 1000", "limit"),
        ("CoCr --lattice fcc --random 1 --tol -1", "--tol"),
        ("CoCr --lattice fcc --random 1 --sites 5-2", "--sites"),
        ("CoCr --lattice fcc --random 1 --no-polish", "--method gradient"),
        ("CoCr --lattice fcc --random 1 --method hybrid", "--interactions"),
        ("CoCr --lattice fcc --structure x --random 1", "one of them"),
        ("CoCr --structure missing.xyz --random 1", "missing.xyz"),
        ("CoCr --lattice fcc --target missing.csv", "missing.csv"),
        ("CoCr --lattice fcc --size 250 --random 1 -o no/x.xyz", "Cannot write"),
        ("CoCr --lattice fcc --size 250 --random 1 -o x.what", "x.what"),
        ("CoCr --lattice fcc --size 250 --random 1 --plot x.what", ".png"),
        ("CoCr --lattice fcc --random 1 --trajectory x.xyz", ".traj"),
        ("CoCr --lattice fcc --random 1 -o x.data --type-order Co,Ni", "Cr"),
    ],
)
def test_invalid_input_exits_2_with_one_line(cli, arguments, cause):
    status, out, err = cli("design", *arguments.split())
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert cause in err
    assert os.listdir() == []


def test_interrupt_writes_best_structure(tmp_path):
    import termios

    master_fd, slave_fd = pty.openpty()
    termios.tcsetwinsize(slave_fd, (24, 100))
    arguments = "design CoCrNi --lattice fcc --a 3.56 --size 30 --alpha Co-Cr=-0.3 --paper -o x.extxyz --json"
    process = subprocess.Popen(
        [sys.executable, "-m", "sroase", *arguments.split()],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=slave_fd,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    os.close(slave_fd)
    terminal_output = b""
    while terminal_output.count(b"error=") < 3:
        terminal_output += os.read(master_fd, 1000)
    time.sleep(0.05)
    process.send_signal(signal.SIGINT)
    result = json.loads(process.communicate(timeout=120)[0])
    os.close(master_fd)
    assert process.returncode == 130
    written_order = sro.warren_cowley(sro.read(tmp_path / "x.extxyz"), 1)
    assert written_order.composition == {"Co": 36000, "Cr": 36000, "Ni": 36000}
    assert written_order["Co-Cr"] == pytest.approx(result["alpha"]["Co-Cr"])
    assert "stopped" in result["reason"]


def test_compile_notice_appears_on_first_run_only(tmp_path):
    command = [sys.executable, "-m", "sroase", "design", "CuNi", "--lattice", "fcc", "--size", "4", "--random", "1"]
    options = {"env": os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, "capture_output": True, "text": True}
    first, second = (subprocess.run([*command, "--seed", "1"], check=True, **options) for _ in range(2))
    assert "compiling" in first.stderr and second.stderr == "" and first.stdout == second.stdout


def test_predicted_target_provides_lattice(cli):
    target = sro.SROTarget("CoCrNi", {"Co-Cr": -0.125})
    target.lattice = {"name": "fcc", "a": 3.589, "c": None}
    target.write("t.json")
    common = ["design", "--target", "t.json", "--size", "5", "--tol", "0.01", "-o", "x.extxyz"]
    status, out, _ = cli(*common, "--plot")
    assert status == 0 and "a = 3.5890" in out and "Wrote design.png" in out
    assert sro.read("x.extxyz").cell[0, 0] == pytest.approx(5 * 3.589)
    assert cli(*common, "--a", "3.5")[0] == 0 and sro.read("x.extxyz").cell[0, 0] == pytest.approx(17.5)
    assert target.changed("CoCrNi4").lattice is None


def test_alpha_option_accepts_lattice_vectors(cli):
    status, out, _ = cli("design", "CuNi", *CELL, "--alpha", "Cu-Ni=110:-0.1,411:0.02", "--json")
    assert status == 0 and json.loads(out)["alpha"]["Cu-Ni"] == pytest.approx({"110": -0.1, "411": 0.02}, abs=1e-3)


def test_sqs_numbers_outputs_and_rejects_large_size(cli):
    assert cli("sqs", "NbTa", "--lattice", "bcc", "--natoms", "4", "--count", "2", "-o", "Nb0.5Ta0.5.vasp")[0] == 0
    assert sorted(path.name for path in Path().glob("Nb*.vasp")) == ["Nb0.5Ta0.5-2.vasp", "Nb0.5Ta0.5.vasp"]
    status, _, err = cli("sqs", "CoCrNi", "--lattice", "fcc", "--size", "200")
    assert status == 2 and "at most 2000 sites" in err and "32,000,000" in err
