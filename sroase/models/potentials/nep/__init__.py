"""The compiled model of neuroevolution potentials (NEP; Fan et al., J. Chem. Phys. 157, 114801), for CPU and GPU."""
