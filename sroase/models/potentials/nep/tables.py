"""The parameters of a NEP as the structured arrays that the kernels read. Their dtypes hold the hyperparameters."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from sroase.calculators.mlip.nep import NEP
from sroase.models.potentials.nep.tracing import ALIGNMENT, SIMD_LANES
from sroase.structure.composition import VACANCY

# Piecewise polynomials of degree 5 through Chebyshev-Lobatto nodes, which include both ends of each interval.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 6))) / 2
_INTERVALS_PER_BASIS_FUNCTION = 1.25  # For each byte of a float. The error is then below the rounding of that float.
_REPULSION_INTERVALS = 256


class PairFunctions(NamedTuple):
    """Functions of a bond's length, by the kinds of the central atom and the neighbor.

    A length times ``scales`` (K, K) is a position in ``intervals`` (K, K, I + 1). The last interval is zero, and lies
    beyond the pair's cutoff. ``cutoff`` is the longest one.
    """

    intervals: np.ndarray
    scales: np.ndarray
    cutoff: float


class Tables(NamedTuple):
    """The potential among K elements. ``repulsion`` is half the ZBL energy of a pair.

    ``constants`` are the elements' reference energies in eV. They can be large, and so stay in double precision.
    """

    networks: np.ndarray
    radial: PairFunctions
    angular: PairFunctions
    repulsion: PairFunctions
    constants: np.ndarray


def allocate_records(shape: int | tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Zeroed records that start on a cache line."""
    size = int(np.prod(shape)) * dtype.itemsize
    buffer = np.zeros(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + size].view(dtype).reshape(shape)


def _build_dtype(real: np.dtype, shapes: Mapping[str, tuple[int, ...]]) -> np.dtype:
    """A record with fields of these ``shapes``, padded to a whole number of SIMD registers."""
    dtype = np.dtype([(name, real, shape) for name, shape in shapes.items()])
    size = math.ceil(dtype.itemsize / (2 * ALIGNMENT)) * 2 * ALIGNMENT
    formats = [dtype[name] for name in shapes]
    return np.dtype({"names": [*shapes], "formats": formats, "itemsize": size}, align=True)


def _pack_records(real: np.dtype, fields: Mapping[str, np.ndarray], axis_count: int, lane_count: int) -> np.ndarray:
    """Records over the first ``axis_count`` axes of ``fields``, whose last axis is padded to ``lane_count``."""
    fields = {
        name: np.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, -values.shape[-1] % lane_count)])
        for name, values in fields.items()
    }
    dtype = _build_dtype(real, {name: values.shape[axis_count:] for name, values in fields.items()})
    records = allocate_records(next(iter(fields.values())).shape[:axis_count], dtype)
    for name, values in fields.items():
        records[name] = values
    return records


