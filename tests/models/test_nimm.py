import subprocess
import sys
import warnings

import numpy as np
import pytest
import torch
from ase.units import kB
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import root

import sroase as sro

T = 700.0
kT = kB * T


def symmetrize(values):
    upper = np.triu(values, 1)
    return upper + upper.swapaxes(-1, -2)


@pytest.mark.parametrize("c", [0.5, 0.25, 0.001])
@pytest.mark.parametrize("v", [-20, -3, -0.4, 0, 0.3, 5, 20])
def test_binary_alpha_matches_closed_form(c, v):
    # The quasichemical root of p_AB^2 = exp(V/kT) p_AA p_BB.
    exact = 1 - 2 / (1 + np.sqrt(1 + 4 * c * (1 - c) * np.expm1(-v)))
    solution = sro.solve_nimm({"Cu-Ni": v * kT}, {"Cu": c, "Ni": 1 - c}, T, warn=False)
    assert solution["Cu-Ni"][0] == pytest.approx(exact, abs=1e-10)
    assert c != 0.5 or solution["Cu-Ni"][0] == pytest.approx(-np.tanh(v / 4), abs=1e-13)


@given(st.integers(0, 10**6), st.integers(2, 10), st.sampled_from([1, 20, 200]), st.booleans(), st.booleans())
def test_solution_satisfies_mass_balance_and_stationarity(seed, species, strength, extreme, dilute):
    rng = np.random.default_rng(seed)
    draws = rng.uniform(-1, 1, (2, species, species))
    v = strength * symmetrize(np.sign(draws) if extreme else draws)
    c = np.r_[0.001, 0.999 * rng.dirichlet(np.ones(species - 1))] if dilute else np.full(species, 1 / species)
    solution = sro.solve_nimm(v * kT, c, T, warn=False)
    assert np.abs(solution.probabilities.sum(axis=-1) / c - 1).max() < 1e-12
    assert solution.residual < 1e-12
    log_p = np.log(solution.probabilities)
    log_p_like = np.diagonal(log_p, axis1=1, axis2=2)
    assert 2 * log_p - log_p_like[:, :, None] - log_p_like[:, None, :] == pytest.approx(v, abs=1e-10)


def test_solution_minimizes_free_energy():
    rng = np.random.default_rng(1)
    V, c, z = symmetrize(rng.normal(0, kT, (2, 4, 4))), np.array([0.1, 0.2, 0.3, 0.4]), np.array([12, 6])
    rows, columns = np.triu_indices(4, 1)

    def compute_probabilities(unlike):
        p = np.zeros((2, 4, 4), dtype=unlike.dtype)
        p[:, rows, columns] = p[:, columns, rows] = np.exp(unlike.reshape(2, -1))
        return p + np.eye(4) * (c - p.sum(axis=-1))[:, None]

    def compute_reference_energy(unlike):
        p = compute_probabilities(unlike)
        entropy = -(z / 2 * (p * np.log(p)).sum(axis=(1, 2))).sum() + (z.sum() - 1) * (c * np.log(c)).sum()
        return -(z / 4 * (p * V).sum(axis=(1, 2))).sum() - kT * entropy

    def compute_gradient(x):
        return np.array([compute_reference_energy(x + 1e-30j * axis).imag / 1e-30 for axis in np.eye(12)]) / np.exp(x)

    minimum = root(compute_gradient, np.tile(np.log(c[rows] * c[columns]), 2), tol=1e-13).x
    solution = sro.solve_nimm(V, c, T, warn=False)
    assert solution.alpha == pytest.approx(1 - compute_probabilities(minimum) / np.outer(c, c), abs=1e-10)
    assert solution.free_energy(z) == pytest.approx(compute_reference_energy(minimum), abs=1e-13)
    assert all(
        compute_reference_energy(minimum + rng.normal(0, 0.01, 12)) > compute_reference_energy(minimum)
        for _ in range(20)
    )


