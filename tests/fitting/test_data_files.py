"""Training data in common file formats. Each set has V = 20 meV by construction."""

import gzip
import json
from pathlib import Path

import ase.db
import numpy as np
import pytest

import sroase as sro
from sroase.io.vasp_status import FAILURE, mark_failed_steps

V = 0.02


@pytest.fixture(scope="module")
def cells():
    rng, calc, structures = np.random.default_rng(1), sro.NIMMCalculator({"Cu-Ni": V}), []
    for _ in range(18):
        atoms = sro.build_lattice("fcc", 2, "CuNi", a=3.56)
        atoms.symbols = rng.permutation(["Cu", "Ni"] * 16)
        atoms = atoms[np.argsort(-atoms.numbers)]
        atoms.info = {"energy": calc.get_potential_energy(atoms) - 4 * len(atoms)}
        structures.append(atoms)
    return structures


def assert_recovers_v(structures, **options):
    interactions = sro.fit_energies(structures, "CuNi", shells=1, **options)
    assert interactions["Cu-Ni"][0] == pytest.approx(V, abs=1e-6)
    return interactions


def format_ionic_step(atoms, step, iteration_count, energy):
    lines = [f"------- Iteration {step:6}({index + 1:4})  -------" for index in range(iteration_count)]
    lines += ["      direct lattice vectors                 reciprocal lattice vectors"]
    lines += [" ".join(f"{value:.9f}" for value in (*vector, 0, 0, 0)) for vector in atoms.cell]
    lines += [" POSITION                                       TOTAL-FORCE (eV/Angst)", " -----"]
    lines += [" ".join(f"{value:.5f}" for value in (*position, 0, 0, 0)) for position in atoms.positions]
    lines += ["  FREE ENERGIE OF THE ION-ELECTRON SYSTEM (eV)", "  -----", f"  free  energy   TOTEN  = {energy} eV", ""]
    return "\n".join([*lines, f"  energy  without entropy= {energy}  energy(sigma->0) = {energy}", ""])


def format_outcar(atoms, steps, settings=""):
    """Return an OUTCAR. ``steps`` has the electronic iteration count and the energy error in eV of each ionic step."""
    header = " vasp.5.4.4\n" + " POTCAR:    PAW_PBE Cu 22Jun2005\n POTCAR:    PAW_PBE Ni 02Aug2007\n" * 2
    header += "   k-points  NKPTS = 1   k-points in BZ  NKDIM = 1   number of bands  NBANDS= 200\n"
    header += f"   ions per type =  16  16\n   ISPIN  = 1\n   NELM   = 40;   NELMIN=  2; NELMDL= -5\n{settings}"
    header += " k-points in reciprocal lattice and weights: Gamma\n   0.0 0.0 0.0  1.000\n\n"
    return header + "".join(
        format_ionic_step(atoms, step, count, atoms.info["energy"] + error)
        for step, (count, error) in enumerate(steps, 1)
    )


@pytest.mark.parametrize("read", [lambda: "jobs", lambda: sro.iread("jobs/*/run/OUTCAR*")], ids=["directory", "iread"])
def test_failed_vasp_jobs_are_excluded(cells, read, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texts = [format_outcar(atoms, [(12, 0)]) for atoms in cells]
    texts[1] = format_outcar(cells[1], [(40, 0.03)])
    texts[3] = format_outcar(cells[3], [(12, 0.05), (40, 0.02)])
    texts[5] = format_outcar(cells[5], [(40, -0.04), (12, 0)])  # Only its first step is invalid.
    texts[7] = format_outcar(cells[7], [(12, 0.05)]) + "------- Iteration      2(   1)  -------\n"
    texts[9] = format_outcar(cells[9], [(12, 0.05)], "   NSW    = 50\n   IBRION = 2\n")
    for index, text in enumerate(texts):
        Path(f"jobs/{index}/run").mkdir(parents=True)
        Path(f"jobs/{index}/run/OUTCAR.gz").write_bytes(gzip.compress(text.encode()))
    with pytest.warns(sro.SROWarning):
        interactions = assert_recovers_v(structures := read())
    _, unconverged, truncated = interactions.warnings
    assert interactions.provenance["cells"] == 14 and "NELM" in unconverged and "truncated" in truncated
    if structures == "jobs":
        assert "jobs/1/run/OUTCAR.gz, jobs/3/run" in unconverged and "jobs/7/run/OUTCAR.gz, jobs/9/run" in truncated


@pytest.mark.parametrize(
    ("iteration_count", "ending", "expected"),
    [(2, "</modeling>", ""), (3, "</modeling>", "NELM"), (2, "", "truncated")],
)
def test_vasprun_marks_unconverged_and_truncated_jobs(cells, tmp_path, iteration_count, ending, expected):
    steps = "<scstep></scstep>" * iteration_count
    path = tmp_path / "vasprun.xml"
    path.write_text(f'<modeling><i type="int" name="NELM">  3</i><calculation>{steps}</calculation>{ending}')
    (atoms,) = mark_failed_steps([cells[0].copy()], path, "vasp-xml")
    assert expected in atoms.info[FAILURE] if expected else FAILURE not in atoms.info


def copy_with_pbc(cells, pbc):
    structures = [atoms.copy() for atoms in cells]
    for atoms in structures:
        atoms.pbc = pbc
    return structures


def test_bulk_cells_without_pbc_are_periodic(cells):
    with pytest.warns(sro.SROWarning, match="18 structures have pbc=False"):
        assert_recovers_v(copy_with_pbc(cells, False))


def test_partial_pbc_without_vacuum_is_rejected(cells):
    with pytest.raises(sro.InputError, match=r"pbc=\[True, True, False\]"):
        sro.fit_energies(copy_with_pbc(cells, [True, True, False]), "CuNi")


def test_clusters_in_vacuum_stay_nonperiodic(cells):
    clusters = copy_with_pbc(cells, False)
    for atoms in clusters:
        atoms.center(vacuum=6)
        is_unlike = atoms.numbers[:, None] != atoms.numbers
        atoms.info["energy"] = -128 - V / 4 * (is_unlike & (atoms.get_all_distances() < 3)).sum()
    assert not any("pbc" in text for text in assert_recovers_v(clusters).warnings)


def test_database_key_provides_energy(cells, tmp_path):
    with ase.db.connect(tmp_path / "dft.db") as database:
        for atoms in cells:
            database.write(atoms, dft_energy=atoms.info["energy"])
    assert_recovers_v(tmp_path / "dft.db", key="dft_energy")


def test_pymatgen_entries_use_uncorrected_energy(cells, tmp_path):
    entry_type = pytest.importorskip("pymatgen.entries.computed_entries").ComputedStructureEntry
    from pymatgen.io.ase import AseAtomsAdaptor

    entries = [
        entry_type(AseAtomsAdaptor.get_structure(atoms), atoms.info["energy"], correction=index % 3)
        for index, atoms in enumerate(cells)
    ]
    assert_recovers_v(entries)
    document = {f"id-{index}": entry.as_dict() for index, entry in enumerate(entries)}
    (tmp_path / "entries.json.gz").write_bytes(gzip.compress(json.dumps(document).encode()))
    assert_recovers_v(tmp_path / "entries.json.gz")
