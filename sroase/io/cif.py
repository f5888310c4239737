"""CIF reader, which uses gemmi for parsing and space groups.

ASE's reader is over 100 times slower on 500 atoms, and applies the wrong origin when the setting is unspecified. Sites
are expanded here, because gemmi would merge split positions.
"""

import re
from collections.abc import Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.cell import Cell
from gemmi import cif

from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.core.text import normalize_characters
from sroase.core.warning import warn
from sroase.io.bond_check import BondSearch
from sroase.io.cif_sites import AtomSiteRow, expand_sites
from sroase.io.cif_symmetry import find_settings, get_tag_values
from sroase.io.elements import Types, infer_element_from_label
from sroase.io.stream import Frame, LineReader
from sroase.structure.formula import check_formula, count_element_amounts, format_amounts
from sroase.structure.occupancy import restore_exact_fractions

_UNLOCATED_ELEMENTS = ("H", "D", "X")  # Often not located by diffraction.
_CELL_TAGS = [
    f"_cell_{name}" for name in ["length_a", "length_b", "length_c", "angle_alpha", "angle_beta", "angle_gamma"]
]
# Refined occupancies often deviate slightly from the nominal formula. These relative deviations of an element's amount
# cause a warning and an error.
_WARNING_MISFIT, _ERROR_MISFIT = 0.03, 0.2
_TRACE_FRACTION = 0.01  # Deviations below this fraction of all atoms are never an error.
_OCCUPANCY_TOLERANCE = 1.001e-3  # Accepts 3 * 0.333.
_MAX_BOND_LENGTH = 8.0  # In angstrom.


def iter_frames(lines: LineReader, types: Types) -> Iterator[Frame]:
    """Yield each data block that contains a structure."""
    rows = [normalize_characters(line) for line in iter(lines.read_raw_line, None)]
    start = next((index for index, row in enumerate(rows) if row.lstrip().lower().startswith("data_")), None)
    if start is None:
        raise InputError(f"{lines.path} has no line that starts with 'data_'. Check that it is a CIF file.")
    lines.check_line_ending()
    # gemmi accepts only ASCII. Blank lines replace the preamble to preserve line numbers; 0x1a is the DOS end of file.
    text = re.sub(r"[^\t\n -~]", "?", "\n" * start + "".join(rows[start:]).replace("\x1a", ""))
    text = re.sub(r"(?m)^(\s*_\w+)\.", r"\1_", text)  # Converts tags such as _cell.length_a to _cell_length_a.
    try:
        document = cif.read_string(text, check_level=0)
    except (ValueError, RuntimeError) as error:
        line_number = re.sub(r"^\w+:", "", str(error)).partition(":")[0]
        cause = str(error).rpartition(": ")[2]
        cause = "a row does not match its loop" if "number of values" in cause else cause
        raise InputError(
            f"{lines.path}, near line {line_number}: {cause}. Correct it, or copy the file again if it is truncated."
        ) from error
    for block in document:
        if get_tag_values(block, "_atom_site_fract_x") or get_tag_values(block, "_atom_site_Cartn_x"):
            yield partial(_build_atoms, lines.path, block)


def _read_numbers(path: PathLike, block: cif.Block, tag: str, default: float = np.nan) -> np.ndarray:
    tokens = get_tag_values(block, tag)
    numbers = np.array([cif.as_number(token) if token else default for token in tokens])
    if np.isnan(numbers).any():
        raise InputError(f"{path}: {tag} is {tokens[np.isnan(numbers).argmax()] or '?'!r}. Give a number.")
    return numbers


def _resolve_symbol(path: PathLike, label: str, formula: Mapping[str, float]) -> str:
    """Return the element of a site. The formula disambiguates an uppercase label such as OS1."""
    if re.match("D(?![A-Za-z])", label):
        return "H"
    prefixes = [label, label[:2], *([label[:1]] if label[1:2].isupper() else [])]
    symbols = [symbol for symbol in map(infer_element_from_label, prefixes) if symbol]
    if not symbols:
        raise InputError(f"{path}: the site {label!r} names no element. Give its _atom_site_type_symbol.")
    return next((symbol for symbol in symbols if symbol in formula), symbols[0])


