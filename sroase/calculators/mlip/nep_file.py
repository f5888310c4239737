"""The file of a neuroevolution potential (NEP): validation, conversion between its layouts, and its parameters.

nep-adapters trusts the header: it crashes on a truncated file, and gives wrong energies for one that is too long. It
reads only versions 4 and 5, so version 3 and the newer layout, ``format_version 1``, are converted.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from ase.data import chemical_symbols

from sroase.core.errors import InputError

type Header = dict[str, list[str]]

_FIRST_LINE = re.compile(rb"(?:\xef\xbb\xbf)?\s*nep\w*[ \t]+[0-9]+[ \t]+[A-Za-z]")
_MODEL_TAG = re.compile(r"nep(?P<version>[345])(?:_zbl)?(?P<charge>_charge[12])?")
_HEADER_FIELDS = ("zbl", "cutoff", "n_max", "basis_size", "l_max", "ANN")  # In the order of the legacy layout.
_FORMAT_1_FIELDS = ("format_version", "model", "energy_reference", "parameters", "q_scaler", "zbl_parameters")
_TAG_SUFFIXES = {"nep": "", "qnep1": "_charge1", "qnep2": "_charge2"}  # By the model names of format_version 1.
_MANY_BODY_TERMS = ("q222", "q1111", "q112", "q123", "q233", "q134")  # In the order of the flags of l_max.
_ZBL_VALUES_PER_PAIR = 10  # Of a flexible ZBL: two cutoffs, and four amplitudes with their exponents.
_NEIGHBOR_LIMITS = ["1000", "1000"]  # For a cutoff line that has none. nep-adapters only requires their presence.


class NEPParameters(NamedTuple):
    """The parameters of K elements, with H neurons. Cutoffs are in angstrom and ``constants`` in eV.

    ``input_weights`` (K, inputs, H) include the descriptor scales. Their keys are ``radial``, and the degrees of each
    angular invariant as in ``q11`` or ``q222``. The coefficients are (K, K, functions, basis functions).
    """

    input_weights: dict[str, np.ndarray]
    biases: np.ndarray
    outputs: np.ndarray
    constants: np.ndarray
    radial_coefficients: np.ndarray
    angular_coefficients: np.ndarray
    radial_cutoffs: np.ndarray
    angular_cutoffs: np.ndarray


@dataclass(frozen=True, eq=False)
class NEPFile:
    """The ``text`` for nep-adapters, its ``header``, and the ``references`` in eV that add to each element's energy."""

    elements: tuple[str, ...]
    text: str
    header: Header
    references: tuple[float, ...]
    version: int
    charged: bool

    @property
    def unsupported_feature(self) -> str:
        """Why the compiled model cannot run this potential, or an empty string."""
        if self.charged:
            return "it has charges, whose interaction has no finite range"
        return "" if int(self.header["l_max"][0]) else "it has no angular descriptors"

    @property
    def repulsion_cutoff(self) -> float:
        """The distance in angstrom beyond which no pair has a ZBL energy."""
        if not _has_flexible_zbl(self.header):
            return float(self.header.get("zbl", [0, 0])[1])
        return float(self._split_values()[-1][1::_ZBL_VALUES_PER_PAIR].max())

    def _split_values(self) -> list[np.ndarray]:
        values = np.array(self.text.split("\n")[len(self.header) + 1 : -1], dtype=float)
        return np.split(values, np.cumsum(_count_values(self.header, len(self.elements), self.version, False))[:-1])

    def _get_cutoffs(self, indices: Sequence[int]) -> np.ndarray:
        """The radial and the angular cutoff of each element, (K, 2)."""
        return np.resize(np.array(self.header["cutoff"][:-2], dtype=float), (len(self.elements), 2))[list(indices)]

    def select_parameters(self, elements: Sequence[str]) -> NEPParameters:
        """The parameters among ``elements``, of a potential without charges."""
        indices, element_count = [*map(self.elements.index, elements)], len(self.elements)
        networks, radial, angular, scales, _ = self._split_values()
        neuron_count, input_count = int(self.header["ann"][0]), len(scales)
        weights, biases, outputs, element_biases = np.split(
            networks[:-1].reshape(element_count, -1)[indices], (input_count + np.arange(3)) * neuron_count, axis=1
        )
        weights = (weights.reshape(-1, neuron_count, input_count) * scales).transpose(0, 2, 1)
        radial_count, angular_count = (int(word) + 1 for word in self.header["n_max"])
        invariants = _list_invariants(self.header)
        blocks = np.split(weights, radial_count + angular_count * np.arange(len(invariants)), axis=1)

        def select_coefficients(values: np.ndarray, function_count: int) -> np.ndarray:
            by_pair = values.reshape(function_count, -1, element_count, element_count).transpose(2, 3, 0, 1)
            return by_pair[np.ix_(indices, indices)]

        return NEPParameters(
            dict(zip(["radial", *invariants], blocks, strict=True)),
            biases,
            outputs,
            np.take(self.references, indices) - networks[-1] - element_biases.sum(axis=1),
            select_coefficients(radial, radial_count),
            select_coefficients(angular, angular_count),
            *self._get_cutoffs(indices).T,
        )

    def format_repulsion(self, elements: Sequence[str]) -> str:
        """The text of a NEP for ``elements`` that has this potential's ZBL energy, and a network that gives zero."""
        indices = [*map(self.elements.index, elements)]
        cutoffs = [*map(str, self._get_cutoffs(indices).ravel()), *_NEIGHBOR_LIMITS]
        header = {"zbl": self.header["zbl"], "cutoff": cutoffs, "n_max": ["0", "0"], "basis_size": ["0", "0"]}
        header |= {"l_max": ["1", "0", "0"], "ann": ["1", "0"]}
        values = [0.0] * sum(_count_values(header, len(indices), 4, False)[:-1])
        if _has_flexible_zbl(header):
            by_pair = np.empty((len(self.elements), len(self.elements), _ZBL_VALUES_PER_PAIR))
            first, second = np.triu_indices(len(self.elements))
            by_pair[first, second] = by_pair[second, first] = self._split_values()[-1].reshape(len(first), -1)
            values += by_pair[np.ix_(indices, indices)][np.triu_indices(len(indices))].ravel().tolist()
        return _format_text("nep4_zbl", elements, header, [*map(repr, values)])


