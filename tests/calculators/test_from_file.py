import shutil
from pathlib import Path

import pytest
from ase.build import bulk
from ase.calculators.lj import LennardJones

import sroase as sro
from sroase.calculators.lammps.eam_files import parse_eam
from sroase.calculators.lammps.script import resolve_file_argument

PROGRAMS = Path(__file__).parents[1] / "data" / "programs"


@pytest.mark.parametrize(
    ("name", "style", "elements"),
    [
        ("NiAlH_jea.eam.alloy", "eam/alloy", "Ni Al H"),
        ("VFe_mm.eam.fs", "eam/fs", "V Fe"),
        ("AlCu.adp", "adp", "Al Cu"),
        ("Cu_u3.eam", "eam", "Cu"),
    ],
)
def test_eam_style_is_detected_from_content(name, style, elements, tmp_path):
    path = shutil.copy(resolve_file_argument(name), tmp_path / "my potential; 1.eam")
    reference = sro.LAMMPS(style, f"1 1 {name}" if style == "eam" else f"* * {name} {elements}", elements=elements)
    atoms = bulk("Cu", a=3.7, cubic=True)
    atoms.symbols = (elements.split() * 4)[:4]
    assert sro.get_calculator(path).get_potential_energy(atoms) == reference.get_potential_energy(atoms)


def test_truncated_eam_file_is_rejected(tmp_path):
    (tmp_path / "cut.eam.alloy").write_bytes(resolve_file_argument("NiAlH_jea.eam.alloy").read_bytes()[:50_000])
    with pytest.raises(sro.InputError, match="not a complete EAM"):
        sro.get_calculator(tmp_path / "cut.eam.alloy")


def test_import_path_creates_calculator():
    calc = sro.get_calculator("ase.calculators.lj:LennardJones(sigma=2.3, rc=5)")
    assert calc.get_potential_energy(bulk("Cu")) == LennardJones(sigma=2.3, rc=5).get_potential_energy(bulk("Cu"))
    assert type(sro.get_calculator("ase.calculators.emt.EMT")).__name__ == "EMT"
    for text, message in [
        ("no.such:Thing", "cannot be imported"),
        ("ase.calculators.emt:EMT(a=b)", "Python literals"),
        ("ase:Atoms", "Expected an ASE calc"),
    ]:
        with pytest.raises(sro.InputError, match=message):
            sro.get_calculator(text)


def make_b2():
    return bulk("FeCr", "cesiumchloride", a=2.87)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "renamed", "atoms", "energy"),
    [
        ("toy.eam.he", "toy.eam.fs", bulk("Pd", a=3.89), -3.2545),
        ("toy.cdeam", "toy.eam.alloy", make_b2(), -7.4026),
        ("toy.set", "potential", make_b2(), -6.2952),
        ("toy_average.eam.alloy", "average.eam.alloy", bulk("Cu", a=3.6, cubic=True).repeat(2), -109.1252),
    ],
)
def test_eam_style_is_independent_of_file_name(name, renamed, atoms, energy, tmp_path):
    calc = sro.get_calculator(shutil.copy(PROGRAMS / name, tmp_path / renamed))
    assert calc.get_potential_energy(atoms) == pytest.approx(energy, abs=1e-4)


@pytest.mark.filterwarnings("error")
def test_detected_style_matches_suffix_of_lammps_eam_files():
    styles = {".eam": "eam", ".alloy": "eam/alloy", ".fs": "eam/fs", ".he": "eam/he", ".cdeam": "eam/cd", ".adp": "adp"}
    paths = [path for path in resolve_file_argument("Cu_u3.eam").parent.iterdir() if path.suffix in styles]
    assert len(paths) > 30
    for path in paths:
        eam_file = parse_eam(path.read_bytes(), Path("unnamed"))
        is_single_element_fs = eam_file.style == "eam/alloy" and path.suffix == ".fs" and len(eam_file.elements) == 1
        assert eam_file.style == styles[path.suffix] or is_single_element_fs, path.name


def test_surplus_or_missing_eam_data_is_reported(tmp_path):
    setfl_text = (PROGRAMS / "toy.set").read_text()
    (tmp_path / "a.set").write_text(setfl_text + "1 2\n")
    with pytest.warns(sro.SROWarning, match="leaves 2 numbers"):
        sro.get_calculator(tmp_path / "a.set")
    (tmp_path / "a.cdeam").write_text(setfl_text)
    with pytest.raises(sro.InputError, match="named as eam/cd"):
        sro.get_calculator(tmp_path / "a.cdeam")
    (tmp_path / "a.set").write_text(setfl_text + "1 2 3 4 5\n" * 5)
    with pytest.raises(sro.InputError, match="not a complete EAM"):
        sro.get_calculator(tmp_path / "a.set")


def test_eam_cd_accepts_trailing_blank_lines(tmp_path):
    (tmp_path / "a.cdeam").write_text((PROGRAMS / "toy.cdeam").read_text() + " \n\n")
    assert sro.get_calculator(tmp_path / "a.cdeam").get_potential_energy(make_b2()) == pytest.approx(-7.4026, abs=1e-4)


def test_command_file_loads_and_unsafe_commands_require_trust(tmp_path):
    assert sro.get_calculator(PROGRAMS / "toy.snap").get_potential_energy(bulk("Ta")) == pytest.approx(-2.0)
    with pytest.raises(sro.InputError, match="--elements"):
        sro.get_calculator(PROGRAMS / "morse_plain.lmp")
    with pytest.raises(sro.InputError, match="pair style snap"):
        sro.get_calculator(PROGRAMS / "toy.snapcoeff")
    (tmp_path / "in.lmp").write_text(f"pair_style eam/alloy\nlog {tmp_path}/log\npair_coeff * * CuNi.eam.alloy Ni Cu\n")
    with pytest.raises(sro.InputError, match="--trust"):
        sro.get_calculator(tmp_path / "in.lmp")
    assert not (tmp_path / "log").exists()
    assert sro.get_calculator(tmp_path / "in.lmp", trust=True).elements == ("Ni", "Cu")
