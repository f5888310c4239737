"""`invert_sro`: the pair interactions that reproduce given Warren-Cowley parameters at equilibrium."""

from copy import deepcopy
from functools import cache
from typing import Unpack

import numpy as np

from sroase.core.docstrings import insert_shared_arguments
from sroase.core.errors import InputError
from sroase.core.types import StructureLike
from sroase.core.validation import resolve_seed, validate_integer
from sroase.core.warning import attach_warnings, warn
from sroase.fitting.inverse_montecarlo import BondWeightBasis, refine_against_monte_carlo
from sroase.lattice.shells import ShellOptions, validate_shell_options
from sroase.models.interactions import PairInteractions
from sroase.models.nimm import clear_roundoff, compute_kT, describe_validity_range, solve_log_probabilities
from sroase.order.alpha import WarrenCowley
from sroase.order.pairs import to_pair_dict
from sroase.order.target import SROTarget
from sroase.sampling.montecarlo import DEFAULT_SWEEPS

MAX_SWEEPS = 1_000_000

_ALPHA_TOLERANCE = 1e-6
_MAX_WEIGHT = 40.0  # Bound on V / 2kT. The bond probability is then below machine precision.
_INITIAL_STEP_BOUND = 2.0  # Norm of the first Levenberg-Marquardt step in the weights.
_MIN_LIKE_BOND_FRACTION = 1e-9  # Below this, the target is on the boundary of the feasible region.
_MAX_SENSITIVITY = 1.0  # Change of V, in kT, per 0.001 in alpha.


