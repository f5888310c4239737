"""Property method for the vacancy formation energy."""

from typing import Any, ClassVar

from ase import Atoms

from sroase.calculators.checks import check_calculator
from sroase.core.validation import validate_integer
from sroase.execution.keys import hash_json
from sroase.execution.label import Label
from sroase.execution.task import Task
from sroase.properties.method import PropertyMethod, Quantity
from sroase.properties.point_defects.host import DEFAULT_DEFECT_STEPS
from sroase.properties.point_defects.result import SiteEnergies
from sroase.properties.point_defects.run import DEFAULT_SITE_BUDGET, count_repeats, is_bulk, site_energies


class VacancyMethod(PropertyMethod):
    """Runs `site_energies` for ``defect``, with ``calc`` and ``settings``. A bulk cell is relaxed by default."""

    provided_properties = dict.fromkeys(("vacancy_energy", "vacancy_spread"), Quantity("eV", 0.005))
    defaults = {"budget": DEFAULT_SITE_BUDGET, "relax_cell": True, "steps": DEFAULT_DEFECT_STEPS}
    version = 2
    defect: ClassVar[str] = "X"

    def validate_settings(self, budget: int, relax_cell: bool, steps: int) -> dict[str, Any]:
        check_calculator(self.calc, [self.defect])
        settings = {
            "budget": validate_integer("budget", budget),
            "relax_cell": bool(relax_cell),
            "steps": validate_integer("steps", steps),
        }
        return {"defect": self.defect, **settings}

    def get_task_key(self, task: Task) -> str:
        key, repeats = super().get_task_key(task), count_repeats(task.atoms)
        return key if max(repeats) == 1 else hash_json([key, repeats])

    def extract_properties(self, sites: SiteEnergies) -> dict[str, tuple[float, float]]:
        """Return the value and the standard error of each property."""
        return {"vacancy_energy": (sites.mean, sites.error), "vacancy_spread": (sites.spread, sites.spread_error)}

    def measure(self, atoms: Atoms) -> Label:
        settings: dict[str, Any] = self.settings | {"relax_cell": self.settings["relax_cell"] and is_bulk(atoms)}
        sites = site_energies(atoms, calc=self.calc, interstitial=self.defect != "X", executor=1, **settings)
        properties = self.extract_properties(sites)
        errors = {f"{name}_error": error for name, (_, error) in properties.items()}
        # None if a small cell was repeated.
        relaxed = sites.atoms if len(sites.atoms) <= len(atoms) else None
        return Label(atoms, {name: value for name, (value, _) in properties.items()} | errors, relaxed=relaxed)


METHOD = VacancyMethod
