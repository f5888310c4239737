import copy
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, fcc111, make_supercell
from ase.calculators.eam import EAM
from ase.calculators.fd import calculate_numerical_forces, calculate_numerical_stress
from ase.calculators.lammpslib import LAMMPSlib
from ase.calculators.lj import LennardJones

from sroase.calculators.catalogue import get_calculator
from sroase.calculators.lammps.calculator import LAMMPS, MEAM
from sroase.calculators.lammps.script import resolve_file_argument
from sroase.calculators.potential_files import list_lammps_directories
from sroase.core.errors import CalculationError, InputError, MissingExtraError, SROWarning

ELEMENT_ORDER = ["Mo", "Co", "Ni", "V", "Fe", "Al", "Cr"]


def make_alloy(symbols="Co Cr Ni", size=2, seed=0):
    atoms = bulk("Ni", a=3.56, cubic=True).repeat(size)
    atoms.symbols = np.random.default_rng(seed).choice(symbols.split(), len(atoms))
    atoms.rattle(0.05, seed=seed)
    return atoms


def evaluate_properties(calc, atoms):
    return np.concatenate([[calc.get_potential_energy(atoms)], calc.get_forces(atoms).ravel(), calc.get_stress(atoms)])


def test_meam_matches_lammpslib(wang, files):
    library, parameters = files("Wang2023")
    commands = ["pair_style meam", f"pair_coeff * * {library} {' '.join(ELEMENT_ORDER)} {parameters} Ni Cr Co"]
    atoms = make_alloy()
    atoms.set_cell(atoms.cell @ [[1, 0.02, 0], [0.01, 1, 0.03], [-0.02, 0, 1]], scale_atoms=True)
    reference = LAMMPSlib(lmpcmds=commands, atom_types={"Ni": 1, "Cr": 2, "Co": 3})
    assert evaluate_properties(wang, atoms) == pytest.approx(evaluate_properties(reference, atoms), abs=1e-7)
    assert wang.get_potential_energies(atoms) == pytest.approx(reference.get_potential_energies(atoms), abs=1e-9)


def test_meam_screening_includes_atoms_beyond_cutoff(files):
    library, parameters = files("Wang2023")
    # The bond is just inside the cutoff of 4.8, and the third atom just outside it, within the screening ellipse.
    atoms = Atoms("Ni3", [[0, 0, 0], [4.72, 0, 0], [3.6, 3.25, 0]], cell=[20, 20, 20], pbc=True)
    commands = ["pair_style meam", f"pair_coeff * * {library} {' '.join(ELEMENT_ORDER)} {parameters} Ni"]
    expected = LAMMPSlib(lmpcmds=commands, atom_types={"Ni": 1}).get_potential_energy(atoms)
    assert MEAM(library, parameters, elements=ELEMENT_ORDER).get_potential_energy(atoms) == pytest.approx(
        expected, abs=1e-10
    )


def test_eam_matches_ase(files):
    atoms = make_alloy("Cu Ni")
    calc, reference = get_calculator("Onat2014"), EAM(potential=str(files("Onat2014")[0]))
    assert calc.get_potential_energy(atoms) == pytest.approx(reference.get_potential_energy(atoms), abs=2e-3)
    assert calc.get_forces(atoms) == pytest.approx(reference.get_forces(atoms), abs=2e-3)


@pytest.mark.parametrize("pbc", [True, False, [True, False, True], [False, False, True]])
def test_lennard_jones_matches_ase_for_each_boundary(pbc):
    atoms = make_alloy("Ar")
    atoms.set_cell(atoms.cell @ [[1, 0.2, 0], [0.1, 1, 0.3], [-0.2, 0, 1]], scale_atoms=True)
    atoms.positions -= 11.0
    atoms.pbc = pbc
    calc = LAMMPS("lj/cut 6.0", "* * 0.1 2.2", elements=["Ar"], commands=["pair_modify shift yes"])
    assert evaluate_properties(calc, atoms) == pytest.approx(
        evaluate_properties(LennardJones(sigma=2.2, epsilon=0.1, rc=6.0), atoms), abs=1e-9
    )