@pytest.mark.parametrize("strength", [0.5, 8])
def test_gradients_match_finite_differences(strength):
    v = torch.tensor(symmetrize(np.random.default_rng(2).uniform(-strength, strength, (2, 3, 3))), requires_grad=True)
    c = torch.tensor([0.1, 0.35, 0.55], dtype=torch.float64, requires_grad=True)
    t = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)

    def solve(v, c, t):
        solution = sro.solve_nimm(v * kT, c, t * T, warn=False)
        return solution.alpha, solution.free_energy([12, 6])

    assert torch.autograd.gradcheck(solve, (v, c, t), atol=1e-8, rtol=1e-8)
    assert torch.autograd.gradgradcheck(solve, (v, c, t), atol=1e-6, rtol=1e-6, fast_mode=True)
    numpy_solution = sro.solve_nimm(v.detach().numpy() * kT, c.detach().numpy(), T, warn=False)
    assert solve(v, c, t)[0].detach().numpy() == pytest.approx(numpy_solution.alpha, abs=1e-12)


def test_temperature_tensor_has_closed_form_gradient():
    temperature = torch.tensor(T, dtype=torch.float64, requires_grad=True)
    sro.solve_nimm({"Cu-Ni": 0.02}, "CuNi", temperature)["Cu-Ni"].sum().backward()
    x = 0.02 / (4 * kT)
    assert temperature.grad.item() == pytest.approx(x / T / np.cosh(x) ** 2, rel=1e-10)


@pytest.mark.parametrize(("x", "warns"), [(0.49, True), (0.51, False), (1.49, False), (1.51, True)])
def test_solve_nimm_warns_outside_validity_range(x, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sro.solve_nimm({"Cu-Ni": [0, -kT * np.log(x)]}, "CuNi", T)
    assert [f"{x} for Cu-Ni in shell 2" in str(item.message) for item in caught] == [True] * warns


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"Cu-Ni": 0.01}, "CuNi", 0), "above zero"),
        (({"Cu-Ni": 0.01}, "CuNi", -5), "above zero"),
        (({"Cu-Ni": 0.01}, "CuNi", 1e-3), "Increase the temperature"),
        (({"Cu-Ni": 0.01}, "CuNiPd", T), "lack Pd"),
        (([[0, 0.01], [0, 0]], [1, 1], T), "symmetric"),
        ((np.zeros((3, 3)), [1, 1], T), "shells, K, K"),
        ((np.zeros((2, 2)), [1, 0], T), "concentration"),
    ],
)
def test_invalid_arguments_raise_input_error(arguments, message):
    with pytest.raises(sro.InputError, match=message):
        sro.solve_nimm(*arguments)


def test_numpy_inputs_do_not_import_torch():
    code = "import sys, sroase; sroase.solve_nimm({'Cu-Ni': 0.01}, 'CuNi', 900); sroase.predict; sroase.invert_sro"
    assert subprocess.run([sys.executable, "-c", code + "; sys.exit('torch' in sys.modules)"]).returncode == 0


@pytest.mark.parametrize("wrap", [lambda V: V, lambda V: [V, 0.01], lambda V: V.reshape(1)])
def test_dict_of_tensors_has_closed_form_gradient(wrap):
    V, kT = torch.tensor(0.03, dtype=torch.float64, requires_grad=True), kB * 900
    sro.solve_nimm({"Ni-Cu": wrap(V)}, "CuNi", 900)["Cu-Ni"][0].backward()
    assert V.grad.item() == pytest.approx(-1 / (4 * kT * np.cosh(0.03 / (4 * kT)) ** 2))


def test_composition_dict_of_tensors_matches_finite_difference():
    def calculate_alpha(amount):
        return sro.solve_nimm({"Cu-Ni": 0.03}, {"Ni": 1, "Cu": amount}, 900)["Cu-Ni"][0]

    amount = torch.tensor(3.0, requires_grad=True)
    calculate_alpha(amount).backward()
    assert amount.grad.item() == pytest.approx((calculate_alpha(3.001) - calculate_alpha(2.999)) / 0.002, rel=1e-4)
