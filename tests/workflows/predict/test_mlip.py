"""`predict` on trained machine-learned potentials. A force call takes seconds, so each test makes few."""

import sys

import numpy as np
import pytest

import sroase as sro
from sroase.fitting.regression import generate_random_configurations
from sroase.fitting.thermal.alchemical import AlchemicalMeasurement, AlchemicalTask

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::sroase.SROWarning")]


@pytest.mark.parametrize(("name", "module"), [("CHGNet", "chgnet"), ("SevenNet-0", "sevenn")])
def test_transmutation_work_matches_dft(name, module, monkeypatch):
    """The work to transmute Ni into Cu is about their energy difference, 1.4 to 1.7 eV in DFT."""
    pytest.importorskip(module)
    overrides = {
        "_EQUILIBRATION_SEGMENTS": 0,
        "_SNAPSHOT_COUNT": 1,
        "_MAX_SEGMENT_STEPS": 2,
        "_CALLS_PER_SNAPSHOT": {True: 3},
    }
    for constant, value in overrides.items():
        monkeypatch.setattr(sys.modules[AlchemicalMeasurement.__module__], constant, value)
    atoms = sro.build_lattice("fcc", 3, "Cu", a=3.57)
    configurations = generate_random_configurations(np.array([54, 54]), 1, np.random.default_rng(1))
    atoms.calc = sro.get_calculator(name)
    task = AlchemicalTask(
        atoms,
        atoms.copy(),
        np.arange(108),
        np.array([29, 28]),
        800,
        True,
        configurations,
        np.zeros((1, 108, 2)),
        10.0,
        1,
    )
    _, _, new_types, work, *_ = AlchemicalMeasurement()(task).data["rows"].T
    assert len(work) > 6 and np.abs(work * np.where(new_types == 0, 1, -1) - 1.6).max() < 0.6


def test_unep_cual_order_matches_neutron_scattering(files):
    """De Graef, Introduction to Conventional Transmission Electron Microscopy, Table 9.2: -0.172 and 0.101."""
    pytest.importorskip("nep_adapters")
    files("UNEP-v1")
    result = sro.predict("Cu85Al15", "UNEP-v1", temperature_K=505, model="thermal", budget=2500, seed=1, executor=1)
    print(result.interactions, result, result.heading())
    print(
        sro.predict(
            "Cu85Al15", interactions=result.interactions, shells=result.interactions.shells, temperature_K=505, seed=1
        )
    )
    assert result.model == "thermal" and result.order["Al-Cu"][0] == pytest.approx(-0.172, abs=0.015)
    assert result.order["Al-Cu"][1] > 0