def _read_site_rows(path: PathLike, block: cif.Block, formula: Mapping[str, float]) -> list[AtomSiteRow]:
    labels, type_symbols = get_tag_values(block, "_atom_site_label"), get_tag_values(block, "_atom_site_type_symbol")
    if not (labels or type_symbols):
        raise InputError(f"{path} lists no sites with an element. It is truncated, or lacks _atom_site_type_symbol.")
    labels, type_symbols = labels or type_symbols, type_symbols or labels
    occupancies = _read_numbers(path, block, "_atom_site_occupancy", 1.0).tolist() or [1.0] * len(labels)
    if min(occupancies) < 0:
        raise InputError(f"{path} has the occupancy {min(occupancies):g}. Give values from 0 to 1.")
    oxidation_states = dict(
        zip(
            get_tag_values(block, "_atom_type_symbol"),
            get_tag_values(block, "_atom_type_oxidation_number"),
            strict=False,
        )
    )
    symbols = {
        name: _resolve_symbol(path, name, formula)
        for name in {type_symbol or label for type_symbol, label in zip(type_symbols, labels, strict=True)}
    }
    rows = []
    for label, type_symbol, occupancy in zip(labels, type_symbols, occupancies, strict=True):
        ion_match = re.fullmatch(r"[A-Za-z]+([0-9]*\.?[0-9]+)?([-+])", type_symbol)
        symbol_charge = ion_match[2] + (ion_match[1] or "1") if ion_match else ""  # "+3" for Fe3+, "-1" for Cl-.
        charge_text = oxidation_states.get(type_symbol) or symbol_charge
        charge = float(charge_text) if re.fullmatch(r"[-+]?[0-9]*\.?[0-9]+\.?", charge_text) else None
        rows.append(AtomSiteRow(label, symbols[type_symbol or label], charge, occupancy))
    return rows


def _restore_occupancies(path: PathLike, rows: list[AtomSiteRow], positions: np.ndarray) -> list[AtomSiteRow]:
    """Replace rounded occupancies at one position by exact fractions, to avoid spurious vacancies."""
    indices_by_position: dict[tuple[float, ...], list[int]] = {}
    for index, row in enumerate(rows):
        if row.occupancy < 1:
            indices_by_position.setdefault(tuple(positions[index]), []).append(index)
    rows, changed_sites = list(rows), set()
    for row_indices in indices_by_position.values():
        occupancies = [rows[index].occupancy for index in row_indices]
        if abs(sum(occupancies) - 1) > _OCCUPANCY_TOLERANCE and (exact := restore_exact_fractions(occupancies)):
            changed_sites.add(", ".join(f"{rows[index].symbol} {rows[index].occupancy:g}" for index in row_indices))
            for index, occupancy in zip(row_indices, exact, strict=True):
                rows[index] = rows[index]._replace(occupancy=occupancy)
    if changed_sites:
        warn(f"{path}: the occupancies {min(changed_sites)} are taken as rounded fractions that fill their site.")
    return rows


def _scale_formula(
    block: cif.Block, formula: Mapping[str, float], site_amounts: Mapping[str, float], is_p1: bool
) -> dict[str, float]:
    """Return the atoms per cell according to ``formula``. Without Z, a file with symmetry specifies only ratios."""
    common_symbols = [symbol for symbol in formula if symbol in site_amounts]
    formula_units = next(
        (float(z) for z in get_tag_values(block, "_cell_formula_units_Z") if re.fullmatch(r"[1-9][0-9]*\.?0*", z)), None
    )
    if formula_units is None and common_symbols:
        atom_count = sum(site_amounts[symbol] for symbol in common_symbols)
        formula_units = atom_count / sum(formula[symbol] for symbol in common_symbols)
        formula_units = max(formula_units, 1.0) if is_p1 else formula_units
    return {symbol: amount * (formula_units or 1) for symbol, amount in formula.items()}


def _compute_formula_misfit(site_amounts: Mapping[str, float], formula_amounts: Mapping[str, float]) -> float:
    """Return the largest relative error in the amount of an element that has sites."""
    min_denominator = _TRACE_FRACTION * sum(site_amounts.values()) / _ERROR_MISFIT
    common_symbols = [symbol for symbol in formula_amounts if symbol in site_amounts]
    return max(
        (
            abs(site_amounts[symbol] - formula_amounts[symbol]) / max(formula_amounts[symbol], min_denominator)
            for symbol in common_symbols
        ),
        default=0.0,
    )


class _Candidate(NamedTuple):
    """The sites in one setting, their misfit to the formula, and the mean squared logarithm of their bond ratios."""

    misfit: float
    strain: float
    setting: str
    atoms: Atoms


def _select_best_candidate(path: PathLike, candidates: list[_Candidate]) -> Atoms:
    """Return the atoms of the candidate with the lowest formula misfit, and then the lowest bond strain."""
    best, *alternatives = sorted(candidates, key=lambda candidate: (candidate.misfit, round(candidate.strain, 6)))
    competitors = [
        candidate
        for candidate in alternatives
        if candidate.misfit == best.misfit and candidate.strain > best.strain + 1e-6
    ]
    if competitors:
        formulas = [format_amounts(count_element_amounts(candidate.atoms)) for candidate in (best, competitors[0])]
        warn(
            f"{path} does not give the setting of its space group. It is read in {best.setting} as {formulas[0]}, "
            f"whose bonds fit its atoms better than those of {formulas[1]} in {competitors[0].setting}. "
            "Specify the setting to remove the ambiguity."
        )
    return best.atoms