def is_nep(content: bytes) -> bool:
    """Whether a file starts as a NEP does."""
    return _FIRST_LINE.match(content) is not None


def parse_nep(content: bytes, source: object) -> NEPFile:
    """The potential in ``content``, in either layout."""
    try:
        return _parse_text(content.decode("utf-8-sig"), source)
    except InputError:
        raise
    except (ValueError, LookupError) as error:
        cause = f"it has no line {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{source} is a damaged NEP file: {cause}. Get a fresh copy.") from error


def _parse_text(text: str, source: object) -> NEPFile:
    (tag, count, *elements), *rows = filter(None, (line.partition("#")[0].split() for line in text.splitlines()))
    if int(count) != len(set(elements) & set(chemical_symbols[1:])) or int(count) != len(elements):
        raise ValueError(f"its first line does not name {count} elements")
    fields: Header = {}
    words = block = []
    for row in rows:
        if row[0] == "@":
            block = fields[row[1].lower()] = []
        elif row[0][0].isalpha() and row[0].lower() not in ("nan", "inf"):
            fields[row[0].lower()] = row[1:]
        else:
            block += row
    if is_format_1 := tag == "nep":
        model_name = fields["model"][0]
        tag = f"model {model_name}, format_version {fields['format_version'][0]}"
        if model_name in _TAG_SUFFIXES and fields["format_version"] == ["1"]:
            tag = f"nep4{'_zbl' if 'zbl' in fields else ''}{_TAG_SUFFIXES[model_name]}"
        words = [*fields["parameters"], *fields["q_scaler"], *fields.get("zbl_parameters", ())]
    if (model := _MODEL_TAG.fullmatch(tag)) is None:
        raise _create_unsupported_error(source, tag)
    header, version, charged = _normalize_header(fields, source), int(model["version"]), bool(model["charge"])
    sizes = _count_values(header, len(elements), version, charged)
    if len(words) != sum(sizes):
        raise ValueError(f"it has {len(words)} values where its header needs {sum(sizes)}")
    if not text[-1].isspace() and len(words[-1].lstrip("-")) < min(len(word.lstrip("-")) for word in words[:-1]):
        raise ValueError("its last value is truncated")
    references = np.array(fields["energy_reference"] if is_format_1 else [0] * len(elements), dtype=float)
    if len(references) != len(elements) or not np.isfinite(np.append(np.array(words, dtype=float), references)).all():
        raise ValueError("a value is missing or not finite")
    parts = np.split(np.array(words, dtype=object), np.cumsum(sizes)[:-1])
    if is_format_1:  # The pair of elements is its slowest index, and the fastest in the legacy layout.
        parts[1:3] = [part.reshape(len(elements) ** 2, -1).T.ravel() for part in parts[1:3]]
    if version == 3:  # All elements share one network, which version 4 repeats for each.
        tag, parts[0] = "nep4" + tag[4:], np.append(np.tile(parts[0][:-1], len(elements)), parts[0][-1])
    text = _format_text(tag, elements, header, np.concatenate(parts).tolist())
    return NEPFile(tuple(elements), text, header, tuple(references.tolist()), max(version, 4), charged)


