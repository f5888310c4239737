import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sroase.core.errors import InputError
from sroase.order.pairtable import parse_number, parse_pair, parse_pair_table

ALPHA = {"alpha": 1, "α": 1}
ENERGY = {"V": 1, "V_eV": 1, "V_meV": 1e-3}
HEADER = "pair,shell,alpha\n"
CLEAN_TABLE = HEADER + "Co-Cr,1,-0.38\nCo-Cr,2,0.2\nCr-Ni,1,0\n"
EXPECTED_VALUES = {("Co", "Cr"): {1: -0.38, 2: 0.2}, ("Cr", "Ni"): {1: 0.0}}

EQUIVALENT_TABLES = {
    "clean": CLEAN_TABLE,
    "semicolons": CLEAN_TABLE.replace(",", ";").replace(".", ","),
    "tabs": CLEAN_TABLE.replace(",", "\t").replace(".", ","),
    "spaces": CLEAN_TABLE.replace(",", "   "),
    "declared separator": "sep=;\n" + CLEAN_TABLE.replace(",", ";"),
    "titles": "Target alpha by pair and shell\nCoCrNi; 500 K,,\n\n" + CLEAN_TABLE,
    "title above spaces": "Target alpha by pair and shell\n" + CLEAN_TABLE.replace(",", " "),
    "empty rows": CLEAN_TABLE.replace("\n", "\n,,\n \n"),
    "upper case": CLEAN_TABLE.upper(),
    "lower case": CLEAN_TABLE.lower(),
    "typeset": CLEAN_TABLE.replace("o-", "o\xa0– ").replace("-0", "−0").replace("alpha", "α"),
    "quoted": '"Pair" , "Shell" , "Alpha"\n"Co-Cr",1,"-0,38"\n"Co-Cr",2.0,2E-1\n"Cr-Ni",1,0',
    "other columns": ',alpha,note,shell,pair\n0,-0.38,"a, b\nc",1,Cr-Co\n1,0.2,,2,CoCr\n2,0,x,1,Ni Cr\n',
    "counts beside": "pair,shell,alpha,z\nCo-Cr,1,-0.38,12\nCo-Cr,2,0.2,6\nCr-Ni,1,0,12\n",
    "value before shell": "pair,alpha,shell\nCo-Cr,-0.38,1\nCo-Cr,0.2,2\nCr-Ni,0,1\n",
    "comments": "# pair,shell,alpha: see notes\n" + CLEAN_TABLE.replace("0.2", "0.2 # fit, roughly") + "#Co-Ni,1,0.5\n",
    "commented header": "# " + CLEAN_TABLE,
    "free values": CLEAN_TABLE + "Co-Ni,1,\nCr-Ni,2,free\n",
    "repeats that agree": CLEAN_TABLE + HEADER + "Cr-Co,1,-.380\n",
    "markdown": "```\n|pair|shell|alpha|\n|---|---|---|\n|Co-Cr|1|-0.38|\n|Co-Cr|2|0.2|\n|Cr-Ni|1|0|\n```\n",
}


@pytest.mark.parametrize("text", EQUIVALENT_TABLES.values(), ids=EQUIVALENT_TABLES)
def test_table_variants_match_clean_table(text):
    assert parse_pair_table(text, "t.csv", ALPHA) == EXPECTED_VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN_TABLE + "Cr-Co,1,-0.3\n", "line 5: Co-Cr in shell 1 is -0.3 here and -0.38 on line 2"),
        (HEADER + "Co-Cr,1,-0,38\n", "line 2.*decimal comma"),
        ("pair,shell,alpha,\nCo-Cr,1,0,38\n", "line 2.*decimal comma"),
        ("pair,shell,alpha,note\nCo-Cr,1,0,38\n", "line 2.*decimal comma"),
        ("pair,alpha,shell,note\nCo-Cr,-0,2,1\n", "line 2.*decimal comma"),
        ("pair,shell,alpha,note\nCo-Cr,1,0.1,x\nCo-Cr,2,0,38\n", "line 3.*decimal comma"),
        (HEADER + "Co-Cr,0,0.1\n", "line 2.*nearest neighbors as 1"),
        (HEADER + "Co-Cr,1.5,0.1\n", "line 2.*integer"),
        (HEADER + "\nCo-Qq,1,0.1\n", "line 3: Unknown element 'Qq'"),
        (HEADER + ",1,0.1\n", "line 2.*no pair"),
        (HEADER + "Co-Cr,1\n", "line 2.*2 of 3 cells"),
        (HEADER + "Co-Cr;1;0.1\n", "line 2.*Separate"),
        (HEADER + "Co-Cr,1,#N/A\n", "line 2.*not a finite number"),
        (HEADER + "Co-Cr,1,38%\n", "line 2.*not a finite number"),
        (HEADER + 'Co-Cr,1,"0.1\nCo-Cr,2,0.1\n', "line 2.*quote"),
        ('pair,shell,alpha,note\nCo-Cr,1,0.1,"\nCo-Cr,2,0.1,"\n', "line 2.*quote"),
        ("Co-Ni,1,0.1\n" + CLEAN_TABLE, "line 1.*above the header"),
        ("pair,shell,V\nCo-Cr,1,0.1\n", "line 1.*no column named alpha"),
        ("pair,shell,alpha,α\nCo-Cr,1,0.1,0.2\n", "line 1.*more than one column"),
        ("Co-Cr,1,0.1\n", "no header"),
        (HEADER, "no values"),
    ],
)
def test_message_names_line_and_cause(text, message):
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        parse_pair_table(text, "t.csv", ALPHA)