def _compute_bond_strain(atoms: Atoms) -> float:
    bond_ratios = BondSearch(atoms, min_occupancy=0.5).find_shortest(_MAX_BOND_LENGTH).ratio
    return float(np.mean(np.log(bond_ratios) ** 2)) if len(bond_ratios) else 0.0


def _build_atoms(path: PathLike, block: cif.Block) -> Atoms:
    formula_text = " ".join(get_tag_values(block, "_chemical_formula_sum"))
    formula: dict[str, float] = {}
    for symbol, amount in re.findall(r"([A-Z][a-z]?)([0-9]*\.?[0-9]+)?(?![a-z])", formula_text):
        if symbol not in _UNLOCATED_ELEMENTS and float(amount or 1) > 0:
            formula[symbol] = formula.get(symbol, 0.0) + float(amount or 1)
    rows = _read_site_rows(path, block, formula)
    is_fractional = bool(get_tag_values(block, "_atom_site_fract_x"))
    tag_prefix = "_atom_site_fract" if is_fractional else "_atom_site_Cartn"
    columns = [_read_numbers(path, block, f"{tag_prefix}_{axis}") for axis in "xyz"]
    if any(len(column) != len(rows) for column in columns):
        raise InputError(f"{path} lacks a coordinate of its sites. Give x, y and z for each.")
    rows = _restore_occupancies(path, rows, np.transpose(columns))
    if missing_tags := [tag for tag in _CELL_TAGS if not get_tag_values(block, tag)]:
        if is_fractional:
            raise InputError(f"{path} has no {missing_tags[0]}. Add it to give the cell.")
        return Atoms([row.symbol for row in rows], np.transpose(columns))
    cell = Cell.fromcellpar([_read_numbers(path, block, tag)[0] for tag in _CELL_TAGS])
    scaled = np.transpose(columns) if is_fractional else cell.scaled_positions(np.transpose(columns))
    candidate_settings = find_settings(path, block, cell)
    is_p1 = len(candidate_settings[0].operations) == 1
    candidates, errors = [], []
    for setting in candidate_settings:
        try:
            atoms = expand_sites(rows, scaled, setting.operations, cell.array)
        except InputError as error:  # In a wrong setting, sites coincide.
            errors.append(error)
            continue
        site_amounts = count_element_amounts(atoms)
        misfit = round(_compute_formula_misfit(site_amounts, _scale_formula(block, formula, site_amounts, is_p1)), 2)
        strain = _compute_bond_strain(atoms) if len(candidate_settings) > 1 else 0.0
        candidates.append(_Candidate(misfit, strain, setting.name, atoms))
    if not candidates:
        raise InputError(f"{path}: {errors[0]}") from errors[0]
    atoms = _select_best_candidate(path, candidates)
    _check_stoichiometry(path, atoms, _scale_formula(block, formula, count_element_amounts(atoms), is_p1), is_p1)
    return atoms


def _check_stoichiometry(path: PathLike, atoms: Atoms, formula_amounts: Mapping[str, float], is_p1: bool) -> None:
    """Compare the sites with the formula of the file. A P1 file must list every atom."""
    site_amounts = count_element_amounts(atoms)
    atom_count = sum(amount for symbol, amount in site_amounts.items() if symbol not in _UNLOCATED_ELEMENTS)
    occupancy_tolerance = _WARNING_MISFIT if "occupancy" in atoms.info else 0.0
    min_atom_count = sum(formula_amounts.values()) * (1 - 2e-4 - occupancy_tolerance) - 0.5
    if is_p1 and atom_count < min_atom_count:
        raise InputError(
            f"{path} lists {atom_count:g} atoms, fewer than its formula {format_amounts(formula_amounts)}. It may be "
            "truncated: copy it again, or correct _chemical_formula_sum."
        )
    if (misfit := _compute_formula_misfit(site_amounts, formula_amounts)) > _ERROR_MISFIT:
        remedy = "Check its space group, origin and occupancies; or correct or remove _chemical_formula_sum."
        check_formula(site_amounts, formula_amounts, f"By its sites, {path}", remedy=remedy)
    if missing_symbols := set(formula_amounts) - set(site_amounts):
        warn(f"{path} has no site for {', '.join(sorted(missing_symbols))} of its formula. Check that it is complete.")
    elif misfit > _WARNING_MISFIT:
        warn(
            f"The sites of {path} hold {format_amounts(site_amounts)}, and its formula says "
            f"{format_amounts(formula_amounts)}. The sites are used."
        )