def test_initial_charges_enter_coulomb_energy():
    calc = LAMMPS("coul/cut 10", "* *", elements=["Na", "Cl"], atom_style="charge")
    atoms = Atoms("NaCl", [[0, 0, 0], [0, 0, 2]], charges=[1, -1])
    assert calc.get_potential_energy(atoms) == pytest.approx(-14.399645 / 2)
    atoms.set_initial_charges([2, -1])
    assert calc.get_potential_energy(atoms) == pytest.approx(-14.399645)


def test_derivatives_match_finite_differences_in_left_handed_cell(wang):
    atoms = make_alloy(size=(1, 1, 2))
    atoms.set_cell(atoms.cell[[1, 0, 2]])
    atoms.rotate(37, (1, 2, 3), rotate_cell=True)
    atoms.calc = wang
    assert atoms.get_forces() == pytest.approx(calculate_numerical_forces(atoms, eps=1e-5), abs=1e-6)
    assert atoms.get_stress() == pytest.approx(calculate_numerical_stress(atoms, eps=1e-6), abs=1e-7)


@pytest.mark.parametrize("tilt", [0.5, -0.5, 0.5 + 1e-15, 0.5 - 1e-9, 1.5, -7.5])
def test_results_are_invariant_at_tilt_limit(wang, tilt):
    orthogonal = make_alloy(size=1).repeat(2)
    skewed = orthogonal.copy()
    skewed.set_cell(np.array([[1, 0, 0], [tilt, 1, 0], [tilt, -tilt, 1]]) @ orthogonal.cell)
    assert wang.get_potential_energy(skewed) == pytest.approx(wang.get_potential_energy(orthogonal), abs=1e-6)
    assert wang.get_stress(skewed) == pytest.approx(wang.get_stress(orthogonal), abs=1e-8)


def test_results_are_independent_of_call_history(wang):
    slab = fcc111("Al", (2, 2, 3), vacuum=4)
    thin = make_supercell(bulk("Fe"), [[1, 0, 0], [3, 1, 0], [0, 0, 2]])
    structures = [make_alloy(), make_alloy("Fe V", 3), bulk("Ni"), slab, make_alloy("Mo Al"), thin, make_alloy(seed=3)]
    initial_results = [evaluate_properties(wang, atoms) for atoms in structures]
    calculator_copy = copy.deepcopy(wang)
    for atoms, expected in reversed(list(zip(structures, initial_results, strict=True))):
        assert np.array_equal(evaluate_properties(calculator_copy, atoms), expected)
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(wang.get_potential_energy, structures * 3)) == [row[0] for row in initial_results] * 3


def test_pickled_calculator_needs_no_files_or_environment(files, tmp_path, monkeypatch, wang):
    monkeypatch.chdir(tmp_path)
    os.mkdir("here")
    calc = MEAM(*(shutil.copy(path, "here") for path in files("Wang2023")), elements=ELEMENT_ORDER)
    shutil.rmtree("here")
    code = "import pickle, sys; c, a = pickle.load(sys.stdin.buffer); print(c.get_potential_energy(a))"
    environment = {"PYTHONPATH": os.pathsep.join(sys.path)}
    process = subprocess.run(
        [sys.executable, "-c", code], input=pickle.dumps((calc, make_alloy())), env=environment, capture_output=True
    )
    assert float(process.stdout) == wang.get_potential_energy(make_alloy()) and not process.stderr
    assert not os.listdir(tmp_path)


def test_relative_paths_remain_valid_after_chdir(files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copy(files("Onat2014")[0], "mine.eam.alloy")
    calc = LAMMPS("eam/alloy", "* * mine.eam.alloy Cu Ni", elements=["Cu", "Ni"])
    calc.close()
    monkeypatch.chdir(tmp_path.parent)
    assert evaluate_properties(calc, make_alloy("Cu Ni")) == pytest.approx(
        evaluate_properties(get_calculator("Onat2014"), make_alloy("Cu Ni"))
    )


@pytest.mark.parametrize("name", ["a b", "it's \"x\" '''", "#1 ${HOME} $(1+1) &", "x\nshell mkdir made\n", "é{eam}"])
def test_special_characters_in_paths_are_not_interpreted(name, files, tmp_path, monkeypatch, wang):
    monkeypatch.chdir(tmp_path)
    temporary_directory = tmp_path / "scratch #$x 'y"
    temporary_directory.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary_directory))
    library, parameters = (shutil.copy(path, f"{index}.{name}") for index, path in enumerate(files("Wang2023")))
    assert MEAM(library, parameters, elements=ELEMENT_ORDER).get_potential_energy(
        make_alloy()
    ) == wang.get_potential_energy(make_alloy())
    eam = shutil.copy(files("Onat2014")[0], f"2.{name}")
    calc = LAMMPS("eam/alloy", "* * {eam} Ni", elements=["Ni"], files={"eam": eam})
    assert calc.get_potential_energy(bulk("Ni")) == pytest.approx(-4.45, abs=0.01)
    assert len(os.listdir()) == 4 and not os.listdir(temporary_directory)


