import pytest
from ase.build import bulk
from ase.calculators.eam import EAM
from ase.calculators.emt import EMT
from ase.calculators.lammpslib import LAMMPSlib
from ase.calculators.lj import LennardJones
from ase.calculators.mixing import SumCalculator
from ase.calculators.singlepoint import SinglePointCalculator

from sroase.calculators.checks import check_calculator, supports_atomic_energies
from sroase.core.errors import InputError


def test_check_calculator_names_missing_element(wang, files):
    lammpslib = LAMMPSlib(lmpcmds=[], atom_types={"Ni": 1, "Cu": 2})
    for calc in (
        wang,
        EMT(),
        lammpslib,
        EAM(potential=str(files("Onat2014")[0])),
        SumCalculator([LennardJones(), EMT()]),
    ):
        check_calculator(calc, ["Ni", "X"])
        for symbols in (["Ni", "W"], "Ni3W"):
            with pytest.raises(InputError, match="no parameters for W;"):
                check_calculator(calc, symbols)
    check_calculator(LennardJones(), ["W"], stress=True)


class WithoutStress(EMT):
    implemented_properties = ["energy", "forces"]


@pytest.mark.parametrize(
    "calc, message",
    [
        (None, "no calculator"),
        ("Wang2023", "Expected an ASE calculator"),
        (EMT, "Expected an ASE calculator"),
        (SinglePointCalculator(bulk("Ni"), energy=1.0), "stored results"),
        (WithoutStress(), "no stress"),
        (LAMMPSlib(lmpcmds=[]), "atom_types"),
    ],
)
def test_check_calculator_rejects_unusable_calculator(calc, message):
    with pytest.raises(InputError, match=message):
        check_calculator(calc, ["Ni", "Cu"], stress=True)


def test_atomic_energies_must_be_returned_not_only_declared():
    class WithoutAtomicEnergies(EMT):
        def calculate(self, *arguments):
            super().calculate(*arguments)
            del self.results["energies"]

    assert supports_atomic_energies(EMT(), bulk("Cu"))
    assert not supports_atomic_energies(WithoutAtomicEnergies(), bulk("Cu"))
