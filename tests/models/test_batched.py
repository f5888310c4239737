"""Potentials without a compiled kernel, and the fallback from an incorrect kernel."""

from pathlib import Path

import lammps
import numpy as np
import pytest

import sroase as sro
from sroase.models.potentials.eam import model as eam

LAMMPS_POTENTIALS = Path(lammps.__file__).parent / "share/lammps/potentials"
BATCHED, SINGLE = "batched trial swaps from per-atom energies", "one calculator call per swap"
# Three equivalent definitions of a Morse potential, which on a rigid lattice is a first-shell pair model.
MORSE = {
    "morse 3.2": ["* * 0.30 1.5 2.55", "1 2 0.32 1.5 2.55"],
    "hybrid morse 3.2 morse 3.2": ["* * morse 1 0.30 1.5 2.55", "1 2 morse 2 0.32 1.5 2.55"],
    "hybrid/overlay morse 3.2 morse 3.2": [
        "* * morse 1 0.32 1.5 2.55",
        "1 1 morse 2 -0.02 1.5 2.55",
        "2 2 morse 2 -0.02 1.5 2.55",
    ],
}
LATTICE_CONSTANT = 2.55 * 2**0.5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("style", MORSE)
def test_batched_swaps_match_pair_model(alloy, style):
    calc = sro.LAMMPS(style, MORSE[style], elements=["Cu", "Ni"])
    run = sro.MonteCarlo(alloy("fcc", 5, "CuNi", a=LATTICE_CONSTANT), 800, calc=calc, seed=1)
    exact = sro.MonteCarlo(
        alloy("fcc", 5, "CuNi", a=LATTICE_CONSTANT), 800, calc=sro.NIMMCalculator({"Cu-Ni": 0.04}), seed=1
    )
    run.run(25), exact.run(2000)
    assert run.result.route == BATCHED
    assert run.result.order["Cu-Ni"][0] == pytest.approx(exact.result.order["Cu-Ni"][0], abs=0.008)
    assert run.history[-1]["energy"] == pytest.approx(calc.get_potential_energy(run.atoms), abs=1e-8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("style", [*MORSE][1:])
def test_hybrid_style_matches_plain_style(alloy, style):
    runs = [
        sro.MonteCarloMD(
            alloy("fcc", 2, "CuNi", a=LATTICE_CONSTANT),
            400,
            calc=sro.LAMMPS(pair_style, MORSE[pair_style], elements=["Cu", "Ni"]),
            seed=1,
        )
        for pair_style in ("morse 3.2", style)
    ]
    for run in runs:
        run.run(4)
    assert runs[1].route == SINGLE and np.array_equal(*(run.get_alpha_series() for run in runs))


@pytest.mark.parametrize("size", [3, 5])
def test_energy_is_exact_with_species_dependent_cutoffs(alloy, size):
    """Neighbor lists from before a swap lack pairs, which the energy check must detect."""
    calc = sro.LAMMPS("morse 2.8", ["* * 0.30 1.5 2.55", "1 2 0.30 1.5 2.55 3.7"], elements=["Cu", "Ni"])
    run = sro.MonteCarlo(alloy("fcc", size, "CuNi", a=LATTICE_CONSTANT), 3000, calc=calc, seed=1)
    run.run(2)
    assert run.history[-1]["energy"] == pytest.approx(calc.get_potential_energy(run.atoms), abs=1e-8)


def test_underestimated_interaction_range_is_increased(alloy):
    calc = sro.LAMMPS("morse 3.7", ["* * 0.30 1.5 2.55", "1 2 0.32 1.5 2.55"], elements=["Cu", "Ni"])
    calc.reach = 3.0
    run = sro.MonteCarlo(alloy("fcc", 5, "CuNi", a=LATTICE_CONSTANT), 800, calc=calc, seed=1)
    run.run(2)
    assert run.route == BATCHED
    assert run.history[-1]["energy"] == pytest.approx(calc.get_potential_energy(run.atoms), abs=1e-8)


def test_incorrect_kernel_falls_back_to_calculator(alloy, monkeypatch):
    def read_perturbed_tables(*arguments, read_tables=eam.read_eam_tables):
        tables = read_tables(*arguments)
        return tables._replace(embedding=1.001 * tables.embedding)

    monkeypatch.setattr(eam, "read_eam_tables", read_perturbed_tables)
    run = sro.MonteCarloMD(alloy("fcc", 2, "CuNi"), 800, calc="Onat2014", seed=1)
    with pytest.warns(sro.SROWarning, match="'compiled EAM' differs from the calculator's"):
        run.run(2)
    assert run.result.route == SINGLE and any("reverted" in text for text in run.result.warnings)
    assert run.trials == 64 and run.atoms.get_chemical_formula() == "Cu16Ni16"


def test_unsupported_option_falls_back_to_calculator(alloy, tmp_path):
    (tmp_path / "mixed.meam").write_text("mixture_ref_t = 1\n")
    calc = sro.MEAM(LAMMPS_POTENTIALS / "library.meam", tmp_path / "mixed.meam", ["Cu", "Ni"])
    with pytest.warns(sro.SROWarning, match="mixture_ref_t"):
        assert sro.MonteCarlo(alloy("fcc", 2, "CuNi"), 800, calc=calc).route == SINGLE
