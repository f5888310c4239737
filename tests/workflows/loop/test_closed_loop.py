import io
import itertools

import ase.db
import numpy as np
import psutil
import pytest
from ase.build import bulk
from ase.calculators.emt import EMT
from ase.calculators.lj import LennardJones
from ase.io import read

import sroase as sro


def build_cell(size=3, lattice="fcc"):
    return sro.build_lattice(lattice, size, {"Ni": 1.0})


def measure_alpha(atoms):
    return sro.warren_cowley(atoms, 1)["Cu-Ni"][0]


def measure_noisy_alpha(atoms):
    """Return alpha plus a site-dependent term that no order descriptor can represent."""
    return measure_alpha(atoms) + 0.003 * np.cos(np.arange(len(atoms)) ** 2) @ (atoms.symbols == "Cu")


def test_training_set_is_diverse_and_extensible_at_exact_composition(tmp_path):
    atoms, options = build_cell(), {"seed": 1, "executor": 1, "database": tmp_path / "labels.db"}
    small_set, large_set = (
        sro.training_set(atoms, "CuNi", measure_alpha, count=count, **options) for count in (10, 30)
    )
    assert [label.atoms for label in small_set] == [label.atoms for label in large_set[:10]] and atoms == build_cell()
    assert [label.reused for label in large_set] == [True] * 10 + [False] * 20
    assert {label.atoms.get_chemical_formula() for label in large_set} == {"Cu54Ni54"}
    values = [label["value"] for label in large_set]
    assert min(values) < -0.25 and max(values) > 0.4 and min(np.abs(values)) < 0.05  # fcc allows -1/3
    assert len(sro.training_set(build_cell(1), "CuNi", measure_alpha, count=50, executor=1, seed=1)) == 6


def test_loop_verifies_two_elastic_targets_with_eam(tmp_path):
    atoms, calc = bulk("Ni", a=3.56, cubic=True).repeat(2), sro.get_calculator("Wang2023")
    loop = sro.ClosedLoop(atoms, "CoCrNi", {"C11": 246.0, "c44": 87.0}, calc, database=tmp_path / "labels.db", seed=1)
    assert loop.run(tol=0.3, evaluations=80)
    recalculated = sro.ElasticFilter(atoms, calc=calc).run()
    assert abs(recalculated.info["C11"] - 246) <= 0.3 and abs(recalculated.info["C44"] - 87) <= 0.3
    assert loop.result["C44"] == pytest.approx(recalculated.info["C44"], abs=1e-6)
    assert np.allclose(loop.result.relaxed.positions, recalculated.positions)
    assert len(ase.db.connect(tmp_path / "labels.db")) == loop.evaluations
    assert not [child for child in psutil.Process().children() if "LokyProcess" in " ".join(child.cmdline())]

    # The designed structure has the same lattice, so its labels are reused.
    resumed_loop = sro.ClosedLoop(atoms, "CoCrNi", {"C44": 87.0}, calc, database=tmp_path / "labels.db")
    assert resumed_loop.run(tol=0.3) and resumed_loop.evaluations == 0


def test_design_is_independent_of_worker_count():
    outcomes = []
    for executor in (1, 2):
        loop = sro.ClosedLoop(build_cell(), "CuNi", {measure_noisy_alpha: 0.2}, executor=executor, seed=3)
        assert loop.run(tol=5e-4, evaluations=60)
        outcomes.append((loop.atoms, loop.result.as_dict()))
    assert outcomes[0] == outcomes[1] and abs(measure_noisy_alpha(outcomes[0][0]) - 0.2) <= 5e-4
    errors = {"gradient": [], "swap": []}
    for trial in loop.result.trials:
        if trial.predicted is not None:
            errors[trial.origin].append(abs(trial.predicted - trial.values))
    assert np.mean(errors["swap"]) < np.mean(errors["gradient"])


def test_unreachable_target_returns_closest_structure():
    atoms = build_cell(2)
    loop = sro.ClosedLoop(atoms, "CuNi", {measure_alpha: -0.9}, executor=1, seed=1)
    with pytest.warns(sro.SROWarning, match="Out of reach.*range seen -0.333"):
        assert not loop.run(tol=0.01, evaluations=200)
    assert loop.result.status == "out of reach" and loop.evaluations < 60
    assert (
        measure_alpha(atoms)
        == loop.result["measure_alpha"]
        == loop.result.ranges["measure_alpha"][0]
        == pytest.approx(-1 / 3)
    )


