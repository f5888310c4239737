import json
from pathlib import Path

import numpy as np
import pytest
from ase.build import fcc100

import sroase as sro

CASES = json.loads((Path(__file__).parents[2] / "data" / "thermal.json").read_text())
CASE = CASES["CuNi-800K"]


@pytest.fixture(scope="module")
def cuni(tmp_path_factory):
    options = {
        "temperature_K": 800,
        "size": 4,
        "precision": 0.003,
        "database": tmp_path_factory.mktemp("a") / "work.db",
    }
    return sro.predict("CuNi", "Onat2014", **options), options


def test_default_anneal_matches_lammps(cuni):
    result = cuni[0]
    error = np.hypot(result.order.error("Cu-Ni"), CASE["stderr"]["Cu-Ni"])
    assert result.model == "anneal" and result.order.error("Cu-Ni")[0] <= 0.003 and not result.systematic.any()
    assert (abs(result.order["Cu-Ni"] - CASE["alpha"]["Cu-Ni"]) < 3 * error).all()
    assert result.constant.a == pytest.approx(CASE["a"], abs=0.003) == result.atoms.cell[0, 0] / 4


def test_all_passes_between_md_segments_are_averaged(cuni):
    """The standard deviation per sweep is well below that of one random configuration, 1 / sqrt(bond count)."""
    run = cuni[0].monte_carlo
    assert run.order.error("Cu-Ni")[0] * np.sqrt(run.sweeps - run.discarded) < 0.8 / np.sqrt(6 * 256)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sroase.SROWarning")
def test_long_autocorrelation_extends_anneal():
    """Fe3V, shell 2: 560 sweeps of fix atom/swap gave 0.023 +/- 0.012, and 12,000 of MonteCarloMD 0.004."""
    calc = sro.LAMMPS(**CASES["Fe3V-1200K"]["potential"])
    result = sro.predict("Fe3V", calc, temperature_K=1200, lattice="bcc", size=5, seed=1)
    assert result.monte_carlo.sweeps > 1000
    assert abs(result.order["Fe-V"][1] - 0.023) < 2.5 * np.hypot(result.order.error("Fe-V")[1], 0.012)


def test_derived_interactions_reproduce_order(cuni):
    result = cuni[0]
    repeated = sro.predict("CuNi", interactions=result.interactions, temperature_K=800, size=4, sweeps=500, seed=1)
    assert repeated.order["Cu-Ni"] == pytest.approx(result.order["Cu-Ni"], abs=0.008)
    assert result.interactions.temperature_K == 800 and result.interactions.shells > 2


def test_anneal_resumes_from_database(cuni, monkeypatch):
    result, options = cuni
    monkeypatch.setattr("sroase.workflows.predict.annealing.MonteCarloMD", None)
    repeated = sro.predict("CuNi", "Onat2014", **options)
    assert repeated.as_dict() == result.as_dict() and repeated.atoms == result.atoms


def test_design_uses_predicted_lattice_constant(cuni, cli):
    cuni[0].target.write("t.json")
    assert cli("design", "--lattice", "fcc", "--size", 5, "--target", "t.json", "--tol", 0.01, "-o", "x.extxyz")[0] == 0
    assert sro.read("x.extxyz").cell[0, 0] / 5 == pytest.approx(cuni[0].constant.a)


@pytest.mark.filterwarnings("ignore::sroase.SROWarning")
def test_slab_segregation_is_reproduced_by_interactions():
    slab, options = fcc100("Ni", (4, 4, 9), a=3.58, vacuum=8), {"temperature_K": 800, "size": 1, "seed": 1}
    result = sro.predict("CuNi2", "Onat2014", lattice=slab, precision=0.02, **options)
    repeated = sro.predict("CuNi2", interactions=result.interactions, lattice=slab, sweeps=200, **options)
    for prediction in (result, repeated):
        regions = prediction.monte_carlo.regions
        assert regions.fraction["Cu"][list(regions.bins).index("surface")] == pytest.approx(0.99, abs=0.05)
        assert "interior" in str(prediction) and any("segregation" in text for text in prediction.warnings)
    designed = result.atoms.copy()
    designed.symbols = np.random.default_rng(1).permutation(designed.symbols)
    sro.RegionDesigner(designed, result.target, seed=1).run()
    heights = slab.positions[:, 2]
    is_surface = (heights < heights.min() + 0.1) | (heights > heights.max() - 0.1)
    assert np.mean(designed.symbols[is_surface] == "Cu") == pytest.approx(0.99, abs=0.05)


@pytest.mark.filterwarnings("ignore::sroase.SROWarning")
def test_anneal_scan_excludes_molten_temperature():
    result = sro.predict(
        "CuNi", "Onat2014", temperature_K=500, temperatures_K=[4000, 1100], size=3, precision=0.05, seed=1, executor=1
    )
    assert result.scan.temperatures_K.tolist() == [1100, 500] and np.diff(result.scan["Cu-Ni"][:, 0]) < 0
    assert any("excludes 4000 K" in text for text in result.warnings)
