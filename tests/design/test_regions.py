"""Design by region, checked against a direct bond count in each region."""

import json
from pathlib import Path

import numpy as np
import pytest
from ase.build import fcc100, fcc111
from matscipy.neighbours import neighbour_list

import sroase as sro

DATA = Path(__file__).parents[1] / "data"
SLAB_TARGET = sro.RegionTarget(
    {
        "surface": sro.SROTarget("Cu4Ni", {"Cu-Ni": -0.03}),
        "near": "CuNi",
        "interior": sro.SROTarget("CuNi3", {"Cu-Ni": [0.1, 0.04]}),
    }
)


def compute_reference_alpha(atoms, region_mask, first, second, inner=0.0, outer=3.0):
    i, j, distances = neighbour_list("ijd", atoms, outer)
    selected_bonds = region_mask[i] & (distances > inner)
    starts, ends = (atoms.symbols == first)[i[selected_bonds]], (atoms.symbols == second)[j[selected_bonds]]
    return 1 - (starts & ends).mean() / starts.mean() / ends.mean()


def test_slab_regions_reach_target_composition_and_order():
    slab = fcc111("Ni", (10, 10, 14), vacuum=8)
    designer, depth = sro.RegionDesigner(slab, SLAB_TARGET, seed=1), np.minimum(slab.get_tags(), 15 - slab.get_tags())
    assert designer.run() and designer.result.converged
    surface, near, interior = depth == 1, (depth > 1) & (depth <= 3), depth > 3
    assert [(slab.symbols == "Cu")[mask].mean() for mask in (surface, near, interior)] == [0.8, 0.5, 0.25]
    assert compute_reference_alpha(slab, surface, "Cu", "Ni") == pytest.approx(-0.03, abs=2 / 400)  # Two bonds.
    assert compute_reference_alpha(slab, interior, "Cu", "Ni") == pytest.approx(0.1, abs=2 / 1800)
    assert compute_reference_alpha(slab, interior, "Cu", "Ni", 3.0, 3.9) == pytest.approx(0.04, abs=2 / 900)
    assert designer.result.alpha[0, 0, 0, 1] == pytest.approx(compute_reference_alpha(slab, surface, "Cu", "Ni"))
    assert len(sro.plot_design(designer).axes) == 3


def test_thin_cell_supports_labels_and_pinned_sites():
    atoms = sro.build_lattice("fcc", (1, 14, 20), "Ni", a=3.52)
    lower = atoms.positions[:, 2] < 35
    orders = [sro.SROTarget("CoCrNi", {"Co-Cr": [x, 0.1], "Cr-Ni": -x / 2}) for x in (-0.15, 0.15)]
    target = sro.RegionTarget(dict(zip("ab", orders, strict=True)), by="half")
    designer = sro.RegionDesigner(atoms, target, labels=np.where(lower, "a", "b"), pinned=range(20), seed=1)
    designer.run()
    assert [compute_reference_alpha(atoms, mask, "Co", "Cr") for mask in (lower, ~lower)] == pytest.approx(
        [-0.15, 0.15], abs=0.005
    )
    assert set(atoms.symbols[:20]) == {"Ni"}
    assert np.array_equal(designer._model.bonds, designer._model.count_region_bonds(designer._model.types))


def test_profile_transfers_to_thicker_slab(cli):
    frames = [fcc100("Ni", (8, 8, 10), vacuum=8) for _ in range(4)]
    for seed, frame in enumerate(frames):
        sro.RegionDesigner(frame, SLAB_TARGET, seed=seed).run()
    with pytest.warns(sro.SROWarning, match="independent samples"):
        thin_profile = sro.profile(frames, by="defect")
    sro.RegionTarget.from_profile(thin_profile).write("t.json")
    sro.write("large.extxyz", fcc100("Ni", (12, 12, 24), vacuum=8))
    status, out, _ = cli("design", "--target", "t.json", "--structure", "large.extxyz", "-o", "x.extxyz", "--json")
    assert status == 0 and json.loads(out)["converged"]
    atoms = sro.read("x.extxyz")
    thick_profile, is_interior = sro.profile(atoms, by="defect"), abs(atoms.get_tags() - 12.5) < 9
    assert thick_profile.fraction["Cu"][:3] == pytest.approx(thin_profile.fraction["Cu"][:3], abs=1 / 288)
    assert thick_profile["Cu-Ni"][0, 0] == pytest.approx(thin_profile["Cu-Ni"][0, 0], abs=0.005)
    assert (atoms.symbols == "Cu")[is_interior].mean() == pytest.approx(0.25, abs=1e-3)
    assert compute_reference_alpha(atoms, is_interior, "Cu", "Ni") == pytest.approx(0.1, abs=0.015)


def test_format_3_region_target_is_read():
    assert sro.RegionTarget.read(DATA / "target-v3-regions.json").as_dict() == SLAB_TARGET.as_dict()
    with pytest.raises(sro.InputError, match="differs by region"):
        sro.SROTarget.read(DATA / "target-v3-regions.json")


def test_nonconvergence_reason_names_region():
    target = sro.RegionTarget({"surface": sro.SROTarget("CuNi", {"Cu-Ni": -0.9}), "near": "CuNi", "interior": "CuNi"})
    designer = sro.RegionDesigner(fcc111("Ni", (4, 4, 8), vacuum=8), target, seed=1)
    assert (
        not designer.run()
        and "region surface of 32 sites" in designer.result.reason
        and "Missed" in str(designer.result)
    )


def test_region_designer_rejects_invalid_input():
    slab = fcc111("Ni", (4, 4, 8), vacuum=8)
    for call, message in [
        (lambda: sro.RegionTarget({"bulk": "CuNi"}), "'bulk' is not a region"),
        (lambda: sro.RegionTarget({"near": "CuNi"}, by="defect"), "name of a region"),
        (lambda: sro.RegionDesigner(slab, sro.RegionTarget({"surface": "CuNi"})), "atoms in 'interior'"),
        (lambda: sro.RegionDesigner(slab, sro.RegionTarget({0: "Cu", 2: "Ni"}, by="z")), "this cell has 8"),
        (lambda: sro.RegionDesigner(slab, SLAB_TARGET, pinned=range(16)), "pinned sites of the region surface"),
        (lambda: sro.ARMCDesigner(slab, SLAB_TARGET), "RegionDesigner"),
    ]:
        with pytest.raises(sro.InputError, match=message):
            call()