def test_pair_model_minimum_matches_enumeration():
    atoms = build_cell((1, 1, 3))
    atoms.calc = sro.NIMMCalculator(sro.PairInteractions({"Cu-Ni": [0.02, 0.015]}), temperature_K=500)
    energies = []
    for copper_sites in itertools.combinations(range(12), 4):
        atoms.symbols = ["Cu" if site in copper_sites else "Ni" for site in range(12)]
        energies.append(atoms.get_potential_energy() / 12)
    loop = sro.ClosedLoop(atoms, "CuNi2", {"energy": "min"}, executor=1, seed=1)
    assert loop.run(tol=1e-6)
    assert loop.result["energy"] == pytest.approx(min(energies)) == atoms.get_potential_energy() / 12


def test_constrained_minimum_reaches_b32_order():
    def measure_two_shells(atoms):
        first, second = sro.warren_cowley(atoms, 2)["Cu-Ni"]
        return {"first": first, "second": second}

    loop = sro.ClosedLoop(
        build_cell(4, "bcc"), "CuNi", {"first": 0.0, "second": "min"}, measure_two_shells, executor=1, seed=1, shells=2
    )
    assert loop.run(tol=0.02)
    assert measure_two_shells(loop.atoms) == pytest.approx({"first": 0, "second": -1}, abs=0.02)  # B32


def test_loop_supports_pinned_sublattice_and_function_target():
    atoms = bulk("Cu", a=3.6, cubic=True).repeat(2)
    atoms.symbols[::4] = "Au"
    original = atoms.copy()

    def measure_height(atoms):
        return atoms.positions[atoms.symbols == "Ni", 2].mean()

    loop = sro.ClosedLoop(
        atoms, "CuNi", {"energy": "max", measure_height: 2.7}, EMT(), sites="Cu", pinned=[1], executor=1, seed=1
    )
    assert not loop.run(evaluations=4) and loop.evaluations == 4 and loop.result.status == "unfinished"
    assert (
        atoms.get_chemical_formula() == "Au8Cu12Ni12" and (atoms.symbols[::4] == "Au").all() and atoms[1].symbol == "Cu"
    )
    assert np.array_equal(atoms.positions, original.positions)
    assert loop.result["measure_height"] == atoms.positions[atoms.symbols == "Ni", 2].mean()
    assert loop.result["energy"] == pytest.approx(sro.ElasticFilter(atoms, calc=EMT()).run().info["energy_per_atom"])


def test_loop_continues_after_failed_and_unstable_structures():
    def measure_or_fail(atoms):
        if (value := measure_alpha(atoms)) < -0.1:
            raise RuntimeError("no licence")
        return {"alpha": value, "stable": value < 0.4}

    loop = sro.ClosedLoop(build_cell(), "CuNi", {"alpha": 0.321}, measure_or_fail, executor=1, seed=1)
    assert loop.run(tol=0.004)
    result = loop.result.as_dict()
    assert (
        result["failed"]
        and result["unstable"]
        and -0.1 <= min(result["range"]["alpha"]) < max(result["range"]["alpha"]) < 0.4
    )
    assert loop.surrogate.left_out == result["failed"] + result["unstable"]


def test_failed_loop_preserves_atoms_and_reports_cause():
    atoms = build_cell()
    loop = sro.ClosedLoop(atoms, "CuNi", {lambda atoms: 1 / 0: 1.0}, executor=1)
    with pytest.warns(sro.SROWarning, match="None of 12.*ZeroDivisionError"):
        assert not loop.run()
    assert atoms == build_cell() and loop.result.status == "failed" and "Failed" in str(loop.result)
    assert loop.result.plot().axes


def test_loop_exhausts_small_cell():
    loop = sro.ClosedLoop(build_cell(1), "CuNi", {measure_alpha: 0.3}, executor=1, seed=1)
    assert not loop.run(tol=0.01) and (loop.result.status, loop.evaluations) == ("exhausted", 6)


