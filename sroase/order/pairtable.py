"""Parse typed, pasted or exported tables with one value per species pair and shell or lattice vector."""

import csv
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from sroase.core.errors import InputError
from sroase.core.files import PathLike
from sroase.core.text import normalize_characters
from sroase.core.types import PairLike
from sroase.order.labels import parse_label
from sroase.structure.composition import parse_species
from sroase.structure.sublattice_species import parse_sublattice_species

Pair = tuple[str, str]

_DELIMITERS = "\t;,| "
# The accepted names of each column apart from the value, in the form that `_normalize_name` returns.
_COLUMN_NAMES = {
    "pair": "pair pairs elementpair speciespair",
    "shell": "shell shells shellnumber shellno shellindex neighborshell neighbourshell",
    "lmn": "lmn uvw vector latticevector <lmn> <uvw>",
    "error": "error err stderr sigma σ uncertainty esd + ± alphaerror alphaerr",
    "unit": "unit units",
}
_UNCONSTRAINED_VALUES = {"", "free", "none"}
_NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?")
_SHELL = re.compile(r"([0-9]{1,4})(?:[.,]0*|st|nd|rd|th)? ?(?:nn)?")
_WITH_ERROR = re.compile(r"(.*?[.,]([0-9]+)) ?\(([0-9]+)\)|(.+?) ?(?:±|\+/?-) ?(.+)")  # 0.101(3) or 0.101 +/- 0.003
_COMMENT = re.compile(r"^#(?:\s|$)|\s#")  # Excludes #N/A and #DIV/0!, which must not be read as empty values.
_SKIPPED_LINE = re.compile(r'\s*|[ \t"]*(#|```).*|[\s|:+]*[-=_]{3}[-=_\s|:+]*')  # Blank, a comment or a Markdown rule.


def parse_pair(label: PairLike) -> Pair:
    """Return the two sorted symbols of ``"Co-Cr"``, ``"co cr"``, ``"CoCr"`` or ``("Co", "Cr")``."""
    names: Sequence[Any] = label if isinstance(label, tuple | list) else ()
    if isinstance(label, str):
        text = normalize_characters(label).replace("\xad", "-").strip(" \t\n'\"()[]")
        names = re.split(r"[-\s_/:,]+", text)
        if len(names) == 1:
            names = _split_joined(text)
    if len(names) != 2 or "" in names:
        raise InputError(f"Cannot read the pair {label!r}. Write two elements with a dash, such as 'Co-Cr'.")
    first, second = sorted(map(parse_sublattice_species, names))
    return first, second


def _is_species(name: str) -> bool:
    try:
        parse_species(name)
    except InputError:
        return False
    return True


def _split_joined(text: str) -> Sequence[str]:
    """Split ``text`` into two symbols if that is unambiguous. Case separates SiN from SIn, and CO may be cobalt."""
    if _is_species(text):
        return ()
    splits = [(text[:split_index], text[split_index:]) for split_index in range(1, min(len(text), 8))]
    splits = [names for names in splits if all(map(_is_species, names))]
    if len(splits) > 1:
        splits = [names for names in splits if all(map(str.istitle, names))]
    return splits[0] if len(splits) == 1 else ()


def parse_number(text: str) -> float:
    """Parse a finite number. Any Unicode dash is accepted as a minus sign."""
    cleaned = normalize_characters(text).replace("\xad", "-").strip().lower()
    cleaned = re.sub(r"^([-+]) +", r"\1", cleaned)
    cleaned = re.sub(r"(?<=[0-9.])(?:d| ?[x×*] ?10\^)(?=[-+]?[0-9]+$)", "e", cleaned)
    if not _NUMBER.fullmatch(cleaned) or not math.isfinite(float(cleaned)):
        raise InputError(f"{text.strip()[:40]!r} is not a finite number. Write one such as -0.38.")
    return float(cleaned)


class PairTable(NamedTuple):
    """``values[pair][key]`` and their ``errors``, where a key is a shell from 1 or the label of a lattice vector."""

    values: dict[Pair, dict[Any, float]]
    errors: dict[Pair, dict[Any, float]]
    by_vector: bool


