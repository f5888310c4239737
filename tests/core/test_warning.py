from dataclasses import dataclass

import pytest

import sroase as sro
from sroase.core.warning import attach_warnings, capture_warnings, warn


def test_warning_points_to_caller():
    with pytest.warns(sro.SROWarning) as caught:
        sro.build_lattice("fcc", 2, "Cu", a=0.36)
    assert caught[0].filename == __file__


def test_silent_capture_hides_warnings_from_outer_blocks(recwarn):
    with capture_warnings() as outer:
        with capture_warnings(silent=True) as inner:
            warn("one", "one")
        warn("two")
    assert (inner, outer, [str(warning.message) for warning in recwarn]) == (["one"], ["two"], ["two"])


def test_result_stores_warnings_of_call():
    @dataclass(frozen=True)
    class Result:
        value: int

    @attach_warnings
    def calculate():
        warn("limit")
        return Result(1)

    with pytest.warns(sro.SROWarning, match="limit"):
        assert calculate().warnings == ("limit",)


def test_immediate_warning_bypasses_silent_capture():
    with pytest.warns(sro.SROWarning) as raised, capture_warnings(silent=True) as captured_warnings:
        warn("later")
        warn("now", immediate=True)
    assert [str(warning.message) for warning in raised] == ["now"] and captured_warnings == ["later", "now"]