@pytest.mark.parametrize(
    "style, coefficients, elements, message",
    [
        ("no/such 3", "* *", ["Ni"], "Unrecognized pair style 'no/such'"),
        ("lj/cut 3", "1 1 1 1", ["Ni", "Cu"], "coeffs are not set"),
        ("lj/cut 3\nshell mkdir made", "* * 1 1", ["Ni"], "one line of text"),
        ("lj/cut $(3)", "* * 1 1", ["Ni"], r"\$\(3\)"),
        ("eam/alloy", "* * absent.eam Ni", ["Ni"], "absent.eam"),
        ("eam/alloy", "* * {eam} Ni", ["Ni"], "names no file"),
        ("eam/alloy", "* * CuNi.eam.alloy Ni Cu", ["Cu", "Ni"], "same order"),
        ("lj/cut 3", "* * 1 1", ["Ni", "Ni"], "distinct chemical symbols"),
    ],
)
def test_invalid_settings_are_rejected_at_construction(style, coefficients, elements, message):
    with pytest.raises(InputError, match=message):
        LAMMPS(style, coefficients, elements=elements)


def test_calculator_recovers_after_errors(wang):
    expected = evaluate_properties(wang, make_alloy())
    overdense = Atoms("Ni2500", np.random.default_rng(0).random((2500, 3)) * 2.5, cell=[30, 30, 30], pbc=True)
    with_nan = make_alloy()
    with_nan.positions[0] = np.nan
    for atoms, error_type, message in [
        (overdense, CalculationError, "Neighbor list overflow"),
        (Atoms("Ni2", cell=[5, 5, 5], pbc=True), CalculationError, "overlap"),
        (make_alloy("Cu Ni"), InputError, "no parameters for Cu"),
        (make_alloy("X Ni"), InputError, "vacancy"),
        (with_nan, InputError, "NaN"),
        (bulk("Ni", a=0.352), InputError, "units"),
        (Atoms("Ni", pbc=True), InputError, "no cell vector"),
    ]:
        for _ in range(2):
            with pytest.raises(error_type, match=message):
                wang.get_potential_energy(atoms)
        assert np.array_equal(evaluate_properties(wang, make_alloy()), expected)


@pytest.mark.parametrize(
    "elements", [["Co", "Cr", "Ni"], ELEMENT_ORDER[:3], sorted(ELEMENT_ORDER), ELEMENT_ORDER[::-1]]
)
def test_wrong_meam_order_error_names_correct_order(files, tmp_path, elements):
    library, parameters = files("Wang2023")
    uncommented = tmp_path / "bare.meam"  # No hash, file name or comment reveals the order.
    uncommented.write_text("".join(line for line in parameters.read_text().splitlines(True) if line[0] != "#"))
    for path in (parameters, uncommented):
        with pytest.raises(InputError, match=str(ELEMENT_ORDER).replace("[", r"\[")):
            MEAM(library, path, elements=elements)


def test_meam_order_is_checked_with_incomplete_metadata(files):
    with pytest.raises(InputError, match="is Ni, not Cu"):  # this library file lists Cu first
        MEAM(*files("Lee2004"), elements=["Cu", "Ni"])
    with pytest.raises(InputError, match="is Hf, not Nb"):
        MEAM(*files("Huang2021"), elements=["Nb", "Hf", "Ta", "Ti", "Zr"])
    with pytest.warns(SROWarning, match="Check the order"):
        MEAM(*files("Sharifi2025"), elements=["Al", "Co", "Cu", "Cr", "Fe", "Mn", "Ni", "Ti"])


