"""The arithmetic of one bond and of one atom, traced into the CPU and the GPU kernels.

The descriptors of an atom are polynomials in its moments, and the moments are sums over its neighbors. A change of
species therefore updates one bond of each neighbor. `tables.py` describes the records.
"""

from collections.abc import Iterator
from functools import reduce
from operator import add, mul

from sroase.models.potentials.nep.harmonics import (
    Monomials,
    build_invariant,
    evaluate_expansion,
    evaluate_harmonics,
    evaluate_polynomial,
    list_orders,
)
from sroase.models.potentials.nep.tracing import SIMD_LANES, Field, Record, Value, stack, traced

# A minimax rational approximation of tanh(x) / x in x^2, with an error in tanh of 1e-8 up to |x| = _TANH_LIMIT.
_TANH_NUMERATOR = (0.9999999455, 0.1340620238, 0.003525815057, 2.112150605e-05, 1.409916404e-08)
_TANH_DENOMINATOR = (1.0, 0.4673951376, 0.02599111917, 0.0003335683644, 8.073584281e-07)
_TANH_LIMIT = 8.5


def _evaluate_tanh(x: Value) -> Value:
    x = x.clip(_TANH_LIMIT)
    return x * evaluate_polynomial(_TANH_NUMERATOR, x * x) / evaluate_polynomial(_TANH_DENOMINATOR, x * x)


def _interpolate(interval: Record, fraction: Value, function_count: int) -> Value:
    """The tabulated functions at a ``fraction`` of one interval."""
    return evaluate_polynomial([row.load() for row in interval["coefficients"]], fraction)[range(function_count)]


def _differentiate(interval: Record, fraction: Value, function_count: int) -> Value:
    """The derivative of `_interpolate` by ``fraction``."""
    coefficients = [power * row.load() for power, row in enumerate(interval["coefficients"]) if power]
    return evaluate_polynomial(coefficients, fraction)[range(function_count)]


def _get_moment_rows(angular: Record) -> list[Field]:
    """A row for each harmonic, with a lane for each radial function and any lanes that overlap the next rows."""
    width = angular["moments"].shape[1] + len(angular.get("overlap", ()))
    return [row.slice_lanes(range(width)) for row in angular["moments"]]


def _add_moments(angular: Record, even: Value, odd: Value, x: Value, y: Value, z: Value) -> None:
    """Add the harmonics of even and of odd degree, each times its radial functions."""
    rows = _get_moment_rows(angular)
    # A row is loaded before the stores that overlap it, since a load that follows them would stall.
    lookahead = len(rows[0]) // angular["moments"].shape[1]
    values = [row.load() for row in rows[:lookahead]]
    for index, harmonic in enumerate(evaluate_harmonics(len(rows), x, y, z)):
        values += [row.load() for row in rows[index + lookahead :][:1]]
        rows[index].store(values[index] + (odd if list_orders(len(rows))[index][0] % 2 else even) * harmonic)


@traced()
def add_radial(radial: Record, interval: Record, fraction: Value, sign: Value) -> None:
    """Add one neighbor to the radial descriptors, or subtract it if ``sign`` is -1."""
    radial["descriptors"].add(sign * _interpolate(interval, fraction, len(radial["descriptors"])))


@traced()
def add_repulsion(radial: Record, interval: Record, fraction: Value, sign: Value) -> None:
    """Add or subtract the ZBL energy of one neighbor."""
    radial["repulsion"].add(sign * _interpolate(interval, fraction, 1)[0])


@traced()
def add_angular(angular: Record, interval: Record, fraction: Value, x: Value, y: Value, z: Value) -> None:
    """Add one neighbor in the direction (x, y, z) to the moments."""
    functions = _interpolate(interval, fraction, angular["moments"].shape[1])
    _add_moments(angular, functions, functions, x, y, z)


@traced()
def replace_angular(
    angular: Record, old: Record, old_fraction: Value, new: Record, new_fraction: Value, x: Value, y: Value, z: Value
) -> None:
    """Change the species of the neighbor in the direction -(x, y, z), from the interval ``old`` to ``new``.

    By their parity, the harmonics are those that `add_angular` computes for the other end of the bond.
    """
    count = len(_get_moment_rows(angular)[0])
    change = _interpolate(new, new_fraction, count) - _interpolate(old, old_fraction, count)
    _add_moments(angular, change, change * -1, x, y, z)


@traced()
def store_angular(accumulator: Record, angular: Record) -> None:
    """Copy a summed angular record into an atom's compact one."""
    angular["preactivation"].store(accumulator["preactivation"].load())
    for source, destination in zip(accumulator["moments"], _get_moment_rows(angular), strict=True):
        destination.store(source.load())