class _Header(NamedTuple):
    """``columns`` has the indices for each key of `_COLUMN_NAMES`, for "value", and for "key": the shell or vector."""

    line_number: int
    delimiter: str
    names: list[str]
    columns: dict[str, list[int]]
    by_vector: bool

    def get_cell(self, cells: Sequence[str], role: str) -> str:
        """Return the text of a row in the columns of ``role``."""
        return " ".join(cells[index] for index in self.columns[role] if index < len(cells))

    def parse_key(self, cells: Sequence[str]) -> int | str:
        """Return the shell number or the vector label of a row."""
        text = self.get_cell(cells, "key")
        if self.by_vector:
            return parse_label(text)
        match = _SHELL.fullmatch(text.lower().removeprefix("+"))
        if not match or int(match[1]) < 1:
            raise InputError(f"the shell is {text[:40]!r}. Use an integer, with the nearest neighbors as 1.")
        return int(match[1])

    def is_data_row(self, line: str) -> bool:
        """Return whether ``line`` has a valid pair and key."""
        with suppress(InputError):
            cells = _split_line(line.replace('"', ""), self.delimiter)
            return bool(
                self.parse_key(cells) and (not self.columns["pair"] or parse_pair(self.get_cell(cells, "pair")))
            )
        return False


def parse_pair_table(text: str, source: PathLike, columns: Mapping[str, float]) -> dict[Pair, dict[int, float]]:
    """Parse a table with the columns pair, shell (from 1) and one of ``columns`` into ``{pair: {shell: value}}``.

    ``columns`` maps each accepted name of the value column to its unit conversion factor. An empty value is
    unconstrained and is omitted. ``source`` names the table in error messages.
    """
    return parse_table(text, source, columns, vectors=False).values


def parse_table(
    text: str, source: PathLike, columns: Mapping[str, float], *, vectors: bool = True, default_pair: Pair | None = None
) -> PairTable:
    """Like `parse_pair_table`, but a column lmn may replace the shell, and ``default_pair`` then the pair column."""
    lines = re.split("\r\n?|\n", normalize_characters(text))
    scales = {_normalize_name(name): scale for name, scale in columns.items()}
    header = _find_header(lines, source, list(columns), vectors)
    if not (header.columns["pair"] or default_pair):
        raise InputError(f"{source} has no column named pair, which is optional only for a binary alloy. Add one.")
    _check_preamble(lines, header, source, scales)
    rows = dict(_read_rows(lines, header, source))
    _check_decimal_marks(rows, header, source)
    table = PairTable({}, {}, header.by_vector)
    first_lines: dict[tuple[Pair, int | str], int] = {}
    for line_number, cells in rows.items():
        try:
            _check_row(cells, header)
            pair, key = parse_pair(header.get_cell(cells, "pair") or default_pair or ""), header.parse_key(cells)
            if header.get_cell(cells, "value").lower() in _UNCONSTRAINED_VALUES:
                continue
            value, uncertainty = _parse_measurement(cells, header)
            value *= _get_scale(cells, header, scales)
            previous_value = table.values.setdefault(pair, {}).setdefault(key, value)
            first_line = first_lines.setdefault((pair, key), line_number)
            if not math.isclose(previous_value, value, rel_tol=1e-12):
                raise InputError(
                    f"{'-'.join(pair)} {'at' if header.by_vector else 'in shell'} {key} is {value:.12g} here and "
                    f"{previous_value:.12g} on line {first_line}. Keep one of them; the order within a pair does not "
                    "matter."
                )
            if uncertainty:
                table.errors.setdefault(pair, {})[key] = uncertainty
        except InputError as error:
            raise InputError(f"{source}, line {line_number}: {error}") from None
    if not table.values:
        raise InputError(
            f"{source} has no values under its header on line {header.line_number}. Add a row: Co-Cr,1,-0.1"
        )
    return table._replace(values={pair: dict(sorted(row.items())) for pair, row in sorted(table.values.items())})


def _normalize_name(name: str) -> str:
    return re.sub(r"[\s_()\[\]{}/.'\"*-]", "", name).casefold()


def _create_reader(lines: Sequence[str], delimiter: str) -> Any:
    """Create a strict CSV reader that allows padding after quoted cells."""
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    else:
        lines = [re.sub(f'" +(?={re.escape(delimiter)}|$)', '"', line) for line in lines]
    return csv.reader([line + "\n" for line in lines], delimiter=delimiter, skipinitialspace=True, strict=True)


def _strip_cells(cells: Sequence[str]) -> list[str]:
    """Remove padding, a spreadsheet's leading apostrophe and a trailing comment from ``cells``."""
    stripped = []
    for cell in cells:
        content, *comment = _COMMENT.split(cell.strip(), maxsplit=1)
        stripped += [content.strip().strip("'")] if content or not comment else []
        if comment:
            break
    return stripped


