from collections import Counter

import numpy as np
import pytest
import torch
from ase.build import bulk
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import sroase as sro
from sroase.design.gradient.descent import LogitOptimizer
from sroase.design.gradient.losses import build_sro_loss
from sroase.design.gradient.projection import project_onto_counts
from sroase.design.sites import DesignSites

TARGET = sro.SROTarget("CoCrNi", {"Co-Cr": [-0.2, 0.1], "Cr-Ni": 0.1}, weights=[1, 0.5])


def build_fcc(repeat=6):
    return bulk("Ni", a=3.56, cubic=True).repeat(repeat)


@given(st.lists(st.integers(0, 30), min_size=2, max_size=7).filter(any), st.integers(0, 10**6), st.booleans())
def test_projection_matches_optimal_assignment(species_counts, seed, ties):
    rng, species_counts = np.random.default_rng(seed), np.array(species_counts)
    duals = np.zeros(len(species_counts))
    for _ in range(3):  # Later calls are warm-started from the previous dual variables.
        scores = rng.normal(size=(species_counts.sum(), len(species_counts))) + rng.normal(size=len(species_counts))
        scores = (scores.round() if ties else scores).astype(np.float32)
        types, slots = (
            project_onto_counts(scores, species_counts, duals),
            np.repeat(scores, species_counts, axis=1).astype(float),
        )
        assert np.array_equal(np.bincount(types, minlength=len(species_counts)), species_counts)
        optimal_score = slots[linear_sum_assignment(slots, maximize=True)].sum()
        assert scores[np.arange(len(types)), types].sum(dtype=float) == pytest.approx(optimal_score, abs=1e-9)


def test_paper_settings_match_torch_adam():
    sites = DesignSites(build_fcc(3), TARGET.composition, 2)
    optimizer = LogitOptimizer(
        sites, [build_sro_loss([TARGET], 2)], sro.GradientSettings.paper(), np.random.default_rng(1)
    )
    logits = optimizer.logits[0].clone().requires_grad_()
    start, adam, counter = logits.detach().clone(), torch.optim.Adam([logits], lr=0.01), sro.SoftCounter(sites.shells)
    for _ in range(40):
        adam.zero_grad()
        soft = logits.softmax(-1)
        alpha = counter(soft)
        loss = (alpha[0, 0, 1] + 0.2) ** 2 + 0.5 * (alpha[1, 0, 1] - 0.1) ** 2 + (alpha[0, 1, 2] - 0.1) ** 2
        loss = loss + 5 * ((soft.mean(0) - 1 / 3) ** 2).sum() - 0.01 * (soft * soft.log()).mean()
        loss.backward()
        adam.step()
        optimizer.step()
    assert optimizer.loss[0] == pytest.approx(loss.item(), rel=1e-4)
    assert (logits - start).abs().mean() > 0.2
    torch.testing.assert_close(optimizer.logits[0], logits.detach(), atol=1e-3, rtol=0)


def test_paper_settings_report_soft_and_projected_alpha():
    designer = sro.GradientDesigner(build_fcc(), TARGET, settings=sro.GradientSettings.paper(), polish=False, seed=1)
    assert not designer.run() and designer.nsteps == 1500
    result = designer.result
    assert np.nanmax(np.abs(result.stages["soft"] - TARGET.alpha)) < 0.005 < result.error
    assert np.array_equal(result.stages["projected"], sro.warren_cowley(designer.atoms).alpha)
    assert Counter(designer.atoms.symbols) == {"Co": 288, "Cr": 288, "Ni": 288}
    assert {"soft_alpha", "projected_alpha", "alpha"} <= result.as_dict().keys() and "polish=True" in str(result)


