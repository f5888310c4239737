"""Run molecular dynamics on a design in LAMMPS, and measure the order of its frames. Needs the lammps extra."""

import os
import subprocess
from importlib.resources import files
from pathlib import Path

import sroase as sro

atoms = sro.build_lattice("fcc", 5, "CoCrNi", a=3.56)
designer = sro.ARMCDesigner(atoms, sro.SROTarget("CoCrNi", {"Co-Cr": -0.2}), seed=1)
designer.run()
sro.write("cocrni.data", atoms, types=["Co", "Cr", "Ni"])  # types 1, 2 and 3, as at the end of pair_coeff

Path("md.in").write_text("""
units metal
read_data cocrni.data
pair_style meam
pair_coeff * * library_2nn.meam Mo Co Ni V Fe Al Cr MoCoNiVFeAlCr_2nn.meam Co Cr Ni
velocity all create 1200 1
fix thermostat all npt temp 600 600 0.1 iso 0 0 1
dump trajectory all custom 100 md.lammpstrj id type x y z
timestep 0.002
run 300
""")
potential_directory = files("lammps") / "share" / "lammps" / "potentials"
subprocess.run(
    ["lmp", "-in", "md.in", "-screen", "none"],
    check=True,
    env=os.environ | {"LAMMPS_POTENTIALS": str(potential_directory)},
)

# No atom changes its site in this short run, so every frame has the designed order.
series = sro.analyze_trajectory(sro.iread("md.lammpstrj", types="Co,Cr,Ni"), shells=1)
print(series)
raise SystemExit(0 if abs(series["Co-Cr"] - designer.result.order["Co-Cr"]).max() < 1e-9 else 1)
