import pytest
from ase.calculators.calculator import Calculator, all_changes

import sroase as sro

pytestmark = pytest.mark.filterwarnings("ignore::sroase.SROWarning")
FAST_OPTIONS = {"temperature_K": 800, "size": 4, "sweeps": 200, "seed": 1, "executor": 1}


class CountingCalculator(Calculator):
    """Counts its calls. Like CHGNet's calculator, it declares per-atom energies without providing them."""

    implemented_properties = ("energy", "forces", "stress", "energies")
    calls, inner = 0, None

    def calculate(self, atoms=None, properties=None, system_changes=all_changes):
        super().calculate(atoms, properties, system_changes)
        self.calls, self.inner = self.calls + 1, self.inner or sro.get_calculator("Onat2014")
        self.results = {name: self.inner.get_property(name, self.atoms) for name in ("energy", "forces", "stress")}


@pytest.mark.slow
def test_thermal_fit_respects_budget_without_atomic_energies():
    result = sro.predict("CuNi", calc := CountingCalculator(), budget=1600, **FAST_OPTIONS)
    assert result.model == "thermal" and calc.calls <= 1600 and any("budget ended" in text for text in result.warnings)
    assert abs(result.order["Cu-Ni"][0] + 0.055) < 3 * result.order.error("Cu-Ni")[0]


def test_small_budget_falls_back_to_rigid_with_warning():
    result = sro.predict("CuNi", calc := CountingCalculator(), budget=80, **FAST_OPTIONS)
    assert result.model == "rigid" and calc.calls <= 80 and any("needs a budget of" in text for text in result.warnings)


def test_anneal_respects_budget_and_reports_precision():
    result = sro.predict("CuNi", "Onat2014", budget=450, precision=0.0005, **FAST_OPTIONS)
    assert result.model == "anneal" and result.interactions.diagnostics["force_calls"] <= 450 - 15
    assert any("short of 0.0005" in text for text in result.warnings)


@pytest.mark.parametrize(
    "options",
    [
        {"model": "thermal", "budget": 300},
        {"model": "anneal", "budget": 300},
        {"cells": 90, "budget": 100},
        {"budget": 1},
    ],
)
def test_insufficient_budget_is_rejected_before_any_call(options):
    with pytest.raises(sro.InputError, match="budget"):
        sro.predict("CuNi", calc := CountingCalculator(), **options, **FAST_OPTIONS)
    assert calc.calls == 0


def test_costly_swaps_fall_back_to_fit(monkeypatch):
    monkeypatch.setattr("sroase.workflows.predict.plan.has_local_model", lambda _: True)
    assert (
        sro.predict("CuNi", CountingCalculator(), budget=460, a=3.6, **FAST_OPTIONS | {"sweeps": 20}).model == "rigid"
    )
    with pytest.raises(sro.InputError, match="An anneal of 256 atoms needs at least"):
        sro.predict("CuNi", CountingCalculator(), budget=460, a=3.6, model="anneal", **FAST_OPTIONS)


def test_md_check_detects_poor_rigid_fit(cli):
    command = "predict Cu3Au --lattice fcc --temperature 800 --size 4 --cells 40 --check 15 --seed 1 --sweeps 300"
    coefficients = ["--pair-coeff", "1 1 Au_u3.eam", "--pair-coeff", "2 2 Cu_u3.eam"]
    status, out, err = cli(*command.split(), "--pair-style", "eam", *coefficients, "--elements", "Au,Cu")
    assert status == 0 and "MC/MD" in out and "describe the alloy poorly" in err


def test_database_error_names_insufficient_budget(tmp_path):
    with pytest.raises(sro.InputError, match="needs a budget of .* `database` stores"):
        sro.predict("CuNi", "EMT", budget=100, database=tmp_path / "work.db", **FAST_OPTIONS)
