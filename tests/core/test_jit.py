"""The disk cache of compiled kernels, on a copy of the package."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import sroase

KERNEL = """
from sroase.core.jit import njit_cached
from sroase.dependency import get_constant

@njit_cached
def run_kernel():
    return get_constant()
"""
DEPENDENCY = """
from sroase.core.jit import njit_inline

@njit_inline
def get_constant():
    return {}
"""


@pytest.fixture
def run_copy(tmp_path):
    """Run the kernel with a given constant in its dependency. Returns its result and the number of cache hits."""
    package = tmp_path / "sroase"
    shutil.copytree(
        Path(sroase.__file__).parent / "core", package / "core", ignore=shutil.ignore_patterns("__pycache__")
    )
    (package / "__init__.py").touch()
    (package / "kernel.py").write_text(KERNEL)

    def run(constant, setup=""):
        (package / "dependency.py").write_text(DEPENDENCY.format(constant))
        script = f"from sroase.kernel import run_kernel as k\n{setup}\nprint(k(), sum(k.stats.cache_hits.values()))"
        environment = os.environ | {"PYTHONPATH": str(tmp_path), "NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        output = subprocess.check_output([sys.executable, "-B", "-c", script], cwd=tmp_path, env=environment)
        return [*map(int, output.split())]

    return run


def test_change_in_another_module_invalidates_the_cache(run_copy):
    assert [run_copy(1), run_copy(1), run_copy(2)] == [[1, 0], [1, 1], [2, 0]]


def test_full_disk_neither_stops_the_kernel_nor_revives_an_old_one(run_copy):
    # 2000 bytes hold the index, but not the compiled code.
    limit_file_size = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, resource.RLIM_INFINITY))"
    assert [run_copy(1), run_copy(2, limit_file_size), run_copy(2)] == [[1, 0], [2, 0], [2, 0]]
