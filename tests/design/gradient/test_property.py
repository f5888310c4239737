import numpy as np
import pytest

import sroase as sro


def build_cell(size=3):
    return sro.build_lattice("fcc", size, {"Ni": 1.0}, a=3.56)


def compute_reference_properties(atoms):
    order = sro.warren_cowley(atoms, 2)
    return {"y": 10 * order["Co-Cr"][0] + 4 * order["Cr-Ni"][1], "z": order["Co-Ni"][0]}


@pytest.fixture(scope="module")
def labels():
    return sro.training_set(build_cell(), "CoCrNi", compute_reference_properties, count=60, seed=1, executor=1)


@pytest.fixture(scope="module")
def surrogate(labels):
    return sro.Surrogate.fit(labels, ["y", "z"])


@pytest.mark.parametrize(("size", "polish"), [(3, True), (6, True), (6, False)])
def test_two_targets_are_met_for_any_cell_size(surrogate, size, polish):
    atoms = build_cell(size)
    designer = sro.PropertyDesigner(atoms, "CoCrNi", {"y": -1.5, "z": 0.1}, surrogate, seed=1, polish=polish)
    assert designer.run(tol={"y": 0.1, "z": 0.02})
    assert compute_reference_properties(atoms)["y"] == pytest.approx(-1.5, abs=0.1) and compute_reference_properties(
        atoms
    )["z"] == pytest.approx(0.1, abs=0.02)
    assert designer.prediction.values == pytest.approx(surrogate.predict(atoms).values)
    assert atoms.info["sro_design"]["predicted"] == pytest.approx(designer.prediction.values)
    assert set(atoms.symbols.formula.count().values()) == {len(atoms) // 3}


def test_design_stays_within_trust_region(labels):
    weakly_ordered = sorted(labels, key=lambda label: np.abs(sro.warren_cowley(label.atoms, 2).alpha).max())[:25]
    surrogate, achieved = sro.Surrogate.fit(weakly_ordered, "y"), []
    for trust in (1.0, 4.0):
        designer = sro.PropertyDesigner(build_cell(), "CoCrNi", {"y": 100.0}, surrogate, seed=1, trust=trust)
        assert not designer.run()
        assert designer.prediction.novelty < 1.1 * trust
        achieved.append(compute_reference_properties(designer.atoms)["y"])
    assert max(label["y"] for label in weakly_ordered) < achieved[0] < achieved[1] - 1


def test_minimization_preserves_pinned_sites_and_is_reproducible(surrogate, labels):
    structures = []
    for _ in range(2):
        structures.append(build_cell())
        designer = sro.PropertyDesigner(structures[-1], "CoCrNi", {"y": "min"}, surrogate, seed=2, pinned=range(4))
        steps = list(designer.irun())
    assert steps[-1] and not any(steps[:-1])
    assert structures[0] == structures[1] and (structures[0].symbols[:4] == "Ni").all()
    assert compute_reference_properties(structures[0])["y"] < min(label["y"] for label in labels)


def test_soft_descent_reduces_error_with_mlp(labels):
    network = sro.Surrogate.fit(labels, "y", model="mlp", descriptor=sro.Descriptor("CoCrNi", 2, triplets=False))
    settings = sro.GradientSettings(steps=200, composition_weight=5.0, entropy_weight=0.01, straight_through=False)
    designer = sro.PropertyDesigner(
        build_cell(), "CoCrNi", {"y": 2.0}, network, settings=settings, polish=False, seed=1
    )
    designer.run()
    assert designer.history[-1]["y"] == pytest.approx(network.predict(designer.atoms)["y"])
    assert abs(designer.history[-1]["y"] - 2) < abs(designer.history[0]["y"] - 2)


def test_property_designer_rejects_invalid_input(surrogate):
    for arguments, message in [
        ((build_cell(), "CuNi", {"y": 1}, surrogate), "surrogate is for"),
        ((build_cell(), "Co2CrNi", {"y": 1}, surrogate), "this composition"),
        ((sro.build_lattice("bcc", 3, {"Ni": 1.0}), "CoCrNi", {"y": 1}, surrogate), "one lattice"),
        ((build_cell(), "CoCrNi", {"C11": 1}, surrogate), "Unknown property"),
        ((build_cell(), "CoCrNi", {"y": "max", "z": "min"}, surrogate), "Only one"),
        ((build_cell(), "CoCrNi", {"y": "high"}, surrogate), "finite number"),
        ((build_cell(), "CoCrNi", 252.0, surrogate), "as a dict"),
        ((build_cell(), "CoCrNi", {"y": 1}, "surrogate.json"), "Expected a Surrogate"),
    ]:
        with pytest.raises(sro.InputError, match=message):
            sro.PropertyDesigner(*arguments)