@pytest.mark.parametrize(
    "text",
    [
        "pair,shell,V\nCo-Cr,1,-1.2345",
        "pair,shell,V [eV]\nCo-Cr,1,-1.2345",
        "pair;shell;V (meV)\nCo-Cr;1;-1.234,5",
        "pair shell V (meV)\nCo-Cr 1 -1234.5",
        "pair,shell,V,unit\nCo-Cr,1,-1234.5,meV",
    ],
)
def test_units_are_converted_to_ev(text):
    assert parse_pair_table(text, "v", ENERGY)["Co", "Cr"][1] == pytest.approx(-1.2345)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Interactions in meV\npair,shell,V\nCo-Cr,1,-28.6", "line 1.*meV"),
        ("pair,shell,V (Ry)\nCo-Cr,1,-28.6", "no column named V"),
        ("pair shell V meV\nCo-Cr 1 -28.6", "3 of 4 cells"),
        ("pair,shell,V_eV,unit\nCo-Cr,1,-28.6,meV", "line 2.*contradicts"),
        ("pair\tshell\tV_meV\nCo-Cr\t1\t1,234\nCo-Cr\t2\t5.7", "line 2.*ambiguous"),
    ],
)
def test_ambiguous_unit_is_rejected(text, message):
    with pytest.raises(InputError, match=message):
        parse_pair_table(text, "v", ENERGY)


@pytest.mark.parametrize("label", ["Co-Cr", "cr–co", " Co  Cr ", "CoCr", "COCR", "Cr/Co", "(Co, Cr)", ("cr", "Co")])
def test_parse_pair_accepts_common_spellings(label):
    assert parse_pair(label) == ("Co", "Cr")


def test_parse_pair_disambiguates_by_case_and_accepts_vacancies():
    assert [parse_pair(label) for label in ("SiN", "SIn", "VAl", "Va-Ni")] == [
        ("N", "Si"),
        ("In", "S"),
        ("Al", "V"),
        ("Ni", "X"),
    ]


@pytest.mark.parametrize("label", ["Co", "CO", "sin", "Co-Cr-Ni", "Co-", "", None, 3, ("Co",)])
def test_parse_pair_rejects_invalid_labels(label):
    with pytest.raises(InputError, match="Cannot read the pair"):
        parse_pair(label)


@pytest.mark.parametrize("text", ["-0.38", "−0.38", "– 0.38", "—.38", "-3.8e−1", "-3.8D-1", "−3.8 × 10^-1", "－0.38"])
def test_parse_number_accepts_typeset_forms(text):
    assert parse_number(text) == -0.38


@pytest.mark.parametrize("text", ["", "-", "nan", "inf", "1e999", "1_0", "0,2", "0.2²", "0.1 0.2"])
def test_parse_number_rejects_invalid_text(text):
    with pytest.raises(InputError, match="not a finite number"):
        parse_number(text)


@settings(max_examples=300)
@given(st.integers(0, len(CLEAN_TABLE)), st.integers(0, 5), st.text(',;\t\n\r"#-.0e |\0') | st.text())
def test_random_edits_parse_or_raise_input_error(start, length, insert):
    try:
        table = parse_pair_table(CLEAN_TABLE[:start] + insert + CLEAN_TABLE[start + length :], "t.csv", ALPHA)
    except InputError as error:
        assert str(error).startswith("t.csv")
    else:
        assert all(shell >= 1 and math.isfinite(value) for row in table.values() for shell, value in row.items())
