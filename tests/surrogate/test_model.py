import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

import sroase as sro

DATA = Path(__file__).parents[1] / "data"
CELL = sro.build_lattice("fcc", 3, {"Ni": 1.0}, a=3.56)
PAIR_DESCRIPTOR = sro.Descriptor("CoCrNi", 2, triplets=False)
NOISY_NAMES = ["a", "b", "c", "d"]


def compute_reference_property(atoms):
    order = sro.warren_cowley(atoms, 2)
    return 5 + 3 * order["Co-Cr"][0] - order["Cr-Ni"][1] + order["Co-Ni"][0] ** 2


@pytest.fixture(scope="module")
def labels():
    """Labels with a known function, four noisy copies of it, and pure noise."""
    rng, noisy_labels = np.random.default_rng(0), []
    for label in sro.training_set(CELL, "CoCrNi", compute_reference_property, count=150, seed=1, executor=1):
        noisy = {name: label["value"] + rng.normal(0, 0.2) for name in NOISY_NAMES}
        noisy_labels.append(replace(label, values={"y": label["value"], **noisy, "noise": rng.normal()}))
    return noisy_labels


@pytest.mark.parametrize(("model", "min_r2"), [("gp", 0.99), ("mlp", 0.9)])
def test_surrogate_fits_known_function_and_round_trips(labels, model, min_r2, tmp_path):
    state = torch.get_rng_state()
    surrogate = sro.Surrogate.fit(labels[:80], "y", model=model, descriptor=PAIR_DESCRIPTOR)
    expected, predicted = np.array([(label["y"], surrogate.predict(label.atoms)["y"]) for label in labels[80:]]).T
    assert 1 - np.mean((expected - predicted) ** 2) / expected.var() > min_r2
    assert surrogate.r2["y"] > min_r2 and torch.equal(state, torch.get_rng_state())
    surrogate.write(tmp_path / "surrogate.json")
    restored = sro.Surrogate.read(tmp_path / "surrogate.json")
    assert restored.predict(labels[-1].atoms).values == pytest.approx(surrogate.predict(labels[-1].atoms).values)
    assert str(restored) == str(surrogate)


def test_reported_errors_match_test_set_errors(labels):
    surrogate = sro.Surrogate.fit(labels[:70], [*NOISY_NAMES, "noise"])
    predictions = [surrogate.predict(label.atoms) for label in labels[70:]]
    errors = np.array(
        [[x[name] - p[name] for name in NOISY_NAMES] for x, p in zip(labels[70:], predictions, strict=True)]
    )
    assert np.mean([surrogate.rmse[name] for name in NOISY_NAMES]) == pytest.approx(
        np.sqrt(np.mean(errors**2)), rel=0.2
    )
    assert np.std(errors / [[p.error(name) for name in NOISY_NAMES] for p in predictions]) == pytest.approx(1, rel=0.2)
    assert surrogate.r2["noise"] < 0.1


def test_uncertainty_increases_outside_training_data(labels):
    by_order = sorted(labels, key=lambda label: np.abs(sro.warren_cowley(label.atoms, 2).alpha).max())
    surrogate = sro.Surrogate.fit(by_order[:40], "y")
    near, far = (surrogate.predict(by_order[index].atoms) for index in (41, -1))
    assert far.novelty > 2 > near.novelty and far.error("y") > 2 * near.error("y")
    assert "outside the training data" in str(far)


def test_occupancy_variance_has_zero_weight_across_compositions(labels):
    cobalt_rich_labels = sro.training_set(CELL, "Co2CrNi", compute_reference_property, count=15, seed=1, executor=1)
    surrogate = sro.Surrogate.fit(
        [*labels[:15], *(replace(x, values={"y": x["value"] + 1}) for x in cobalt_rich_labels)], "y"
    )
    features = torch.from_numpy(surrogate.features).requires_grad_()
    surrogate(features).sum().backward()
    groups = surrogate.descriptor.groups
    assert not features.grad[:, groups["variance"]].any() and features.grad[:, groups["composition"]].any()


def test_fit_excludes_unstable_labels_and_accepts_atoms(labels):
    unstable_labels = [replace(label, values={"y": 1e6}, status="unstable") for label in labels[20:25]]
    surrogate = sro.Surrogate.fit([*labels[:20], *unstable_labels], "y")
    structures = [label.atoms.copy() for label in labels[:21]]
    for atoms, label in zip(structures, labels, strict=False):
        atoms.info = {"Y": label["y"], "stable": label is not labels[20]}
    assert surrogate.left_out == 5 and "5 unstable or failed" in str(surrogate)
    assert sro.Surrogate.fit(structures, "y").r2 == surrogate.r2


def test_surrogate_rejects_input_outside_training_domain(labels):
    surrogate = sro.Surrogate.fit(labels[:12], "y")
    bcc, cobalt_rich, with_iron = (
        sro.build_lattice("bcc", 3, {"Ni": 1.0}),
        labels[0].atoms.copy(),
        labels[0].atoms.copy(),
    )
    bcc.symbols, cobalt_rich.symbols[:40], with_iron.symbols[:20] = ["Co", "Cr", "Ni"] * 18, "Co", "Fe"
    for action, message in [
        (lambda: surrogate.predict(bcc), "one lattice"),
        (lambda: surrogate.predict(with_iron), "one set of species"),
        (lambda: surrogate.predict(cobalt_rich), "Add labels at this composition"),
        (lambda: sro.Surrogate.fit(labels[:4], "y"), "4 of 4 labels"),
        (lambda: sro.Surrogate.fit([], "y"), "0 of 0 labels"),
        (lambda: sro.Surrogate.fit(labels, "C11"), "Unknown property"),
        (lambda: sro.Surrogate.fit(labels, "y", model="forest"), "Unknown model"),
    ]:
        with pytest.raises(sro.InputError, match=message):
            action()


def test_format_1_file_predicts_alpha():
    """The file was fitted to twelve labels of the first-shell alpha of CuNi."""
    atoms = sro.build_lattice("fcc", 3, {"Ni": 1.0})
    sro.ARMCDesigner(atoms, sro.SROTarget("CuNi", {"Cu-Ni": -0.1}), seed=1).run()
    predicted = sro.Surrogate.read(DATA / "surrogate-v1.json").predict(atoms)["value"]
    assert predicted == pytest.approx(sro.warren_cowley(atoms)["Cu-Ni"][0], abs=2e-3)


@pytest.mark.parametrize(
    "corruption",
    [
        {"features": [[1.0]]},
        {"states": []},
        {"states": [{"weights": [None] * 5}]},
        {"values": {}},
        {"format_version": 2},
    ],
)
def test_read_rejects_corrupt_file(corruption, tmp_path):
    (tmp_path / "s.json").write_text(json.dumps(json.loads((DATA / "surrogate-v1.json").read_text()) | corruption))
    with pytest.raises(sro.InputError, match="damaged|Upgrade"):
        sro.Surrogate.read(tmp_path / "s.json")
