"""The compiled target models, against a full recount and against enumeration."""

from itertools import combinations

import numpy as np
import pytest

import sroase as sro
from sroase.clusters.matching import BondGraph
from sroase.clusters.triangles import enumerate_triangle_types, find_triangles
from sroase.models.metropolis import iter_trial_batches
from sroase.models.model import Setting
from sroase.models.targets.model import HarmonicRestraint
from sroase.models.targets.regions import RegionDistance
from sroase.models.targets.triplets import TripletDistance
from sroase.order.counting import compute_alpha


def create_target_model(model_name, size, species, movable=None):
    atoms, rng = sro.build_lattice("fcc", size, "Ni"), np.random.default_rng(1)
    shells, types = sro.find_shells(atoms, 2), rng.permutation(np.arange(len(atoms)) % len(species)).astype(np.uint8)
    setting = Setting(atoms, shells, np.arange(movable or len(atoms)), rng, start=(species, types))
    if model_name == "triplets":
        model = TripletDistance(
            setting, find_triangles(shells, BondGraph.from_shells(shells))[1], enumerate_triangle_types(species, 1)[1]
        )
        model.set_target_features(model.target_features + rng.normal(0, 3, model.target_features.shape))
    else:
        model = RegionDistance(setting, (atoms.positions[:, 2] // 5).astype(np.uint16), 12)
        model.target_ratio = rng.uniform(0.9, 1.1, model.target_ratio.shape)
    shape = model.restraint.energy.shape
    model.restraint = HarmonicRestraint(rng.normal(0, 0.1, shape), rng.uniform(0, 1 / len(atoms), shape))
    return model


@pytest.mark.parametrize("size", [4, 13], ids=["independent draws", "consecutive runs"])
@pytest.mark.parametrize("model_name", ["triplets", "regions"])
def test_accumulated_energy_matches_recount(model_name, size):
    model = create_target_model(model_name, size, ("Co", "Cr", "Ni"))
    initial_energy, (batch,) = model.energy, iter_trial_batches(model.movable, 3000, 3000, 1, None, model.rng)
    trial_count, accepted_count, energy_change = model.run_trial_batch(batch)
    assert trial_count == 3000 > accepted_count > 300
    assert energy_change == pytest.approx(model.energy - initial_energy)


@pytest.mark.parametrize("model_name", ["triplets", "regions"])
def test_sweep_matches_enumeration(model_name):
    model = create_target_model(model_name, 4, ("Cu", "Ni"), movable=8)
    configurations = np.tile(model.types, (len(subsets := [*combinations(range(8), int(model.types[:8].sum()))]), 1))
    configurations[:, :8] = [np.isin(range(8), subset) for subset in subsets]
    energies = np.array([model.energy_of(row) for row in configurations])
    weights = np.exp(energies.min() - energies)
    exact, samples = weights @ configurations[:, :8] / weights.sum(), []
    for _ in range(3000):
        model.sweep(1, 80)
        samples.append(model.types[:8].copy())
    assert np.ptp(exact) > 0.15
    assert np.mean(samples, axis=0) == pytest.approx(exact, abs=0.035)


def test_consecutive_runs_match_ising_series():
    model, coupling = create_target_model("triplets", 12, ("Cu", "Ni")), 0.03
    model.restraint = HarmonicRestraint(
        2 * coupling * (np.arange(len(model.target_features)) == 1), np.zeros(len(model.target_features))
    )  # Unlike, in shell 1.
    alphas = []
    for _ in range(150):
        model.sweep(1, 2 * len(model.types))
        alphas.append(compute_alpha(model.counts())[0, 0, 1])
    v = np.tanh(coupling)  # The walks of one to four steps that join two neighbours on fcc.
    assert np.mean(alphas[10:]) == pytest.approx(v + 4 * v**2 + 22 * v**3 + 140 * v**4, abs=0.0015)
