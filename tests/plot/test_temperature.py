import numpy as np
import pytest
from ase.units import kB

import sroase as sro
from sroase.plot.temperature import plot_temperature


def test_temperature_plot_shows_scan_and_nimm_curve():
    interactions = sro.PairInteractions({"Cu-Ni": 0.02})
    result = sro.predict(
        "CuNi", temperature_K=900, interactions=interactions, size=4, sweeps=400, temperatures_K=[600], seed=1
    )
    lines = plot_temperature(result.scan, interactions=interactions).axes[0].lines
    points, curve = (
        next(line for line in lines if len(line.get_xdata()) == n and max(line.get_xdata()) > 1) for n in (2, 60)
    )
    assert list(points.get_xdata()) == [900, 600] and points.get_ydata()[0] == result.order["Cu-Ni"][0]
    assert curve.get_ydata() == pytest.approx(-np.tanh(0.02 / (4 * kB * curve.get_xdata())))
