import numpy as np
import pytest
import torch

import sroase as sro
from sroase.design.gradient.losses import Configuration

T = 900
INTERACTIONS = sro.PairInteractions({"Co-Cr": [-0.0286, 0.0057], "Co-Ni": [0.0032, 0.0039], "Cr-Ni": [0.0104, 0.0]})
MODEL = sro.NIMMCalculator(INTERACTIONS, T)


def compute_excess_free_energy(atoms):
    """Return F - F_eq of ``atoms`` in eV/atom."""
    free_energy, equilibrium_free_energy = (
        MODEL.get_configurational_free_energy(atoms, equilibrium=flag) for flag in (False, True)
    )
    return (free_energy - equilibrium_free_energy) / len(atoms)


def build_designer(alpha, weight=None, lattice="fcc", size=6, composition="CoCrNi", **options):
    atoms = sro.build_lattice(lattice, size, composition, a=3.56)
    losses = [] if weight is None else [sro.free_energy_loss(INTERACTIONS, T, weight=weight)]
    return sro.GradientDesigner(atoms, sro.SROTarget(composition, alpha), losses=losses, seed=1, **options)


def evaluate_loss(atoms, occupancy):
    counter = sro.SoftCounter(sro.find_shells(atoms))
    return sro.free_energy_loss(INTERACTIONS, T)(Configuration(INTERACTIONS.species, counter, occupancy, occupancy))


@pytest.mark.parametrize("ordered", [False, True])
def test_loss_equals_free_energy_even_with_absent_pairs(ordered):
    atoms = sro.build_lattice("fcc", 3, "Ni")
    types = np.resize([0, 1, 2, 2], 108) if ordered else np.random.default_rng(0).integers(3, size=108)
    atoms.symbols = np.array(INTERACTIONS.species)[types]
    occupancy = torch.eye(3)[types][None].requires_grad_()
    value = evaluate_loss(atoms, occupancy)
    assert value.item() == pytest.approx(0.1 * compute_excess_free_energy(atoms), abs=1e-12)
    assert torch.autograd.grad(value.sum(), occupancy)[0].isfinite().all()


def test_loss_gradient_matches_finite_differences():
    atoms = sro.build_lattice("fcc", (2, 1, 1), "Ni")
    logits = torch.from_numpy(np.random.default_rng(0).normal(size=(2, 8, 3))).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: evaluate_loss(atoms, x.softmax(-1)), logits, atol=1e-10, rtol=1e-6)


@pytest.mark.parametrize(("lattice", "size", "composition"), [("fcc", 6, "CoCrNi"), ("bcc", 8, "Co2Cr3Ni5")])
def test_unconstrained_pairs_reach_equilibrium(lattice, size, composition):
    equilibrium = sro.solve_nimm(INTERACTIONS, composition, T)
    hybrid = build_designer({"Co-Cr": equilibrium["Co-Cr"][0]}, 0.1, lattice, size, composition)
    assert hybrid.run(tol=0.002)
    assert sro.warren_cowley(hybrid.atoms).alpha == pytest.approx(equilibrium.alpha, abs=0.015)
    baseline = build_designer({"Co-Cr": equilibrium["Co-Cr"][0]}, None, lattice, size, composition)
    baseline.run(tol=0.002)
    assert compute_excess_free_energy(hybrid.atoms) < 0.02 * compute_excess_free_energy(baseline.atoms)


@pytest.mark.parametrize("settings", [None, sro.GradientSettings(steps=3)])
def test_refinement_minimizes_combined_loss(settings):
    from scipy.optimize import minimize_scalar

    def compute_total_loss(alpha, excess_free_energy):
        return (alpha + 0.2) ** 2 + 5 * excess_free_energy

    def compute_binary_excess(alpha):
        kT, p = 8.617333e-5 * T, np.array([1 - alpha, 1 + alpha]) / 2
        weights = np.array([np.exp(-0.0286 / (2 * kT)), 1])
        return 6 * kT * p @ np.log(p * weights.sum() / weights)

    hybrid, loss_history = build_designer({"Co-Cr": -0.2}, 5, composition="CoCr", settings=settings), []
    for _ in hybrid.irun():
        if hybrid.history[-1]["stage"] == "polish":
            loss_history.append(
                compute_total_loss(
                    sro.warren_cowley(hybrid.atoms)["Co-Cr"][0], compute_excess_free_energy(hybrid.atoms)
                )
            )
    assert len(loss_history) > 1 and np.diff(loss_history).max() < 1e-9
    optimum = minimize_scalar(lambda alpha: compute_total_loss(alpha, compute_binary_excess(alpha)), bounds=(-0.3, 0.3))
    assert hybrid.result.order["Co-Cr"][0] == pytest.approx(optimum.x, abs=0.002)
    assert loss_history[-1] == pytest.approx(optimum.fun, rel=1e-3)
    assert not hybrid.converged() and "compromise" in hybrid.result.reason


def test_refinement_minimizes_site_loss_and_preserves_pinned_sites():
    atoms = sro.build_lattice("fcc", 5, "CoCr", a=3.56)
    wave = torch.from_numpy(np.cos(2 * np.pi * atoms.get_scaled_positions()[:, 2]))

    def compute_amplitude_loss(configuration):
        return ((configuration.occupancy[:, :, 1] * wave).mean(1) - 0.05) ** 2

    options = {
        "losses": [compute_amplitude_loss],
        "settings": sro.GradientSettings(steps=1),
        "pinned": range(20),
        "seed": 1,
    }
    assert sro.GradientDesigner(atoms, sro.SROTarget("CoCr", {"Co-Cr": -0.05}), **options).run(tol=0.003)
    assert np.mean((atoms.symbols == "Cr") * wave.numpy()) == pytest.approx(0.05, abs=0.003)
    assert set(atoms.symbols[:20]) == {"Co"} and atoms.symbols.count("Cr") == 250


def test_free_energy_loss_rejects_invalid_input():
    with pytest.raises(sro.InputError, match="above zero"):
        sro.free_energy_loss(INTERACTIONS, 0)
    with pytest.raises(sro.InputError, match="lack Fe"):
        build_designer({"Co-Fe": 0.1}, 0.1, composition="CoFe").run()
