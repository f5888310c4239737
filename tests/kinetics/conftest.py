import pytest

import sroase as sro


@pytest.fixture
def cocrni_model():
    """The model of tests/data/kinetics.json, with equilibrium vacancies."""
    interactions = {"Co-Cr": 0.066, "Cr-Ni": 0.033, "Co-Ni": -0.013}
    return sro.MigrationModel(interactions, barriers={"Co": 1.17, "Cr": 0.95, "Ni": 1.05}, vacancy_formation_energy=1.6)