def test_meam_accepts_custom_labels_and_no_parameter_file():
    directory = list_lammps_directories()[-1]
    labels = {symbol: symbol + "S" for symbol in ("Al", "Si", "Mg", "Cu", "Fe")}
    calc = MEAM(directory / "library.meam", directory / "AlSiMgCuFe.meam", elements=labels)
    assert calc.get_potential_energy(bulk("Al", a=4.05)) == pytest.approx(-3.353, abs=1e-3)
    calc = MEAM(directory / "library.meam", None, elements=["Cu"])
    assert calc.get_potential_energy(bulk("Cu", a=3.62)) == pytest.approx(-3.54, abs=1e-3)


def test_meam_library_accepts_integers_written_as_decimals(files, tmp_path, wang):
    library, parameters = files("Wang2023")
    (tmp_path / "library").write_text(library.read_text().replace(" 12 1 ", " 12.000 1.000 ").replace(" 3\n", " 3.0\n"))
    calc = MEAM(tmp_path / "library", parameters, elements=ELEMENT_ORDER)
    assert calc.get_potential_energy(make_alloy()) == wang.get_potential_energy(make_alloy())


def test_corrupt_files_are_rejected(files, tmp_path):
    library, parameters = files("Wang2023")
    corrupt_path = tmp_path / "bad"
    for content in (b"", b"<html>Not found</html>", bytes(range(256)), library.read_bytes()[:-40]):
        corrupt_path.write_bytes(content)
        for pair in ((corrupt_path, parameters), (library, corrupt_path)):
            with pytest.raises(InputError, match="bad"):
                MEAM(*pair, elements=ELEMENT_ORDER)
    for pair in ((parameters, library), (library, tmp_path / "absent"), (tmp_path, parameters)):
        with pytest.raises(InputError):
            MEAM(*pair, elements=ELEMENT_ORDER)
    corrupt_path.write_bytes(files("Onat2014")[0].read_bytes()[:20000])
    with pytest.raises(InputError, match="did not load"):
        LAMMPS("eam/alloy", "* * {eam} Ni", elements=["Ni"], files={"eam": corrupt_path})