def _split_line(line: str, delimiter: str) -> list[str]:
    """Split one line into cells. The result is empty if its quotes are malformed."""
    with suppress(csv.Error):
        return _strip_cells(next(_create_reader([line], delimiter), []))
    return []


def _parse_header(line: str, line_number: int, delimiter: str, value_names: Sequence[str], vectors: bool) -> _Header:
    line = re.sub(r"^\s*#+ *", "", line)  # numpy.savetxt writes the header as a comment.
    if delimiter == " ":
        line = re.sub(r"(?<=\S)\s+(?=[(\[])", "", line)  # A unit belongs to the preceding name.
    names = [_normalize_name(cell) for cell in _split_line(line, delimiter)]
    accepted = _COLUMN_NAMES | {"value": " ".join(map(_normalize_name, value_names))}
    columns = {role: [i for i, name in enumerate(names) if name in text.split()] for role, text in accepted.items()}
    components = next(([*map(names.index, axes)] for axes in ("lmn", "uvw") if set(axes) <= set(names)), [])
    vector = (columns["lmn"] if len(columns["lmn"]) == 1 else components) if vectors else []
    return _Header(line_number, delimiter, names, columns | {"key": vector or columns["shell"]}, bool(vector))


def _find_invalid_columns(header: _Header) -> list[str]:
    """List the required columns that are missing or repeated. A table by vector needs neither shell nor pair."""
    required = ["pair"] * (bool(header.columns["pair"]) or not header.by_vector) + ["shell"] * (not header.by_vector)
    return [role for role in [*required, "value"] if len(header.columns[role]) != 1]


def _find_header(lines: Sequence[str], source: PathLike, value_names: Sequence[str], vectors: bool) -> _Header:
    """Find the header line and its delimiter.

    A title such as "Target alpha by pair and shell" also parses as a space-delimited header, so those rank last.
    """
    candidates = [
        _parse_header(line, line_number, delimiter, value_names, vectors)
        for line_number, line in enumerate(lines, 1)
        if re.search("(?i)pair|shell|alpha|α", line)
        for delimiter in _DELIMITERS
    ]

    def get_rank(header: _Header) -> tuple[int, int, bool]:
        is_comment = lines[header.line_number - 1].lstrip().startswith("#")
        return len(_find_invalid_columns(header)), len(header.names) * (header.delimiter == " "), is_comment

    header, example = min(candidates, key=get_rank, default=None), f"pair,shell,{value_names[0]}"
    if header is None or len(invalid := _find_invalid_columns(header)) == 3:
        raise InputError(f"{source} has no header. Start the table with the line: {example}")
    if invalid:
        raise InputError(
            f"{source}, line {header.line_number}: the header {lines[header.line_number - 1].strip()[:80]!r} has "
            f"{'more than one' if header.columns[invalid[0]] else 'no'} column named "
            f"{invalid[0].replace('value', ' or '.join(value_names))}. Write: {example}"
        )
    return header


def _check_preamble(lines: Sequence[str], header: _Header, source: PathLike, scales: Mapping[str, float]) -> None:
    """Reject lines above the header that contain a data row or a unit, which would be silently ignored."""
    name = header.get_cell(header.names, "value")
    for line_number, line in enumerate(lines[: header.line_number - 1], 1):
        if not _SKIPPED_LINE.fullmatch(line) and header.is_data_row(line):
            raise InputError(f"{source}, line {line_number}: this row is above the header. Move the header to the top.")
        for word in re.findall(r"\w+", line):
            if scales.get(name + _normalize_name(word), scales[name]) != scales[name] and not header.columns["unit"]:
                raise InputError(
                    f"{source}, line {line_number}: the title mentions {word}, but the header on line "
                    f"{header.line_number} gives no unit. Add the unit to the name of the value column."
                )


