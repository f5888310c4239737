import numpy as np
import pytest

import sroase as sro
from sroase.core import observer


def test_merged_rows_preserve_mean_and_error(monkeypatch):
    monkeypatch.setattr(observer, "_MAX_VALUES", 64 * 200)
    samples, series = np.random.default_rng(0).normal(size=(1003, 200)), observer.BlockedSeries()
    for sample in samples:
        series.add(sample)
    mean = series.average(160)
    assert len(series.rows) <= 64 and mean.samples == 843
    assert mean.value == pytest.approx(samples[160:].mean(axis=0), abs=1e-12)
    assert mean.stderr.mean() == pytest.approx(843**-0.5, rel=0.2)


def test_observer_is_cleared_on_temperature_change(alloy):
    class FirstShell(sro.Observer):
        def measure(self, atoms):
            return sro.warren_cowley(atoms, 1).alpha

    run, first_shell = (
        sro.MonteCarlo(alloy("fcc", 3, "CuNi"), 600, calc=sro.NIMMCalculator({"Cu-Ni": 0.01})),
        FirstShell(),
    )
    with pytest.raises(sro.InputError, match="Nothing has been observed"):
        first_shell.average()
    run.attach(first_shell)
    run.run(3)
    run.temperature_K = 900
    run.run(5)
    assert np.array_equal(first_shell.series.values(), run.get_alpha_series())


def test_boolean_sums_do_not_overflow(monkeypatch):
    monkeypatch.setattr(observer, "_MAX_VALUES", 1)
    series = observer.BlockedSeries()
    for step in range(9000):
        series.add([True, step % 3 == 0])
    assert series.stride > 256 and series.mean() == pytest.approx([1, 1 / 3])