def test_meam_ignores_directories_named_after_elements(wang, files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("Ni", "Fe", "Mo"):
        (tmp_path / name).mkdir()
    library, parameters = files("Wang2023")
    coefficients = f"{library} {' '.join(ELEMENT_ORDER)} {parameters} Co Cr Ni"
    for calc in (
        get_calculator("Wang2023"),
        LAMMPS("meam", f"* * {coefficients}", elements="Co Cr Ni"),
        LAMMPS("hybrid/overlay meam zero 3", [f"* * meam {coefficients}", "* * zero"], elements="Co Cr Ni"),
    ):
        assert calc.get_potential_energy(make_alloy()) == pytest.approx(
            wang.get_potential_energy(make_alloy()), abs=1e-9
        )


@pytest.mark.parametrize("solver", ["ewald 1e-8", "pppm 1e-7"])
def test_long_range_solvers_reproduce_madelung_constant(solver):
    calc = LAMMPS("coul/long 9", "* *", elements="Na Cl", atom_style="charge", commands=[f"kspace_style {solver}"])
    for atoms in (bulk("NaCl", "rocksalt", a=5.64, cubic=True), bulk("NaCl", "rocksalt", a=5.64).repeat(2)):
        atoms.set_initial_charges(np.where(atoms.numbers == 11, 1.0, -1.0))
        assert calc.get_potential_energy(atoms) / len(atoms) * 5.64 / 14.399645 == pytest.approx(-1.747565, abs=1e-4)


def test_included_files_are_pickled_with_calculator(files, tmp_path):
    directory = tmp_path / "my potential"
    directory.mkdir()
    shutil.copy(files("Onat2014")[0], directory / "own.eam.alloy")
    (directory / "own.in").write_text("variable s index eam/alloy # it's mine\npair_style ${s}\ninclude inner.in\n")
    (directory / "inner.in").write_text("pair_coeff * * &\n own.eam.alloy Ni Cu\n")
    calc = LAMMPS("zero 3", "* *", elements="Ni Cu", commands=["include {all}"], files={"all": directory / "own.in"})
    shutil.rmtree(directory)
    assert pickle.loads(pickle.dumps(calc)).get_potential_energy(bulk("Ni", a=3.52)) == pytest.approx(-4.45, abs=0.005)
    snap = LAMMPS("zero 3", "* *", elements=["Ta"], commands=["include Ta06A.snap"])
    assert snap.get_potential_energy(bulk("Ta", a=3.316)) == pytest.approx(-11.85157, abs=1e-4)  # LAMMPS's example


def test_library_version_mismatch_is_reported(monkeypatch):
    import lammps.core

    monkeypatch.setattr(lammps, "__version__", 20190807)
    with pytest.raises(MissingExtraError, match="does not match the Python module"):
        get_calculator("Onat2014")


def test_style_without_isolated_atom_support_loads():
    directory = Path(__file__).parents[1] / "data" / "programs"
    files = {"parameters": directory / "toy_param.pod", "coefficients": directory / "toy_coeff.pod"}
    calc = LAMMPS("pod", "* * {parameters} {coefficients} Ta", elements=["Ta"], files=files)
    assert calc.get_potential_energy(bulk("Ta", a=3.3)) == pytest.approx(-1.6780, abs=1e-4)


def test_crashing_potential_is_isolated_in_subprocess(tmp_path):
    directory = Path(__file__).parents[1] / "data" / "programs"
    (tmp_path / "short.pod").write_text((directory / "toy_param.pod").read_text().replace("rcut 4.5", "rcut 1.5"))
    files = {"parameters": tmp_path / "short.pod", "coefficients": directory / "toy_coeff.pod"}
    with pytest.raises(InputError, match="crashed LAMMPS"):
        LAMMPS("pod", "* * {parameters} {coefficients} Ta", elements=["Ta"], files=files)


def test_invalid_eam_grid_is_isolated_in_subprocess(tmp_path):
    text = (Path(__file__).parents[1] / "data" / "programs" / "toy.set").read_text()
    (tmp_path / "a.set").write_text(text.replace("41 0.1 4.0", "41 1e-300 40"))
    with pytest.raises(InputError, match="crashed LAMMPS"):
        LAMMPS("eam/alloy", "* * {file} Fe Cr", elements="Fe Cr", files={"file": tmp_path / "a.set"})


def test_renamed_style_error_gives_new_name():
    with pytest.raises(InputError, match="meam/c is now called meam"):
        LAMMPS("meam/c", "* * library.meam Ni NULL Ni", elements=["Ni"])


def test_obsolete_snap_keywords_are_skipped(tmp_path):
    obsolete = "gamma 1\r\n diagonalstyle\t3 # comment"
    (tmp_path / "Ni.snapcoeff").write_text("1 2\nNi 0.5 1\n-4.0\n0.0\n")
    (tmp_path / "Ni.snapparam").write_text(f"rcutfac 4.0\ntwojmax 0\n{obsolete}\nbzeroflag 0\n")
    files = {"coefficients": tmp_path / "Ni.snapcoeff", "parameters": tmp_path / "Ni.snapparam"}
    calc = LAMMPS("snap", "* * {coefficients} {parameters} Ni", elements=["Ni"], files=files)
    assert calc.get_potential_energy(bulk("Ni")) == pytest.approx(-4.0)
    files["parameters"].write_text("rcutfac 4.0\ntwojmax 0\ndiagonalstyle 2\n")  # Other descriptors.
    with pytest.raises(InputError, match="diagonalstyle"):
        LAMMPS("snap", "* * {coefficients} {parameters} Ni", elements=["Ni"], files=files)


def test_lammps_error_names_original_file_and_line(tmp_path):
    path = tmp_path / "bad index.meam"
    path.write_text("rc = 4.0\nEc(2,2) = 4.0\n")
    with pytest.raises(InputError) as error_info:
        LAMMPS("meam", "* * library.meam Ni {parameters} Ni", elements=["Ni"], files={"parameters": path})
    assert f"{path}:2" in str(error_info.value)
    path.write_text("# comment\nrc = 4.0\n\nunknown = 1\n")
    with pytest.raises(InputError) as error_info:
        MEAM(resolve_file_argument("library.meam"), path, ["Ni"])
    assert f"{path}:4" in str(error_info.value)


def test_command_that_crashes_lammps_is_rejected():
    commands = ["variable s equal 0.5", "fix 7 all adapt 0 pair eam/alloy scale * * v_s"]
    with pytest.raises(InputError, match="crashed LAMMPS"):
        LAMMPS("eam/alloy", "* * CuNi.eam.alloy Ni Cu", elements=["Ni", "Cu"], commands=commands)