def _create_unsupported_error(source: object, feature: str) -> InputError:
    return InputError(
        f"{source} is a NEP that sroase cannot run: it has {feature}. Give an energy model of version 3 to 5 with one "
        "hidden layer, or its own calculator as module:Class."
    )


def _normalize_header(fields: Header, source: object) -> Header:
    """The header as nep-adapters reads it. A field that would change the energy and cannot be honored is refused."""
    header = {name: [*fields[name]] for name in map(str.lower, _HEADER_FIELDS) if name in fields}
    for name in fields.keys() - header.keys() - set(_FORMAT_1_FIELDS):
        if (name, fields[name]) != ("smooth_cutoff", ["1"]):  # Order 1 is the cosine cutoff.
            raise _create_unsupported_error(source, f"the field '{' '.join([name, *fields[name][:3]])}'")
    if int(header["ann"][1]):
        raise _create_unsupported_error(source, f"two hidden layers (ANN {' '.join(header['ann'])})")
    cutoffs = header["cutoff"]
    if len(cutoffs) == 7:  # GPUMD 3.9 appends the factors of the radial, angular and ZBL cutoffs, or -1 for none.
        header["cutoff"], (*descriptor_factors, zbl_factor) = cutoffs[:4], cutoffs[4:]
        if max(map(float, descriptor_factors)) > 0:
            raise _create_unsupported_error(source, f"cutoffs from covalent radii (cutoff {' '.join(cutoffs)})")
        if float(zbl_factor) > 0 and len(header.get("zbl", ())) == 2 and not _has_flexible_zbl(header):
            header["zbl"].append(zbl_factor)
    elif len(cutoffs) == 2:
        cutoffs += _NEIGHBOR_LIMITS
    header["l_max"] += ["0"] * (3 - len(header["l_max"]))
    return header


def _format_text(tag: str, elements: Sequence[str], header: Header, words: Sequence[str]) -> str:
    lines = [" ".join([name, *header[name.lower()]]) for name in _HEADER_FIELDS if name.lower() in header]
    return "\n".join([" ".join([tag, str(len(elements)), *elements]), *lines, *words, ""])


def _has_flexible_zbl(header: Header) -> bool:
    return "zbl" in header and not any(map(float, header["zbl"][:2]))


def _list_invariants(header: Header) -> list[str]:
    max_degree, *flags = map(int, header["l_max"])
    many_body = [_MANY_BODY_TERMS[index] for index, flag in enumerate(flags) if flag]
    return [f"q{degree}{degree}" for degree in range(1, max_degree + 1)] + many_body


def _count_values(header: Header, element_count: int, version: int, charged: bool) -> list[int]:
    """The sizes of the networks, the radial and the angular coefficients, the scales and the flexible ZBL."""
    radial_count, angular_count = (int(word) + 1 for word in header["n_max"])
    radial_basis, angular_basis = (int(word) + 1 for word in header["basis_size"])
    input_count, output_count = radial_count + angular_count * len(_list_invariants(header)), 2 if charged else 1
    network_size = (input_count + 1 + output_count) * int(header["ann"][0])
    networks = {3: network_size, 4: network_size * element_count, 5: (network_size + 1) * element_count}[version]
    coefficients = [element_count**2 * size for size in (radial_count * radial_basis, angular_count * angular_basis)]
    repulsion = _ZBL_VALUES_PER_PAIR * element_count * (element_count + 1) // 2 if _has_flexible_zbl(header) else 0
    return [networks + output_count, *coefficients, input_count, repulsion]
