import io

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sroase.io.rows import write_rows

EDGE_CASES = [0.0, -0.0, 0.9999999999999, -9.9999999999996, -1e-14, 99999.5, -1234567.25, 1e14]


def format_rows(formats, columns):
    write_rows(text := io.StringIO(), formats, [np.array(column) for column in columns])
    return text.getvalue()


@pytest.mark.parametrize("column_format", ["%.12f", "%17.12f", "%30.3f", "%20.16f", "%.10e"])
@pytest.mark.parametrize("special_values", [[], [np.nan], [-np.inf, 1e300]])
def test_floats_match_percent_formatting(column_format, special_values):
    values = [*EDGE_CASES, *special_values, *np.random.default_rng(1).normal(0, 300, 500)]
    assert format_rows([column_format], [values]) == "".join(column_format % value + "\n" for value in values)


@given(
    st.lists(st.tuples(st.integers(-(2**63), 2**63 - 1), st.sampled_from(["V", "Ni", "é"]), st.booleans()), min_size=1)
)
def test_integers_and_strings_match_percent_formatting(rows):
    formats = ["%d", "%-2s", "%.1s"]
    assert format_rows(formats, zip(*rows, strict=True)) == "".join(" ".join(formats) % row + "\n" for row in rows)


def test_long_columns_keep_their_order():
    assert format_rows(["%d"], [range(-5, 450_000)]).split() == [*map(str, range(-5, 450_000))]