def _compute_shell_response(
    basis: np.ndarray, weights: np.ndarray, concentrations: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return ln(1 - alpha) of one shell, (K, K), and its derivative by each weight of ``basis``, (M, K, K)."""
    log_values = solve_log_probabilities(np.tensordot(weights, basis, 1), concentrations)
    probabilities = np.exp(log_values)
    multipliers = -np.linalg.solve(
        (1 + 1e-14) * np.diag(concentrations) + probabilities, (basis * probabilities).sum(axis=-1).T
    ).T
    return log_values - np.log(np.outer(concentrations, concentrations)), basis + multipliers[:, :, None] + multipliers[
        :, None, :
    ]


def _estimate_initial_weights(
    rows: np.ndarray, columns: np.ndarray, target_alpha: np.ndarray, concentrations: np.ndarray
) -> np.ndarray:
    """Return the closed-form weights, which are exact if all unlike pairs are set. Unset pairs get alpha = 0."""
    probabilities = np.outer(concentrations, concentrations)
    probabilities[rows, columns] = probabilities[columns, rows] = probabilities[rows, columns] * (1 - target_alpha)
    like_fractions = concentrations - probabilities.sum(axis=1) + probabilities.diagonal()
    if like_fractions.min() <= _MIN_LIKE_BOND_FRACTION or (rows == columns).any():
        return np.zeros(len(target_alpha))
    return np.log(probabilities[rows, columns] / np.sqrt(like_fractions[rows] * like_fractions[columns]))


def _invert_shell(
    basis: np.ndarray, rows: np.ndarray, columns: np.ndarray, target_alpha: np.ndarray, concentrations: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Solve for ln(1 - alpha) by least squares.

    Returns the weights, alpha, d alpha / d weight and the iteration count.
    """
    from scipy.optimize import root

    @cache  # The solver evaluates its first and last points repeatedly.
    def evaluate_residual(weights: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        log_values, derivatives = _compute_shell_response(
            basis, np.clip(weights, -_MAX_WEIGHT, _MAX_WEIGHT), concentrations
        )
        return clear_roundoff(log_values[rows, columns] - np.log1p(-target_alpha), 1e-14), derivatives[
            :, rows, columns
        ].T

    weights, iteration_count = _estimate_initial_weights(rows, columns, target_alpha, concentrations), 0
    if evaluate_residual(tuple(weights))[0].any():
        settings = {"factor": _INITIAL_STEP_BOUND, "diag": np.ones(len(basis)), "ftol": 1e-9}
        solution = root(
            lambda trial: deepcopy(evaluate_residual(tuple(trial))),
            weights,
            method="lm",
            jac=True,
            tol=1e-14,
            options=settings,
        )
        weights, iteration_count = solution.x.clip(-_MAX_WEIGHT, _MAX_WEIGHT), solution.njev
    residual, jacobian = evaluate_residual(tuple(weights))
    ratio = (1 - target_alpha) * np.exp(residual)
    return weights, 1 - ratio, -ratio[:, None] * jacobian, iteration_count


@attach_warnings
@insert_shared_arguments
def invert_sro(
    target: SROTarget | WarrenCowley,
    temperature_K: float,
    *,
    refine: StructureLike | None = None,
    sweeps: int = DEFAULT_SWEEPS,
    seed: int | None = None,
    **options: Unpack[ShellOptions],
) -> PairInteractions:
    """Return the pair interactions whose equilibrium order matches a target.

    Pairs that the target leaves unset get no interaction, which is the least biased choice. Standard errors of the
    target are propagated to V as independent errors.

    Args:
        target: An `SROTarget`, or a measured order.
        temperature_K: The temperature in kelvin at which that order is in equilibrium.
        refine: A lattice of a few thousand sites on which inverse Monte Carlo refines V and estimates its errors.
            Default: V from the NIMM approximation alone.
        sweeps: The sweeps per inverse Monte Carlo iteration. Default: 1000.
        {seed}
        {shell_options}

    Returns:
        `PairInteractions`. Their ``diagnostics`` contain ``converged``, ``alpha_error`` (the largest residual),
        ``iterations`` and ``sensitivity_eV`` (the largest derivative of V with respect to alpha, in NIMM).

    Example:
        >>> import sroase as sro
        >>> sro.invert_sro(sro.SROTarget("CuNi", {"Cu-Ni": -0.0964}), 900)["Cu-Ni"].round(4).tolist()
        [0.03]
    """
    kT = compute_kT(temperature_K)
    sweeps = validate_integer("sweeps", sweeps, 100, MAX_SWEEPS)
    options = validate_shell_options(options)
    measured_stderr = target.stderr if isinstance(target, WarrenCowley) else None
    target = SROTarget.from_order(target) if isinstance(target, WarrenCowley) else target
    if not isinstance(target, SROTarget):
        raise InputError(f"`target` must be an SROTarget or a measured order, not {type(target).__name__}.")
    if len(target.sublattices) > 1:
        raise InputError(
            f"invert_sro supports one sublattice, and `target` has {len(target.sublattices)}. Select one with `sites`."
        )
    if target.vectors:
        raise InputError(
            "Interactions are defined by shell, but `target` is by vector. Design a cell and pass its measured order."
        )
    if isinstance(refine, bool) and refine:
        raise InputError("refine=True needs a lattice. Pass refine=atoms, a cell of a few thousand sites.")
    refine = None if refine is False else refine
    if options and refine is None:
        raise InputError(
            f"{', '.join(options)} applies only to the lattice of `refine`. Pass refine=atoms, or omit it."
        )
    for label, shell, value in target.entries():
        if value >= 1:
            raise InputError(
                f"alpha of {label} in shell {shell + 1} is 1 (no such bonds), which requires an infinite V. Use a "
                "value below 1."
            )
    unknowns, concentrations = BondWeightBasis(target), np.array(list(target.composition.values()))
    target_stderr = None if measured_stderr is None else np.nan_to_num(unknowns.select_entries(measured_stderr))
    weights, fitted_alpha = np.zeros((2, len(unknowns.target_alpha)))
    jacobian, iterations = np.zeros((len(weights), len(weights))), 0
    for shell in np.unique(unknowns.shell):
        in_shell = unknowns.shell == shell
        arguments = (
            unknowns.basis[in_shell, shell],
            unknowns.row[in_shell],
            unknowns.column[in_shell],
            unknowns.target_alpha[in_shell],
        )
        weights[in_shell], fitted_alpha[in_shell], jacobian[np.ix_(in_shell, in_shell)], shell_iterations = (
            _invert_shell(*arguments, concentrations)
        )
        iterations = max(iterations, shell_iterations)
    dV_dalpha = unknowns.to_interactions(np.linalg.pinv(jacobian, 1e-12).T, kT)  # Shape (M, S, K, K).
    V = unknowns.to_interactions(weights, kT)
    alpha_error = float(np.abs(fitted_alpha - unknowns.target_alpha).max())
    stderr = None if target_stderr is None else np.sqrt(np.tensordot(target_stderr**2, dV_dalpha**2, 1))
    sensitivity = float(np.abs(dV_dalpha).max())
    provenance = {"method": "inverse through NIMM", "temperature_K": float(temperature_K), "target": target.as_dict()}
    diagnostics: dict[str, object] = {"converged": alpha_error < _ALPHA_TOLERANCE, "alpha_error": alpha_error}
    notes = list(describe_validity_range(V, kT, target.species))
    if alpha_error >= _ALPHA_TOLERANCE:
        notes.append(
            f"No V reproduces this alpha (residual {alpha_error:.2g}). Remove the like pairs from the target, or "
            "weaken the order."
        )
    if sensitivity * 1e-3 > _MAX_SENSITIVITY * kT:
        notes.append("The target is on the boundary of the feasible region, where V is unbounded. V is a lower bound.")
    if refine is not None:
        seed = resolve_seed(seed)
        refined = refine_against_monte_carlo(
            refine, unknowns, weights, target_stderr, float(temperature_K), sweeps, seed, options
        )
        diagnostics = refined.diagnostics | {"nimm_V_eV": to_pair_dict(target.species, V, like=False)}
        provenance |= {
            "method": "inverse through Monte Carlo",
            "seed": seed,
            "sweeps": sweeps,
            "shells": refined.shells,
        }
        V, stderr, notes = refined.V, refined.stderr, refined.notes
    warn(*notes)
    return PairInteractions(
        to_pair_dict(target.species, V, like=False),
        stderr=None if stderr is None else to_pair_dict(target.species, stderr, like=False),
        provenance=provenance,
        diagnostics=diagnostics | {"iterations": iterations, "sensitivity_eV": sensitivity},
        notes=notes,
    )