def _read_rows(lines: Sequence[str], header: _Header, source: PathLike) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and the cells of each row below the header."""
    body = ["" if _SKIPPED_LINE.fullmatch(line) else line for line in lines[header.line_number :]]
    reader, start = _create_reader(body, header.delimiter), 0
    try:
        for cells in map(_strip_cells, reader):
            if any(map(header.is_data_row, body[start + 1 : reader.line_num])):
                raise csv.Error("it includes the next row")
            if any(cells) and list(map(_normalize_name, cells)) != header.names:
                yield header.line_number + start + 1, cells
            start = reader.line_num
    except csv.Error as error:
        raise InputError(
            f"{source}, line {header.line_number + start + 1}: a quoted cell is malformed ({error}). Check its quotes."
        ) from None


def _check_row(cells: Sequence[str], header: _Header) -> None:
    """Reject a row with missing or surplus cells."""
    columns = header.columns
    named_count = max(index for index, name in enumerate(header.names) if name) + 1
    min_count = named_count if header.delimiter == " " else max(columns["pair"] + columns["key"] + columns["value"]) + 1
    if len(cells) < min_count:
        raise InputError(
            f"the row {header.delimiter.join(cells)[:60]!r} has {len(cells)} of {min_count} cells. Separate them with "
            f"{header.delimiter!r} as in the header, and start a line of notes with #."
        )
    if any(cell and not cell.startswith("#") for cell in cells[named_count:]):
        remedy = "Write a decimal comma as a point, and name" if header.delimiter == "," else "Name"
        raise InputError(f"the row has {len(cells)} cells and the header has {named_count}. {remedy} every column.")
    if columns["pair"] and not header.get_cell(cells, "pair"):
        raise InputError("the row has no pair. Name it in every row, and put any unit in the header.")


def _check_decimal_marks(rows: Mapping[int, Sequence[str]], header: _Header, source: PathLike) -> None:
    """Reject a value that is ambiguous because its comma or point may or may not be a decimal mark."""
    next_index = header.columns["value"][0] + 1
    adjacent_cells = {number: [*cells[next_index - 1 :], "", ""][:2] for number, cells in rows.items()}
    has_both_marks = all(any(mark in value for value, _ in adjacent_cells.values()) for mark in ".,")
    has_integer_column = any("." in value and suffix.isdigit() for value, suffix in adjacent_cells.values())
    for line_number, (value, suffix) in adjacent_cells.items():
        if has_both_marks and re.fullmatch(r"[-+]?[1-9][0-9]{0,2}[.,][0-9]{3}", value):
            raise InputError(
                f"{source}, line {line_number}: {value} is ambiguous in a table with both points and commas. Use "
                "decimal points only."
            )
        is_separate = has_integer_column or next_index in header.columns["key"]
        is_separate |= suffix == "0" and next_index in header.columns["error"]
        is_ambiguous = value == "-0" or len(rows[line_number]) > len(header.names) or not is_separate
        if (
            header.delimiter == ","
            and is_ambiguous
            and re.fullmatch(r"[-+]?[0-9]+ [0-9]+([eE].*)?", f"{value} {suffix}")
        ):
            raise InputError(
                f"{source}, line {line_number}: {value},{suffix} may be one number with a decimal comma. Write "
                f"{value}.{suffix} if it is, and {value}.0,{suffix} if it is not."
            )


def _parse_measurement(cells: Sequence[str], header: _Header) -> tuple[float, float]:
    """Return the value of a row and its uncertainty, or zero. Only tables by vector have uncertainties."""
    text = header.get_cell(cells, "value")
    if not header.by_vector:
        return _parse_value(text), 0.0
    if match := _WITH_ERROR.fullmatch(text):
        error = int(match[3]) / 10 ** len(match[2]) if match[1] else abs(_parse_value(match[5]))
        return _parse_value(match[1] or match[4]), error
    errors = [cells[index].lstrip("±+/- ") for index in header.columns["error"] if index < len(cells)]
    return _parse_value(text), _parse_value(errors[0]) if any(errors) else 0.0


def _parse_value(text: str) -> float:
    grouped = re.fullmatch(r"[-+]?[1-9][0-9]{0,2}([ ,.'])[0-9]{3}(?!\1)[.,][0-9]+", text)  # 1,234.5 or 1.234,5
    try:
        return parse_number((text.replace(grouped[1], "") if grouped else text).replace(",", "."))
    except InputError:
        raise InputError(f"{text[:40]!r} is not a finite number. Write one such as -0.38, or leave it empty.") from None


def _get_scale(cells: Sequence[str], header: _Header, scales: Mapping[str, float]) -> float:
    """Return the unit conversion factor of a row, from the name of the value column or from the unit column."""
    name, unit = header.get_cell(header.names, "value"), header.get_cell(cells, "unit")
    if not _normalize_name(unit) or len(set(scales.values())) == 1:
        return scales[name]
    stem = min((key for key in scales if name.startswith(key)), key=len)
    if (name_with_unit := stem + _normalize_name(unit)) not in scales or name not in (stem, name_with_unit):
        raise InputError(f"the unit {unit!r} is unknown or contradicts the header. State the unit in the header only.")
    return scales[name_with_unit]
