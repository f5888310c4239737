"""The non-interacting molecule method (NIMM) for K species: equilibrium pair probabilities, shell by shell.

The probability that a bond of shell s has species i at one end and j at the other is
p_ij = exp(l_i + l_j + V_ij / 2kT), where the multipliers l make each row sum to the concentration c_i.
"""

import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
from ase.units import kB

from sroase.core import warning
from sroase.core.errors import CalculationError, InputError
from sroase.core.results import BaseResult
from sroase.core.table import Table
from sroase.core.types import PairLike, is_structure
from sroase.core.validation import validate_positive
from sroase.models.interactions import PairInteractions, as_interactions, describe_extrapolation
from sroase.order.pairs import get_pair_indices, iter_pairs, parse_pair, to_pair_dict
from sroase.structure.composition import parse_composition

_VALID_RANGE = (0.5, 1.5)  # The range of x = exp(-V/kT) in which the pair approximation is considered valid.

_TOLERANCE = 1e-12
_RIDGE = 1e-14  # Perfect order leaves a combination of the multipliers undetermined.
_CONTINUATION_STEP = 4.0  # In V / 2kT. Strong interactions are reached by continuation, in steps of this size.
_SYMMETRY_TOLERANCE = 1e-5  # eV. It allows a finite-difference check of the gradient.
MAX_REDUCED_INTERACTION = 600.0  # |V| / kT. Beyond it, probabilities underflow.


def compute_kT(temperature_K: float) -> float:
    """kT in eV. ``temperature_K`` must be positive."""
    return kB * validate_positive("The temperature in kelvin", temperature_K)


def clear_roundoff(residual: np.ndarray, rounding: float = 1e-15) -> np.ndarray:
    """``residual``, or zero if it is within ``rounding``, which makes a solver terminate at once."""
    return residual * (np.abs(residual).max() > rounding)


