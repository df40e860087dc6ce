"""The rounds of a run as a store keeps them, so that the run can go on from them on any processor.

The last bits of a fit differ between processors, and a run that asked afresh would soon ask for other points.
"""

import numpy as np

from tailprob.methods.auto.calls import Batch
from tailprob.models.store import Round
from tailprob.problems.stored import arithmetic
from tailprob.sampling.run import Run

# Raise this whenever the steps cannot take in earlier rounds. Those rounds' calls are then learnt from, not replayed.
PLAN = 1


class Journal:
    """`name` stands for all that the rounds depend on, but for the target, the budget and the processor."""

    def __init__(self, run: Run, name: str) -> None:
        self._store, self._name = run.evaluator.ledger and run.evaluator.ledger.store, name
        self._options, self._machine = repr((run.target_cv, run.max_calls)), arithmetic(run) if self._store else ""
        self._is_here = not run.problem.model.is_offline  # a round that was handed out may be running already

    def recalled(self, number: int, most: int) -> Batch | None:
        """With other options on the same processor, asking afresh meets the stored calls by itself."""
        found = self._store.round(self._name, number) if self._store else None
        if found is None or (found.options != self._options and found.machine == self._machine and self._is_here):
            return None
        roles, owners, moves, is_sloped = found.labels.T.astype(np.intp)
        batch = Batch(found.u, roles, found.log_weights, owners, moves, is_sloped > 0)
        return batch if len(batch.u) + is_sloped.sum() <= most else None

    def write(self, number: int, batch: Batch) -> None:
        """Before its calls are made. Any later rounds belonged to another course of the run, and are removed."""
        if self._store:
            labels = np.column_stack([batch.roles, batch.owners, batch.moves, batch.is_sloped])
            self._store.plan(
                self._name, number, Round(self._options, self._machine, batch.u, batch.log_weights, labels)
            )