def _iter_invariants(network: Record) -> Iterator[tuple[Monomials, Field]]:
    """Each angular invariant with its weights. The field ``q222`` holds those of the degrees (2, 2, 2)."""
    for name, weights in network.items():
        if name.startswith("q"):
            yield build_invariant(tuple(map(int, name[1:]))), weights


def _add_layer_inputs(preactivation: Value, weights: Field, inputs: Value, neurons: range) -> Value:
    for index, row in enumerate(weights):
        preactivation += row.slice_lanes(neurons).load() * inputs[index]
    return preactivation


@traced()
def update_preactivation(angular: Record, network: Record) -> None:
    """Pass the angular descriptors through the hidden layer's weights, after the moments have changed."""
    moments, preactivation = [row.load() for row in _get_moment_rows(angular)], network["bias"].load()
    for monomials, weights in _iter_invariants(network):
        terms = [reduce(mul, [moments[index] for index in indices]) * factor for indices, factor in monomials.items()]
        preactivation = _add_layer_inputs(preactivation, weights, reduce(add, terms), range(len(preactivation)))
    angular["preactivation"].store(preactivation)


def _iter_activations(radial: Record, angular: Record, network: Record) -> Iterator[tuple[range, Value]]:
    """The hidden layer's outputs, for one SIMD register of neurons at a time, so that no intermediate is spilled."""
    inputs = radial["descriptors"].load()
    for first in range(0, len(network["bias"]), SIMD_LANES):
        neurons = range(first, first + SIMD_LANES)
        preactivation = angular["preactivation"].slice_lanes(neurons).load()
        yield neurons, _evaluate_tanh(_add_layer_inputs(preactivation, network["radial"], inputs, neurons))


@traced(1)
def calculate_energy(radial: Record, angular: Record, network: Record) -> Value:
    """The atom's energy in eV, without the constant of its element."""
    terms = (
        activations * network["output"].slice_lanes(neurons).load()
        for neurons, activations in _iter_activations(radial, angular, network)
    )
    return reduce(add, terms).sum() + radial["repulsion"].load()


@traced()
def backpropagate(radial: Record, angular: Record, network: Record) -> None:
    """Overwrite the descriptors and the moments with the derivatives of the atom's energy by them."""
    for neurons, activations in _iter_activations(radial, angular, network):
        slopes = activations * activations * -1 + 1
        angular["preactivation"].slice_lanes(neurons).store(network["output"].slice_lanes(neurons).load() * slopes)
    by_preactivation = angular["preactivation"].load()

    def differentiate_inputs(weights: Field, lane_count: int) -> Value:
        return stack([(row.load() * by_preactivation).sum() for row in weights], lane_count)

    radial["descriptors"].store(differentiate_inputs(network["radial"], len(radial["descriptors"])))
    moments = [moment.load() for moment in angular["moments"]]
    terms: list[list[Value]] = [[] for _ in moments]
    for monomials, weights in _iter_invariants(network):
        by_invariant = differentiate_inputs(weights, len(moments[0]))
        for indices, factor in monomials.items():
            for index in sorted(set(indices)):
                cofactors = [moments[other] for other in indices]
                del cofactors[indices.index(index)]
                terms[index].append(reduce(mul, cofactors, by_invariant * (factor * indices.count(index))))
    for moment, moment_terms in zip(angular["moments"], terms, strict=True):
        moment.store(reduce(add, moment_terms))


@traced(1)
def differentiate_radial(derivatives: Record, interval: Record, fraction: Value) -> Value:
    """The derivative of the atom's energy by the ``fraction`` of one bond, through the radial descriptors."""
    by_descriptors = derivatives["descriptors"].load()
    return (by_descriptors * _differentiate(interval, fraction, len(by_descriptors))).sum()


@traced(1)
def differentiate_repulsion(interval: Record, fraction: Value) -> Value:
    """The same through the ZBL energy."""
    return _differentiate(interval, fraction, 1)[0]


@traced(4)
def differentiate_angular(
    derivatives: Record, interval: Record, fraction: Value, x: Value, y: Value, z: Value
) -> list[Value]:
    """The same through the moments, followed by the partial derivatives by the direction (x, y, z)."""
    expansion, *gradient = evaluate_expansion([moment.load() for moment in derivatives["moments"]], x, y, z)
    functions = _interpolate(interval, fraction, len(expansion))
    by_fraction = (expansion * _differentiate(interval, fraction, len(expansion))).sum()
    return [by_fraction, *((component * functions).sum() for component in gradient)]
