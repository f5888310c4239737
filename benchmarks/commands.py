"""Wall time of whole commands, compared with importing ase.io.

Run: python benchmarks/commands.py. The first run of each, which may compile, is excluded.
"""

import shlex
import statistics
import subprocess
import sys
import tempfile
import time

COMMANDS = {
    "import ase.io": "-c 'import ase.io'",
    "design": "-m sroase design CoCrNi --lattice fcc --a 3.56 --size 10 --alpha Co-Cr=-0.13 -o x.extxyz",
    "analyze": "-m sroase analyze x.extxyz",
}


def time_command(arguments, directory):
    start = time.perf_counter()
    subprocess.run([sys.executable, *shlex.split(arguments)], cwd=directory, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as directory:
        repeats = [
            {name: time_command(arguments, directory) for name, arguments in COMMANDS.items()} for _ in range(6)
        ][1:]
    median_seconds = {name: statistics.median(durations[name] for durations in repeats) for name in COMMANDS}
    for name, median in median_seconds.items():
        print(f"{name:14} {median:5.2f} s, {median / median_seconds['import ase.io']:5.1f} times the import")
