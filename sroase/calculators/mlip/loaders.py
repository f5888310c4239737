"""Load the ASE calculators of MACE, SevenNet and CHGNet.

Each receives the attribute ``reach``, the receptive field of an atomic energy in angstrom: the cutoff times the number
of message-passing layers.
"""

import contextlib
import io
import os
import warnings
from collections.abc import Iterator
from functools import partial

from ase.data import chemical_symbols

from sroase.calculators.entries import compute_sha256
from sroase.calculators.mlip.mace_file import MODEL_LOAD_ERRORS, read_mace_model
from sroase.calculators.potential_files import read_potential
from sroase.core.errors import InputError
from sroase.core.extras import require
from sroase.core.types import Calculator

_SEVENNET_CHECKPOINT = "7net-0_11july2024"


@contextlib.contextmanager
def _suppress_output() -> Iterator[None]:
    """Suppress warnings and standard output while a model loads. Printed text would corrupt ``--json`` output."""
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def load_mace_file(path: str, *, device: str, trust: bool, name: str = "MACE") -> Calculator:
    """Load the MACE model at ``path`` in float64. With ``trust``, the file may execute arbitrary code."""
    if not os.path.isfile(path):
        raise InputError(f"There is no MACE model file {os.path.abspath(path)!r}. Check the path.")
    with _suppress_output():
        calculators = require("mace.calculators", "mace")
        torch = require("torch", "mace")
        with require("mace.tools.torch_tools", "mace").default_dtype("float64"):
            try:
                model = torch.load(path, map_location="cpu", weights_only=False) if trust else read_mace_model(path)
                calc = calculators.MACECalculator(models=[model.double()], device=device, default_dtype="float64")
            except InputError:
                raise
            except MODEL_LOAD_ERRORS as error:
                raise InputError(
                    f"Cannot load {path} as a MACE model on device={device!r} ({error}). Check the file and the device."
                ) from error
    calc.potential_name = name
    calc.reach = float(model.r_max) * len(model.interactions)
    calc.file_hashes = [compute_sha256(read_potential(path))]
    return calc


def load_mace_mp0(*, download: bool, device: str) -> Calculator:
    """Load MACE-MP-0 (the "medium" model of mace-torch) in float64, from the cache of mace-torch."""
    with _suppress_output():
        models = require("mace.calculators.foundations_models", "mace")
        url = models.mace_mp_urls["medium"]
        # The file name under which mace-torch caches the download.
        file_name = "".join(character for character in os.path.basename(url) if character.isalnum() or character == "_")
        path = os.path.join(models.get_cache_dir(), file_name)
        remedy = f"Save {url} as {path}, or pass the path of a copy as the potential."
        if not os.path.isfile(path):
            if not download:
                raise InputError(f"MACE-MP-0 is not available locally. {remedy}")
            try:
                path = models.download_mace_mp_checkpoint("medium")
            except (OSError, RuntimeError) as error:
                raise InputError(f"Could not download MACE-MP-0 ({error}). {remedy}") from error
    # The official release is trusted, as in mace_mp().
    return load_mace_file(path, device=device, trust=True, name="MACE-MP-0")


def load_chgnet(*, download: bool, device: str) -> Calculator:
    """Load CHGNet with the weights in its wheel. It evaluates in float32."""
    with _suppress_output():
        dynamics = require("chgnet.model.dynamics", "chgnet")
        calc = dynamics.CHGNetCalculator(use_device=device, return_site_energies=True)
    calc.potential_name = "CHGNet"
    calc.reach = float(calc.model.graph_converter.atom_graph_cutoff) * len(calc.model.atom_conv_layers)
    return calc


def load_sevennet0(*, download: bool, device: str) -> Calculator:
    """Load SevenNet-0 (July 2024) with the weights in its wheel. It evaluates in float32."""
    with _suppress_output():
        calc = require("sevenn.calculator", "sevennet").SevenNetCalculator(_SEVENNET_CHECKPOINT, device=device)
    calc.potential_name = "SevenNet-0"
    calc.elements = tuple(chemical_symbols[number] for number in calc.type_map)
    calc.reach = float(calc.cutoff) * calc.sevennet_config["num_convolution_layer"]
    # Identify it by its checkpoint: evaluating a probe cell takes seconds, and the rounding is machine-dependent.
    calc.identity = partial(dict, checkpoint=_SEVENNET_CHECKPOINT)
    calc.implemented_properties.remove("stresses")  # Per-atom stresses require a constructor option.
    return calc
