import pytest
from ase import Atoms
from ase.calculators.emt import EMT
from ase.optimize import FIRE

from sroase.core.errors import InputError
from sroase.core.run import Runner


class CountingRunner(Runner):
    def __init__(self, logfile=None, trajectory=None):
        super().__init__(Atoms("H"), seed=None, logfile=logfile, trajectory=trajectory)

    def _commit(self):
        self.atoms.info["step"] = self.nsteps

    def _get_status(self):
        return {}

    def run(self, steps):
        list(self._iter_run_loop(iter([None] * 100), steps, commit_each_step=False))


@pytest.mark.parametrize("interval", [1, 3, 0, -4])
def test_callback_intervals_match_ase(interval):
    dimer = Atoms("Cu2", [[0, 0, 0], [0, 0, 2.6]], calculator=EMT())
    optimizer, runner, expected_steps, actual_steps = FIRE(dimer, logfile=None), CountingRunner(), [], []
    optimizer.attach(lambda: expected_steps.append(optimizer.nsteps), interval)
    runner.attach(lambda recorded: recorded.append(runner.atoms.info["step"]), interval, actual_steps)
    for steps in (5, 2):
        optimizer.run(fmax=1e-9, steps=steps)
        runner.run(steps)
    assert actual_steps == expected_steps and actual_steps and runner.get_number_of_steps() == 7


def test_shared_log_and_trajectory_path_is_rejected(tmp_path):
    with pytest.raises(InputError, match="file of its own"):
        CountingRunner(tmp_path / "run", f"{tmp_path}/./run")
