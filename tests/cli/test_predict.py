import json
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk, fcc100
from ase.units import kB

import sroase as sro

SAMPLE = Path(__file__).parents[1] / "data" / "interactions-v1.json"
CASE = json.loads((SAMPLE.parent / "equilibrium.json").read_text())["CoCrNi-500K"]


def test_predicted_target_matches_reference_and_is_designable(cli):
    command = "predict CoCrNi --lattice fcc --potential Wang2023 --temperature 500 --sweeps 600 --seed 1 --model rigid"
    command += " --no-many-body --workers 1 -o t.json --save-interactions v.json --json"
    status, out, err = cli(*command.split())
    data = json.loads(out)
    assert (status, err.count("\n")) == (0, 1) and "Co-Cr short-range order the wrong sign" in err
    assert data["record"]["alpha"]["Co-Cr"] > 0 > data["record"]["reference"]["Co-Cr"]
    assert data["a"] == pytest.approx(CASE["a"], abs=0.01)
    for pair, alpha in CASE["alpha"].items():
        assert data["interactions"]["V_eV"][pair] == pytest.approx(CASE["interactions_eV"][pair], abs=0.002)
        error = np.hypot(data["stderr"][pair], data["fit_stderr"][pair])
        assert (np.abs(np.subtract(data["alpha"][pair], alpha[:2])) < 3.5 * error).all() and error.max() < 0.03
    assert sro.PairInteractions.read("v.json").provenance["cells"] == 200
    status, out, _ = cli("design", "--lattice", "fcc", "--target", "t.json", "--seed", 1, "--json")
    assert status == 0 and json.loads(out)["alpha"]["Co-Cr"] == pytest.approx(data["alpha"]["Co-Cr"], abs=1e-3)


def test_saved_interactions_give_table_and_plot(cli):
    arguments = "predict CoCrNi --lattice fcc --temperature 600 --size 6 --sweeps 400 --seed 1 --interactions"
    command = [*arguments.split(), SAMPLE]
    status, output_without_plot, _ = cli(*command)
    assert status == 0 and "NIMM" in output_without_plot and "outside its band" in output_without_plot
    status, out, _ = cli(*command, "--plot")
    assert status == 0 and Path("predict.png").read_bytes().startswith(b"\x89PNG") and "phase separation" in out
    assert output_without_plot.split("\n\n")[2] == out.split("\n\n")[2]


def test_predict_supports_sublattice(cli):
    bulk("MgO", "rocksalt", a=4.2, cubic=True).write("POSCAR")
    Path("v.csv").write_text(f"pair,shell,V\nMg-Ni,1,{0.2 * kB * 1000}\n")
    command = "predict MgNi --structure POSCAR --sites Mg --interactions v.csv --temperature 1000 --sweeps 400 --json"
    status, out, _ = cli(*command.split(), "--seed", 1)
    assert status == 0 and json.loads(out)["alpha"]["Mg-Ni"] == pytest.approx([-0.04208], abs=0.002)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("CoCrNi --lattice fcc --temperature 0", "above zero"),
        ("CoCrNi --lattice fcc --temperature 600 --scan 300,-4 --potential Farkas2018", "above zero"),
        ("CoCrNi --lattice fcc", "--temperature"),
        ("CoCrNi --temperature 600", "--lattice"),
        ("Ni --lattice fcc --temperature 600 --potential EMT", "two species"),
        ("CoCrW --lattice fcc --temperature 600 --potential Wang2023", "no parameters for W"),
        ("CoCrNi --lattice fcc --temperature 600 --cells 5 --potential Farkas2018", "too few"),
        ("CoCrNi --lattice hcp --a 2.5 --temperature 600 --method three-energy --potential Farkas2018", "fcc or bcc"),
        ("Co8CrNi --lattice fcc --temperature 600 --interactions SAMPLE", "atomic fraction of Co of 0.333"),
        ("CoCrNi --lattice bcc --temperature 600 --interactions SAMPLE", "fitted on shells"),
        ("CoCrNi --lattice fcc --temperature 600 --interactions SAMPLE --size 200", "limit is 2,000,000"),
        ("CoCrNi --lattice fcc --temperature 600 --interactions SAMPLE --sweeps 10000000000", "limit is 1,000,000"),
        ("CuNi --lattice fcc --temperature 600 --potential Onat2014 --size 50", "limit is 250,000"),
        ("CuNi --lattice fcc --temperature 600 --potential Onat2014 --cells 1000000", "limit is 100,000"),
        ("CoCrNi --lattice fcc --temperature 600", "--potential is required"),
        ("CoCrFe --lattice fcc --temperature 600 --interactions SAMPLE", "lack Fe"),
        ("CoCrNi --lattice fcc --temperature 600 --interactions SAMPLE --relax", "nothing is fitted"),
        ("CoCrNi --lattice fcc --temperature 600 -o missing/t.json", "Cannot write"),
        ("CoCrNi --lattice fcc --temperature 600 -o t.json --save-interactions t.json", "named twice"),
    ],
)
def test_invalid_input_exits_2_with_one_line(cli, arguments, message):
    status, out, err = cli("predict", *(SAMPLE if word == "SAMPLE" else word for word in arguments.split()))
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err


def test_csv_target_of_slab_is_refused(cli):
    fcc100("Ni", (4, 4, 6), a=3.58, vacuum=8, periodic=True).write("POSCAR")
    command = "predict CuNi --structure POSCAR --potential Onat2014 --temperature 800 -o target.csv"
    status, _, err = cli(*command.split())
    assert status == 2 and "target by region" in err
