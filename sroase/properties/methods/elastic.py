"""Property method for elastic constants, moduli and the relaxed energy."""

import inspect
from typing import Any

from ase import Atoms

from sroase.calculators.checks import check_calculator
from sroase.core.errors import InputError
from sroase.properties.elastic import ElasticFilter
from sroase.properties.method import PropertyMethod, Quantity

_PARAMETERS = inspect.signature(ElasticFilter).parameters


class ElasticMethod(PropertyMethod):
    """Runs `ElasticFilter` with ``calc`` and ``settings``."""

    provided_properties = {
        **dict.fromkeys(("C11", "C12", "C44", "bulk_modulus", "shear_modulus", "youngs_modulus"), Quantity("GPa", 0.5)),
        "poisson_ratio": Quantity("", 0.001),
        "energy_per_atom": Quantity("eV/atom", 0.001),
    }
    # Defaults are explicit, so that passing a default value does not change the cache key.
    defaults = {name: parameter.default for name, parameter in _PARAMETERS.items() if name not in ("atoms", "calc")}

    def validate_settings(self, **settings: Any) -> dict[str, Any]:
        check_calculator(self.calc, (), stress=True)
        self.function = ElasticFilter
        elastic_filter = ElasticFilter(Atoms("Cu", cell=[2.5] * 3, pbc=True), **settings)
        return {name: getattr(elastic_filter, name) for name in settings}

    def check(self, atoms: Atoms) -> None:
        super().check(atoms)
        if not atoms.pbc.all():
            raise InputError("Elastic constants need a structure that is periodic in all three directions.")

    def measure(self, atoms: Atoms) -> Atoms:
        atoms.info = {name: value for name, value in atoms.info.items() if name == "occupancy"}
        return ElasticFilter(atoms, calc=self.calc, **self.settings).run()


METHOD = ElasticMethod