def _compute_mass_balance(multipliers: np.ndarray, w: np.ndarray, c: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of each row sum over its concentration, and its Jacobian."""
    exponent = w + multipliers[:, None] + multipliers
    row_max = exponent.max(axis=1)
    p = np.exp(exponent - row_max[:, None])
    row_sums = p.sum(axis=1)
    residual = row_max + np.log(row_sums / c)
    return clear_roundoff(residual), (1 + _RIDGE) * np.eye(len(c)) + p / row_sums[:, None]


def solve_log_probabilities(w: np.ndarray, c: np.ndarray) -> np.ndarray:
    """ln p (K, K) of one shell, for w = V / 2kT and the concentrations ``c``."""
    from scipy.optimize import root

    multipliers, stages = np.log(c), 1 + int(np.abs(w).max() / _CONTINUATION_STEP)
    for stage in range(1, stages + 1):
        tolerance = 1e-15 if stage == stages else 1e-3
        multipliers = root(_compute_mass_balance, multipliers, (w * stage / stages, c), "lm", jac=True, tol=tolerance).x
    return w + (multipliers[:, None] + multipliers)


def solve_equilibrium(V: np.ndarray, c: np.ndarray, kT: float) -> tuple[np.ndarray, float]:
    """ln p (S, K, K), and the largest relative error in the mass balance."""
    if (reduced_V := np.abs(V).max() / kT) > MAX_REDUCED_INTERACTION:
        raise InputError(
            f"|V| is {reduced_V:.3g} kT, and the limit is {MAX_REDUCED_INTERACTION:g}. Increase the temperature, or "
            "check that V is in eV."
        )
    log_p = np.array([solve_log_probabilities(w, c) for w in V / (2 * kT)])
    residual = float(np.abs(np.exp(log_p).sum(axis=-1) / c - 1).max())
    if not residual < _TOLERANCE:
        raise CalculationError(f"NIMM stopped at a residual of {residual:.1e}, with |V| = {reduced_V:.3g} kT.")
    return log_p, residual


def _get_array_module(*values: object) -> ModuleType:
    """torch if any value is or contains a tensor, and otherwise numpy. It never imports torch."""
    torch = sys.modules.get("torch")
    for value in values if torch else ():
        items = value.values() if isinstance(value, Mapping) else value if isinstance(value, list | tuple) else ()
        if torch and (isinstance(value, torch.Tensor) or _get_array_module(*items) is torch):
            return torch
    return np


def compute_free_energy(p: Any, V: Any, c: Any, kT: Any, coordination: Sequence[float] | np.ndarray) -> Any:
    """The configurational free energy in eV/atom, for joint bond probabilities ``p`` (S, K, K); numpy or torch.

    F = kT sum_i c_i ln c_i + sum_s (z_s / 2) sum_ij p_ij [kT ln(p_ij / c_i c_j) - V_ij / 2]
    """
    log = _get_array_module(p).log
    bonds = (p * (kT * log((p + (p == 0)) / (c[:, None] * c)) - V / 2)).sum((-1, -2))
    return kT * (c * log(c)).sum() + sum(float(z) / 2 * bond for z, bond in zip(coordination, bonds, strict=True))


def describe_validity_range(V: np.ndarray, kT: float, species: Sequence[str]) -> tuple[str, ...]:
    """A note on the pairs whose x = exp(-V/kT) is outside the range of validity, if there are any."""
    with np.errstate(over="ignore"):
        x = np.exp(-V / kT)
    violations = [
        (abs(V[shell, i, j]), f"{x[shell, i, j]:.3g} for {label} in shell {shell + 1}")
        for shell in range(len(V))
        for label, i, j in iter_pairs(species, like=False)
        if not _VALID_RANGE[0] < x[shell, i, j] < _VALID_RANGE[1]
    ]
    if not violations:
        return ()
    suffix = f" (and {len(violations) - 1} more)" if len(violations) > 1 else ""
    return (
        f"NIMM is outside its band {_VALID_RANGE[0]} < x < {_VALID_RANGE[1]} at {kT / kB:g} K: x = exp(-V/kT) is "
        f"{max(violations)[1]}{suffix}. Use Monte Carlo for quantitative results.",
    )


@dataclass(frozen=True, eq=False, repr=False)
class NIMMSolution(BaseResult):
    """``alpha`` and the joint bond ``probabilities``, both (shells, K, K); tensors if any input was one.

    ``residual`` is the largest relative error in the mass balance. Species given by arrays are named 0, 1 and so on.
    """

    species: tuple[str, ...]
    alpha: Any
    probabilities: Any
    residual: float
    notes: tuple[str, ...]
    _inputs: tuple[Any, Any, Any]

    def __getitem__(self, pair: PairLike) -> Any:
        i, j = get_pair_indices(self.species, pair)
        return self.alpha[:, i, j]

    def free_energy(self, coordination: Sequence[float]) -> Any:
        """The configurational free energy in eV/atom, given the coordination of each shell, such as (12, 6)."""
        counts = [validate_positive("coordination", value) for value in np.ravel(coordination).tolist()]
        if len(counts) != len(self.alpha):
            raise InputError(f"coordination has {len(counts)} values for {len(self.alpha)} shells. Pass one per shell.")
        return compute_free_energy(self.probabilities, *self._inputs, counts)

    def as_dict(self) -> dict[str, Any]:
        """The result for JSON."""
        return {"alpha": to_pair_dict(self.species, _to_numpy(self.alpha, "alpha")), "notes": list(self.notes)}

    def table(self) -> Table:
        rows = [[label, *row] for label, row in self.as_dict()["alpha"].items()]
        header = ["pair", *(f"shell {index + 1}" for index in range(len(self.alpha)))]
        return Table(header, rows, "Warren-Cowley alpha by NIMM", self.notes)


def _to_numpy(value: Any, name: str) -> np.ndarray:
    try:
        array = np.asarray(
            value if _get_array_module(value) is np else value.detach().cpu().double().numpy(), dtype=float
        )
    except (AttributeError, TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be an array of numbers or one tensor, not {value!r}.") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} contains NaN or infinity. Pass finite numbers.")
    return array


def _convert_tensors(value: Any) -> Any:
    """``value`` with each tensor in it replaced by floats."""
    if _get_array_module(value) is np:
        return value
    if isinstance(value, Mapping):
        return {key: _convert_tensors(item) for key, item in value.items()}
    return [*map(_convert_tensors, value)] if isinstance(value, list | tuple) else value.squeeze().tolist()


def _insert_tensors(V: np.ndarray, species: tuple[str, ...], values: Any) -> Any:
    """``V`` (S, K, K), as a tensor that depends on those in the dict ``values`` if it has any."""
    if (torch := _get_array_module(values)) is np:
        return V
    tensor = torch.tensor(V)
    for label, row in values.items():
        if _get_array_module(row) is torch and set(parse_pair(label)) <= set(species):
            i, j = get_pair_indices(species, label)
            for shell, value in enumerate(row if isinstance(row, list | tuple) else row.reshape(-1)):
                tensor[shell, i, j] = tensor[shell, j, i] = 0.0 if value is None else value
    return tensor


def _parse_inputs(interactions: Any, composition: Any) -> tuple[tuple[str, ...], Any, Any]:
    """The species, V and the species amounts, validated. Tensors remain tensors."""
    species: tuple[str, ...] = ()
    if isinstance(composition, str | Mapping) or is_structure(composition):
        fractions = parse_composition(_convert_tensors(composition))
        species, torch = tuple(fractions), _get_array_module(composition)
        if torch is not np and isinstance(composition, Mapping):
            composition = torch.stack([torch.as_tensor(composition[name]).double().reshape(()) for name in species])
        else:
            composition = list(fractions.values())
    if isinstance(interactions, PairInteractions | Mapping):
        parsed = as_interactions(_convert_tensors(interactions))
        species = species or parsed.species
        interactions = _insert_tensors(parsed.matrix(species), species, interactions)
    V, c = _to_numpy(interactions, "V"), _to_numpy(composition, "The composition")
    if c.ndim != 1 or V.ndim not in (2, 3) or V.shape[-2:] != (len(c), len(c)) or V.size == 0:
        raise InputError(f"V must be (shells, K, K) and the composition (K,); got {V.shape} and {c.shape}.")
    if (c <= 0).any():
        raise InputError("Every concentration must be above zero. Omit absent species.")
    if max(np.abs(V - V.swapaxes(-1, -2)).max(), np.abs(V * np.eye(len(c))).max()) > _SYMMETRY_TOLERANCE:
        raise InputError("V must be symmetric, with zeros on its diagonal: V_ij = U_ii + U_jj - 2 U_ij.")
    return species or tuple(map(str, range(len(c)))), interactions, composition


def _attach_gradients(torch: ModuleType, log_p: np.ndarray, w: Any, c: Any) -> Any:
    """ln p as a differentiable function of w and c, by Newton steps from the converged solution."""
    multipliers = torch.as_tensor(np.diagonal(log_p, axis1=1, axis2=2) / 2).to(w)
    for _ in range(2):  # One step gives exact first derivatives, and two give exact second and third ones.
        p = (w + multipliers[:, :, None] + multipliers[:, None, :]).exp()
        row_sums = p.sum(-1)
        jacobian = (1 + _RIDGE) * torch.eye(len(c)).to(w) + p / row_sums[:, :, None]
        multipliers = multipliers + torch.linalg.solve(jacobian, (c / row_sums - 1)[:, :, None])[:, :, 0]
    return w + (multipliers[:, :, None] + multipliers[:, None, :])


@warning.attach_warnings
def solve_nimm(interactions: Any, composition: Any, temperature_K: Any, *, warn: bool = True) -> NIMMSolution:
    """The equilibrium order in the pair approximation. A 50:50 binary gives alpha = -tanh(V / 4kT).

    Any of V, the amounts and the temperature may be a torch tensor, also as the values of a dict. The result is then
    differentiable in it, in float64.

    Args:
        interactions: `PairInteractions`, a dict, or an array of V in eV as (shells, K, K) or (K, K).
        composition: A formula, a dict, or an array of K amounts. Species are in alphabetical order.
        temperature_K: The temperature in kelvin.
        warn: Warn when some exp(-V/kT) lies outside 0.5 to 1.5, where the approximation is poor. Default: true.

    Returns:
        The solution, with ``alpha[shell, i, j]``, ``solution["Co-Cr"]`` and ``free_energy(coordination)``.

    Example:
        >>> import sroase as sro
        >>> sro.solve_nimm({"Cu-Ni": 0.03}, "CuNi", 900)["Cu-Ni"].round(4).tolist()
        [-0.0964]
    """
    species, V, c = _parse_inputs(interactions, composition)
    array_module = _get_array_module(V, c, temperature_K)
    if _get_array_module(temperature_K) is not np and temperature_K.numel() != 1:
        raise InputError("temperature_K must be a single number. Call solve_nimm for each temperature.")
    scalar_kT = compute_kT(temperature_K if _get_array_module(temperature_K) is np else temperature_K.item())
    off_diagonal = 1 - np.eye(len(species))
    if array_module is np:
        V, c, kT = np.asarray(V, dtype=float), np.asarray(c, dtype=float), scalar_kT
    else:
        device = next(value.device for value in (V, c, temperature_K) if _get_array_module(value) is not np)
        V, c, T, off_diagonal = (
            array_module.as_tensor(value, dtype=array_module.float64, device=device)
            for value in (V, c, temperature_K, off_diagonal)
        )
        kT = kB * T.reshape(())
    V = (off_diagonal * (V + V.swapaxes(-1, -2)) / 2).reshape(-1, len(species), len(species))
    c = c / c.sum()
    log_p, residual = solve_equilibrium(_to_numpy(V, "V"), _to_numpy(c, "c"), scalar_kT)
    if array_module is not np:
        log_p = _attach_gradients(array_module, log_p, V / (2 * kT), c)
    notes = describe_validity_range(_to_numpy(V, "V"), scalar_kT, species)
    if isinstance(interactions, PairInteractions):
        notes += describe_extrapolation(interactions, species, _to_numpy(c, "c"), scalar_kT / kB)
    if warn:
        warning.warn(*notes)
    alpha = -array_module.expm1(log_p - (array_module.log(c)[:, None] + array_module.log(c)))
    return NIMMSolution(species, alpha, array_module.exp(log_p), residual, notes, (V, c, kT))
