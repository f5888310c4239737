"""The parameters of a MEAM potential, as the manual of LAMMPS's ``pair_style meam`` defines them."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from sroase.calculators.lammps import meam_files
from sroase.calculators.lammps.calculator import LAMMPS
from sroase.calculators.lammps.script import get_active_commands
from sroase.core.jit import njit_inline
from sroase.models.potentials.model import UnsupportedPotentialError
from sroase.models.potentials.splines import fit_cubic_splines

KNOT_COUNT = 1000  # As in the pair table of LAMMPS, which extends to 1.1 times the cutoff.
_DEFAULTS = {"rc": 4, "delr": 0.1, "augt1": 1, "ialloy": 0, "gsmooth_factor": 99, "Cmin": 2, "Cmax": 2.8}
_STEP_WIDTH = 1e-12
_G_FORMS = (0, 1, 3, 4, -5)


class _ReferenceStructure(NamedTuple):
    """The reference structure of an element. ``bond_length`` is in lattice constants.

    Each second neighbor is at ``distance_ratio`` bond lengths, and is screened by ``screener_count`` atoms.
    """

    first_neighbor_count: int
    bond_length: float
    shape_factors: tuple[float, float, float]
    second_neighbor_count: int
    distance_ratio: float
    screener_count: int


_REFERENCE_STRUCTURES = {
    "fcc": _ReferenceStructure(12, 0.5**0.5, (0, 0, 0), 6, 2**0.5, 4),
    "bcc": _ReferenceStructure(8, 0.75**0.5, (0, 0, 0), 6, 2 / 3**0.5, 4),
    "hcp": _ReferenceStructure(12, 1, (0, 0, 1 / 3), 6, 2**0.5, 4),
    "dia": _ReferenceStructure(4, 3**0.5 / 4, (0, 0, 32 / 9), 12, (8 / 3) ** 0.5, 1),
    "sc": _ReferenceStructure(6, 1, (0, 0, 0), 12, 2**0.5, 2),
    "dim": _ReferenceStructure(1, 1, (1, 2 / 3, 0.4), 0, 1, 0),
}


class MEAMTables(NamedTuple):
    """Parameters by kind, with splines of the four partial densities (``radial``) and of the ``pair`` energies.

    The three angular weights of an atom are its ``t``. If ``averages_t`` is true, they are ratios of two sums over the
    densities of its neighbors, weighted by ``t`` and ``t_norm``. The embedding energy is ``embedding_scale`` x ln x,
    where x is the density over ``background``. Atom c screens the bond a-b as C falls from ``c_max[a, b, c]`` to
    ``c_min[a, b, c]``.
    """

    radial: np.ndarray
    pair: np.ndarray
    c_min: np.ndarray
    c_max: np.ndarray
    inverse_c_width: np.ndarray
    t: np.ndarray
    t_norm: np.ndarray
    g_form: np.ndarray
    background: np.ndarray
    embedding_scale: np.ndarray
    averages_t: bool
    linear_below_zero: bool
    smoothing: float
    cutoff: float
    cutoff_width: float
    inverse_length_step: float


@njit_inline
def compute_cutoff_function(x: float) -> float:
    """MEAM's smooth cutoff function, which rises from 0 at x = 0 to 1 at x = 1."""
    complement_squared = (1 - min(max(x, 0.0), 1.0)) ** 2
    return (1 - complement_squared * complement_squared) ** 2


@njit_inline
def compute_angular_factor(gamma: float, form: int, smoothing: float) -> float:
    """G(gamma). ``form`` is the parameter ibar of the library file."""
    if form == 3:
        return 2 / (1 + np.exp(-gamma))
    if form == 1:
        return np.exp(gamma / 2)
    if form == -5:
        return np.copysign(np.sqrt(abs(1 + gamma)), 1 + gamma)
    switch = -smoothing / (smoothing + 1)
    return np.sqrt(1 + gamma if gamma >= switch else (switch / gamma) ** smoothing / (smoothing + 1))


def insert_vacancy(tables: MEAMTables, kind: int) -> MEAMTables:
    """``tables`` with an additional element at the index ``kind``, which has no density or energy and never screens."""

    def insert(array: np.ndarray, value: float, axes: Sequence[int] = (0,)) -> np.ndarray:
        for axis in axes:
            array = np.insert(array, kind, value, axis=axis)
        return array

    kind_count, interval_count = len(tables.t), len(tables.radial)
    radial = insert(tables.radial.reshape(interval_count, kind_count, -1), 0, (1,))
    pair = insert(tables.pair.reshape(interval_count, kind_count, kind_count, -1), 0, (1, 2))
    return tables._replace(
        radial=radial.reshape(interval_count, -1, 4),
        pair=pair.reshape(interval_count, -1, 4),
        c_min=insert(tables.c_min, -2, (0, 1, 2)),  # C is never negative.
        c_max=insert(tables.c_max, -1, (0, 1, 2)),
        inverse_c_width=insert(tables.inverse_c_width, 1, (0, 1, 2)),
        t=insert(tables.t, 0),
        t_norm=insert(tables.t_norm, 0),
        g_form=insert(tables.g_form, 3),
        background=insert(tables.background, 1),
        embedding_scale=insert(tables.embedding_scale, 0),
    )