def _tabulate(
    real: np.dtype, function: Callable[[np.ndarray], np.ndarray], cutoffs: np.ndarray, interval_count: int
) -> PairFunctions:
    """``function`` maps distances (I, nodes), in units of ``cutoffs``, to values (K, K, I, nodes, functions)."""
    values = function((np.arange(interval_count)[:, None] + _NODES) / interval_count)
    coefficients = np.linalg.solve(polynomial.polyvander(_NODES, len(_NODES) - 1), values)
    coefficients = np.pad(coefficients, [(0, 0), (0, 0), (0, 1), (0, 0), (0, 0)])
    intervals = _pack_records(real, {"coefficients": coefficients}, 3, ALIGNMENT // real.itemsize)
    return PairFunctions(intervals, interval_count / cutoffs, float(cutoffs.max()))


def _tabulate_radial_functions(real: np.dtype, coefficients: np.ndarray, cutoffs: np.ndarray) -> PairFunctions:
    """Chebyshev series with a cosine cutoff, from their ``coefficients`` (K, K, functions, basis functions)."""
    basis_size = coefficients.shape[-1]

    def evaluate_functions(distances: np.ndarray) -> np.ndarray:
        envelope = (1 + np.cos(np.pi * distances[..., None])) / 2
        basis = (chebyshev.chebvander(2 * (distances - 1) ** 2 - 1, basis_size - 1) + 1) / 2 * envelope
        return np.einsum("abnk,ijk->abijn", coefficients, basis)

    interval_count = round(_INTERVALS_PER_BASIS_FUNCTION * real.itemsize * max(basis_size, 8))
    return _tabulate(real, evaluate_functions, (cutoffs[:, None] + cutoffs) / 2, interval_count)


def _tabulate_repulsion(real: np.dtype, calc: NEP, elements: Sequence[str]) -> PairFunctions:
    cutoff = calc.file.repulsion_cutoff
    table = _tabulate(
        real,
        lambda distances: calc.calculate_repulsion(elements, cutoff * distances)[..., None] / 2,
        np.full((len(elements),) * 2, cutoff or 1.0),
        _REPULSION_INTERVALS if cutoff else 1,
    )
    # An element-wise ZBL ends before the file's cutoff, so that ordinary bonds can skip it.
    is_used = table.intervals["coefficients"].any(axis=(0, 1, 3, 4))
    return table._replace(cutoff=float(len(np.trim_zeros(is_used, "b")) / table.scales.max()))


def build_tables(calc: NEP, elements: Sequence[str], real: np.dtype) -> Tables:
    """The tables in the precision ``real``.

    A vacancy marker is an element whose functions and energy are zero.
    """
    is_atom = np.array([symbol != VACANCY for symbol in elements])
    substitutes = [symbol if symbol != VACANCY else elements[int(is_atom.argmax())] for symbol in elements]
    parameters = calc.file.select_parameters(substitutes)
    weights = parameters.input_weights | {"bias": -parameters.biases, "output": parameters.outputs * is_atom[:, None]}
    tables = Tables(
        _pack_records(real, weights, 1, SIMD_LANES),
        _tabulate_radial_functions(real, parameters.radial_coefficients, parameters.radial_cutoffs),
        _tabulate_radial_functions(real, parameters.angular_coefficients, parameters.angular_cutoffs),
        _tabulate_repulsion(real, calc, substitutes),
        parameters.constants * is_atom,
    )
    for functions in (tables.radial, tables.angular, tables.repulsion):
        functions.intervals["coefficients"][~np.outer(is_atom, is_atom)] = 0
    return tables


def build_state_dtypes(tables: Tables, *, padded: bool) -> tuple[np.dtype, np.dtype, np.dtype]:
    """The radial and the angular record of an atom, and the record in which its angular one is summed.

    Every neighbor affects the radial record, and only those within the angular cutoff the angular one.
    ``preactivation`` is the hidden layer's input from the bias and the angular descriptors. ``undo_level`` is 0, or 1
    or 2 while a trial swap has saved that many of the atom's records.

    If ``padded``, rows are read as whole SIMD registers, which doubles the speed of a CPU. The stored moments stay
    compact, so each row then overlaps the next, and the last one the field ``overlap``.
    """
    network = tables.networks.dtype
    radial_count, angular_count, neuron_count = network["radial"].shape[0], *network["q11"].shape
    radial_width, angular_width = radial_count, angular_count
    if padded:
        radial_width, angular_width = (part.intervals["coefficients"].shape[-1] for part in tables[1:3])
    max_degree = max(int(name[1]) for name in network.names or () if name.startswith("q") and len(name) == 3)
    moment_count, real = (max_degree + 1) ** 2 - 1, network["bias"].base
    radial = {"descriptors": (radial_width,), "repulsion": (), "energy": (), "undo_level": ()}
    angular = {"preactivation": (neuron_count,), "moments": (moment_count, angular_count)}
    overlap = {"overlap": (angular_width - angular_count,)} if angular_width > angular_count else {}
    accumulator = angular | {"moments": (moment_count, angular_width)}
    return _build_dtype(real, radial), _build_dtype(real, angular | overlap), _build_dtype(real, accumulator)
