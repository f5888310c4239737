"""The energy model of a NEP on the CPU."""

import numpy as np
from ase import Atoms

from sroase.dynamics.evaluator import Evaluator
from sroase.models.metropolis import TrialBatch
from sroase.models.model import Setting
from sroase.models.potentials.model import LocalModel, UnsupportedPotentialError
from sroase.models.potentials.nep.cpu_kernels import UndoLog, run_trials
from sroase.models.potentials.nep.evaluator import NEPEvaluator
from sroase.models.potentials.nep.tables import allocate_records


class NEPModel(LocalModel):
    """Swaps on the moments that the evaluator's last force call has stored."""

    route = "compiled NEP"
    passes_per_segment, compiled_sweep_cost = 1, 6.0
    evaluator: NEPEvaluator

    def __init__(self, setting: Setting, evaluator: Evaluator) -> None:
        if not isinstance(evaluator, NEPEvaluator):
            raise UnsupportedPotentialError(evaluator.calc.file.unsupported_feature)  # type: ignore[attr-defined]
        super().__init__(setting, evaluator)
        evaluator.include_elements(self.elements)
        if evaluator.elements != self.elements:
            evaluator.close()
            evaluator.include_elements(self.elements)
        self.cutoff = evaluator.cutoff
        evaluator.evaluate(self.atoms)
        if not evaluator.is_verified:
            raise UnsupportedPotentialError("its compiled energies differ from those of nep-adapters")

    def assign_types(self, types: np.ndarray) -> Atoms:
        self._is_state_current = False  # The caller is about to evaluate these atoms, which overwrites the state.
        return super().assign_types(types)

    def build_state(self) -> None:
        self._energy = self.evaluator.evaluate(self.assign_types(self.types)).energy
        self.evaluator.invalidate_cache()
        self._state = self.evaluator.state

    def mismatch(self) -> float:
        return super().mismatch() if self.evaluator.is_verified else np.inf

    def run_trial_batch(self, batch: TrialBatch) -> tuple[int, int, float]:
        row = np.empty(self.evaluator.neighbor_capacity, np.uint32)
        capacity = 2 * len(row) + 2
        records = (allocate_records(capacity, array.dtype) for array in (self._state.radial, self._state.angular))
        entries = np.empty(capacity, np.uint32), np.empty(capacity, np.uint8)
        log = UndoLog(row, np.zeros(1, np.uint32), *entries, *records)
        self.kinds = self._state.kinds
        return run_trials(self._state, log, batch)