def read_meam_tables(calc: LAMMPS, elements: Sequence[str]) -> MEAMTables:
    """The tables of ``calc`` for ``elements``, in that order. The pair energy is zero until the model fills it."""
    try:
        _, _, _, library, *words = next(
            words for words in get_active_commands(calc.script, calc.contents) if words[0] == "pair_coeff"
        )
        labels, file = words[: -len(calc.elements) - 1], words[-len(calc.elements) - 1]
        element_indices = [
            labels.index(words[len(labels) + 1 + calc.elements.index(symbol)]) + 1 for symbol in elements
        ]
        records = meam_files.parse_library(calc.contents[library], library)
        settings = meam_files.parse_settings(calc.contents.get(file, b""), file)
        return _build_tables([records[labels[index - 1]] for index in element_indices], element_indices, settings)
    except (ValueError, LookupError) as error:
        raise UnsupportedPotentialError(f"the kernel cannot interpret its parameter files ({error})") from error


def _build_tables(
    records: list[list[str]], element_indices: list[int], settings: meam_files.MEAMSettings
) -> MEAMTables:
    def get_parameter(name: str, *indices: int, default: float = 0.0) -> float:
        return float(settings.values.get((name, indices), _DEFAULTS.get(name, default)))

    if get_parameter("mixture_ref_t"):
        raise UnsupportedPotentialError("it sets mixture_ref_t, which the kernel does not implement")
    kind_count, cutoff, smoothing = len(element_indices), get_parameter("rc"), get_parameter("gsmooth_factor")
    ialloy = get_parameter("ialloy")
    c_min, c_max = (
        np.reshape(
            [get_parameter(name, min(a, b), max(a, b), c) for a, b, c in product(element_indices, repeat=3)],
            (kind_count,) * 3,
        )
        for name in ("Cmin", "Cmax")
    )
    lengths = np.arange(KNOT_COUNT) * 1.1 * cutoff / KNOT_COUNT
    radial, t, forms = np.empty((kind_count, 4, KNOT_COUNT)), np.empty((kind_count, 3)), np.empty(kind_count, np.int64)
    background, embedding_scale = np.empty(kind_count), np.empty(kind_count)
    for kind, (record, index) in enumerate(zip(records, element_indices, strict=True)):
        lattice, parameters = record[1].strip("'\""), np.array(record[6:], dtype=float)
        reference = _REFERENCE_STRUCTURES[settings.lattices.get((index, index), lattice)]
        decays, (lattice_constant, cohesive_energy, scale, _), t[kind], (density, forms[kind]) = np.split(
            parameters, [4, 8, 11]
        )
        if forms[kind] not in _G_FORMS:
            raise UnsupportedPotentialError(f"it has ibar = {forms[kind]}, which the kernel does not implement")
        t[kind, 0] += 0.6 * get_parameter("augt1") * t[kind, 2]
        # LAMMPS derives the default bond length from the library's lattice, even if lattce(i,i) overrides that.
        bond_length = get_parameter(
            "re", index, index, default=lattice_constant * _REFERENCE_STRUCTURES[lattice].bond_length
        )
        density = get_parameter("rho0", index, default=density)
        radial[kind] = density * np.exp(-decays[:, None] * (lengths / bond_length - 1))
        embedding_scale[kind] = scale * get_parameter("Ec", index, index, default=cohesive_energy)
        background[kind] = density * reference.first_neighbor_count
        if not get_parameter("bkgd_dyn"):
            if get_parameter("nn2", index, index):
                low, high = c_min[kind, kind, kind], c_max[kind, kind, kind]
                c_value = 4 / reference.distance_ratio**2 - 1
                screening = compute_cutoff_function.py_func((c_value - low) / (high - low or _STEP_WIDTH))  # type: ignore[attr-defined]
                prefactor = density * reference.second_neighbor_count * screening**reference.screener_count
                background[kind] += prefactor * np.exp(-decays[0] * (reference.distance_ratio - 1))
            if forms[kind] > 0:
                gamma = t[kind] @ reference.shape_factors / reference.first_neighbor_count**2
                background[kind] *= compute_angular_factor.py_func(gamma, forms[kind], smoothing)  # type: ignore[attr-defined]
    if ialloy == 1:
        radial[:, 1:] *= t[:, :, None]
    c_min = np.minimum(c_min, c_max - _STEP_WIDTH)  # With Cmin >= Cmax, the screening is a step at Cmax.
    return MEAMTables(
        radial=fit_cubic_splines(radial.reshape(-1, KNOT_COUNT)),
        pair=np.zeros((KNOT_COUNT - 1, kind_count * kind_count, 4)),
        c_min=c_min,
        c_max=c_max,
        inverse_c_width=1 / (c_max - c_min),
        t=t,
        t_norm=t**2 if ialloy == 1 else np.ones_like(t),
        g_form=forms,
        background=background,
        embedding_scale=embedding_scale,
        averages_t=ialloy != 2,
        linear_below_zero=bool(get_parameter("emb_lin_neg")),
        smoothing=smoothing,
        cutoff=cutoff,
        cutoff_width=get_parameter("delr"),
        inverse_length_step=1 / lengths[1],
    )