def test_loop_logs_steps_and_resumes_after_interrupt(tmp_path):
    def raise_interrupt():
        raise KeyboardInterrupt

    atoms, log, options = build_cell(), io.StringIO(), {"database": tmp_path / "labels.db", "executor": 1, "seed": 1}
    loop = sro.ClosedLoop(
        atoms, "CuNi", {measure_noisy_alpha: 0.25}, logfile=log, trajectory=tmp_path / "loop.traj", **options
    )
    loop.attach(raise_interrupt, -2)
    with pytest.raises(KeyboardInterrupt):
        list(loop.irun(tol=1e-3))
    assert len(log.getvalue().splitlines()) == 4 and read(tmp_path / "loop.traj") == atoms
    assert atoms.info["sro_design"]["verified"] == {"measure_noisy_alpha": measure_noisy_alpha(atoms)}
    resumed_loop = sro.ClosedLoop(build_cell(), "CuNi", {measure_noisy_alpha: 0.25}, **options)
    assert resumed_loop.run(tol=1e-3) and resumed_loop.result.as_dict()["reused"] == 8
    assert len(ase.db.connect(tmp_path / "labels.db")) == 8 + resumed_loop.evaluations


def test_interrupt_within_batch_retains_finished_labels():
    values = []

    def measure(atoms):
        if len(values) == 3:
            raise KeyboardInterrupt
        values.append(measure_alpha(atoms))
        return values[-1]

    loop = sro.ClosedLoop(build_cell(), "CuNi", {measure: "max"}, executor=1, seed=1)
    with pytest.raises(KeyboardInterrupt):
        loop.run()
    assert loop.evaluations == 3 and measure_alpha(loop.atoms) == max(values)


def test_loop_ignores_labels_of_other_cell_composition_or_potential(tmp_path):
    def count_reused_labels(atoms, composition, calc):
        loop = sro.ClosedLoop(atoms, composition, {"energy": 0.0}, calc, database=tmp_path / "labels.db")
        return len(loop.result.trials)

    sro.training_set(build_cell(1), "CuNi", EMT(), count=3, executor=1, database=tmp_path / "labels.db", seed=1)
    assert count_reused_labels(build_cell(1), "CuNi", EMT()) == 3
    assert (
        count_reused_labels(build_cell(1), "CuNi3", EMT())
        == count_reused_labels(build_cell(1), "CuNi", EMT(asap_cutoff=True))
        == 0
    )
    assert count_reused_labels(sro.build_lattice("fcc", 1, {"Ni": 1.0}, a=3.6), "CuNi", EMT()) == 0


def test_loop_rejects_invalid_input_before_calculating():
    for arguments, options, message in [
        (("CuNi", {"C13": 1.0}, EMT()), {}, "Unknown property"),
        (("CuNi", {}, EMT()), {}, "as a dict"),
        (("CuNi", {"energy": 1.0, "energy_per_atom": 2.0}, EMT()), {}, "twice"),
        (("CuNi", {"C11": 1.0}), {}, "no calculator"),
        (("CoNi", {"C11": 1.0}, EMT()), {}, "no parameters for Co"),
        (("Ni", {"C11": 1.0}, EMT()), {}, "two species"),
        (("CuNi", {"C11": 1.0}, EMT()), {"batch": 0}, "batch"),
        (("CuNi", {measure_alpha: 1.0}), {"settings": {"strain": 0.01}}, "ElasticFilter"),
    ]:
        with pytest.raises(sro.InputError, match=message):
            sro.ClosedLoop(build_cell(2), *arguments, **options)
    calc = LennardJones()
    loop = sro.ClosedLoop(build_cell(2), "CuNi", {"C11": 1.0}, calc)
    for options, message in [
        ({"tol": -1}, "tol"),
        ({"tol": {"C44": 1}}, "Unknown"),
        ({"evaluations": 1.5}, "evaluations"),
    ]:
        with pytest.raises(sro.InputError, match=message):
            loop.run(**options)
    calc.set(sigma=2.0)
    with pytest.raises(sro.InputError, match="have changed"):
        loop.run()