@pytest.mark.parametrize(("options", "tol"), [({}, 1e-3), ({"polish": False}, 0.01)])
def test_batch_meets_each_target(options, tol):
    atoms = build_fcc()
    targets = [TARGET, sro.SROTarget("CuNi", {"Cu-Ni": 0.2}), sro.SROTarget.random("CoCrNi", 3)]
    targets.append(sro.SROTarget("CoCrNi", {"Co-Cr": 0.3}))
    results = sro.GradientDesigner.batch(atoms, targets, seed=1, tol=tol, **options)
    for target, result in zip(targets, results, strict=True):
        assert result.target is target and result.converged and "soft" in result.stages
        assert np.nanmax(np.abs(sro.warren_cowley(result.atoms, target.shells).alpha - target.alpha)) <= tol
    repeated = sro.GradientDesigner.batch(atoms, targets, seed=1, tol=tol, **options)
    assert [result.atoms for result in repeated] == [result.atoms for result in results] and atoms == build_fcc()


def test_batch_rejects_trajectory(tmp_path):
    with pytest.raises(sro.InputError, match="trajectory"):
        sro.GradientDesigner.batch(build_fcc(3), [TARGET, TARGET], trajectory=tmp_path / "design.traj")


@pytest.mark.parametrize("polish", [False, True])
def test_custom_site_loss_is_minimized(polish):
    atoms = build_fcc()
    is_lower_half = torch.from_numpy(atoms.positions[:, 2] < 10)

    def compute_nickel_loss(configuration):
        return (configuration.occupancy[:, is_lower_half, configuration.species.index("Ni")].mean(1) - 0.45) ** 2

    designer = sro.GradientDesigner(atoms, TARGET, losses=[compute_nickel_loss], polish=polish, seed=1)
    designer.run()
    assert np.mean(atoms.symbols[is_lower_half.numpy()] == "Ni") == pytest.approx(0.45, abs=0.005 if polish else 0.02)
    assert designer.result.error <= (1e-3 if polish else 0.02)


def test_batch_minimizes_custom_loss_on_extra_shell():
    def compute_third_shell_loss(configuration):
        return (configuration.alpha[:, 2, 0, 2] - 0.1) ** 2

    targets = [TARGET, sro.SROTarget("CoCrNi", {"Co-Cr": 0.1})]
    for result in sro.GradientDesigner.batch(build_fcc(), targets, losses=[compute_third_shell_loss], shells=3, seed=1):
        assert result.converged and sro.warren_cowley(result.atoms, 3)["Co-Ni"][2] == pytest.approx(0.1, abs=2e-3)


def test_conflicting_loss_converges_to_minimum_of_sum():
    def compute_opposing_loss(configuration):
        return 3 * configuration.alpha[:, 0, 0, 1] ** 2

    designer = sro.GradientDesigner(
        build_fcc(), sro.SROTarget("CuNi", {"Cu-Ni": 0.2}), losses=[compute_opposing_loss], seed=1
    )
    assert not designer.run() and "compromise" in designer.result.reason
    assert designer.result.order["Cu-Ni"] == pytest.approx([0.05], abs=1e-3)


def test_designer_runs_under_no_grad_and_preserves_torch_rng():
    rng_state = torch.get_rng_state()
    with torch.no_grad():
        assert sro.GradientDesigner(build_fcc(), TARGET, seed=1).run()
    assert torch.equal(rng_state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"losses": [lambda configuration: 1.0]}, "torch tensor"),
        ({"losses": [lambda configuration: configuration.occupancy]}, "one value"),
        ({"losses": [lambda configuration: configuration.occupancy.log().sum((1, 2))]}, "NaN or infinity"),
        ({"losses": [lambda configuration: configuration.occupancy.sqrt().sum((1, 2))]}, "gradient"),
        ({"losses": len}, "list of functions"),
        ({"settings": "paper"}, "GradientSettings"),
        ({"shells": 25}, "limit"),
    ],
)
def test_designer_rejects_invalid_options(options, message):
    with pytest.raises(sro.InputError, match=message):
        sro.GradientDesigner(build_fcc(3), TARGET, **options).run()


@pytest.mark.parametrize("options", [{"steps": 0}, {"learning_rate": np.nan}, {"device": "abacus"}])
def test_settings_reject_invalid_values(options):
    with pytest.raises(sro.InputError, match=next(iter(options))):
        sro.GradientSettings(**options)
