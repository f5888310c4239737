"""ase gui in a real window on an Xvfb display."""

import os
import shutil
import subprocess
import time

import numpy as np
import pytest
from ase.build import bulk
from PIL import ImageGrab

import sroase as sro


@pytest.fixture
def screen(monkeypatch):
    pytest.importorskip("tkinter")
    if shutil.which("Xvfb") is None:
        pytest.skip("Xvfb is not installed")
    command = ["Xvfb", "-displayfd", "1", "-screen", "0", "900x800x24", "-nolisten", "tcp"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
        monkeypatch.setenv("DISPLAY", f":{server.stdout.readline().strip()}")
        yield lambda: np.asarray(ImageGrab.grab(xdisplay=os.environ["DISPLAY"]))
        server.terminate()


def wait_until(process, screen, condition):
    """Take screenshots until ``condition`` holds for the list of them. Return False after one minute."""
    screenshots = []
    try:
        for _ in range(300):
            screenshots.append(screen())
            if condition(screenshots):
                return True
            time.sleep(0.2)
        return False
    finally:
        process.terminate()
        process.wait()


def count_pixels(screenshot, color):
    return int((screenshot == color).all(axis=-1).sum())


def run_designer(**options):
    atoms = bulk("Ni", a=3.56, cubic=True).repeat(4)
    swap_designer = sro.ARMCDesigner(atoms, sro.SROTarget("CuNi", {"Cu-Ni": 0.3}), seed=1, **options)
    swap_designer.run(tol=0.01)
    return swap_designer


def count_blue_pixels(screenshot):
    """Count pixels on the blue side of the alpha scale. Neither element color of Cu and Ni is blue."""
    return int((screenshot[..., 2].astype(int) - screenshot[..., 0] > 40).sum())


def test_atoms_are_colored_by_alpha_or_species(screen):
    atoms, nickel_color = run_designer().atoms, (80, 208, 80)
    assert wait_until(
        sro.view(atoms),
        screen,
        lambda screenshots: (
            count_blue_pixels(screenshots[-1]) > 500 and not count_pixels(screenshots[-1], nickel_color)
        ),
    )
    assert wait_until(
        sro.view(atoms, color="species"), screen, lambda screenshots: count_pixels(screenshots[-1], nickel_color) > 5000
    )
    assert "alpha1_Cu_Ni" not in atoms.arrays


def test_trajectory_is_animated(screen, tmp_path):
    process = sro.view(run_designer(trajectory=tmp_path / "x.traj"))
    assert wait_until(
        process, screen, lambda screenshots: len({count_blue_pixels(screenshot) for screenshot in screenshots}) > 3
    )


def test_unknown_color_array_is_rejected(screen):
    with pytest.raises(sro.InputError, match="alpha1_Cu_Ni"):
        sro.view(run_designer().atoms, color="alpha")


def test_invalid_display_raises_input_error(monkeypatch):
    monkeypatch.setenv("DISPLAY", "not a display")
    with pytest.raises(sro.InputError, match="Cannot open ase gui.*(TclError|tkinter)"):
        sro.view(run_designer().atoms)


def test_missing_display_is_reported_before_design(cli, monkeypatch):
    monkeypatch.delenv("DISPLAY", raising=False)
    monkeypatch.setattr("sys.platform", "linux")
    status, _, err = cli("design", "CuNi", "--lattice", "fcc", "--random", 1, "-o", "x.xyz", "--gui")
    assert (status, os.listdir()) == (2, [])
    assert "no display" in err
