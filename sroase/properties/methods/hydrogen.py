"""Property method for the hydrogen binding energy."""

from sroase.properties.method import Quantity
from sroase.properties.methods.vacancy import VacancyMethod
from sroase.properties.point_defects.result import SiteEnergies


class HydrogenMethod(VacancyMethod):
    """The mean binding energy of H on its most favorable kind of site, and its standard deviation."""

    provided_properties = dict.fromkeys(("hydrogen_binding", "hydrogen_spread"), Quantity("eV", 0.005))
    defect = "H"

    def extract_properties(self, sites: SiteEnergies) -> dict[str, tuple[float, float]]:
        stable_kinds = sorted(set(sites.kinds[~sites.moved]))
        summary = min((sites[kind] for kind in stable_kinds), key=lambda group: group.mean)
        return {
            "hydrogen_binding": (-summary.mean, summary.error),
            "hydrogen_spread": (summary.spread, summary.spread_error),
        }


METHOD = HydrogenMethod
