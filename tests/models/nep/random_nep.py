"""NEP files with random parameters, for any hyperparameters."""

import numpy as np

import sroase as sro


def create_random_nep(directory, *, tag="nep4_zbl", zbl="1 2", cutoff="4.2 3.4 99 99", l_max="2 2 0", device="cpu"):
    """A potential for Cu and Ni with 3 radial functions, 2 angular ones and 5 neurons."""
    rng, (max_degree, *flags) = np.random.default_rng(1), map(int, l_max.split())
    input_count = 3 + 2 * (max_degree + sum(map(bool, flags)))
    network_size = (input_count + 2) * 5 + tag.startswith("nep5")
    values = [*rng.uniform(-1, 1, 2 * network_size + 1), *rng.uniform(-0.3, 0.3, 4 * (3 * 5 + 2 * 4))]
    values += [*rng.uniform(0.2, 0.6, input_count)]
    if zbl == "0 0":
        for outer_cutoff in (2.2, 2.4, 2.6):
            values += [0.9, outer_cutoff, *rng.uniform([0.1, 0.5] * 4, [0.4, 3.0] * 4)]
    header = f"{tag} 2 Cu Ni\n" + (f"zbl {zbl}\n" if "zbl" in tag else "")
    header += f"cutoff {cutoff}\nn_max 2 1\nbasis_size 4 3\nl_max {l_max}\nANN 5 0\n"
    path = directory / "nep.txt"
    path.write_text(header + "".join(f"{value:.9e}\n" for value in values))
    return sro.get_calculator(path, device=device)
