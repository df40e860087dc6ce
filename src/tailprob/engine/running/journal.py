"""The rounds of a run as a store keeps them, so that the run can go on from them on any processor.

The last bits of a fit differ between processors, and a run that asked afresh would soon ask for other points.
"""

from collections.abc import Mapping

import numpy as np

from tailprob.engine.calls import Query
from tailprob.models.storage.store import Round
from tailprob.problems.counting.stored import arithmetic
from tailprob.sampling.run import Run

# Raise this whenever the steps cannot take in earlier rounds. Those rounds' calls are then learnt from, not replayed.
PLAN = 1


class Journal:
    """`name` stands for all that the rounds depend on, but for the target, the budget and the processor."""

    def __init__(self, run: Run, name: str) -> None:
        self._store, self._name = run.evaluator.ledger.store if run.evaluator.ledger else None, name
        self._options, self._machine = repr((run.target_cv, run.max_calls)), arithmetic(run) if self._store else ""
        self._is_here = not run.problem.model.is_offline  # a round that was handed out may be running already

    def recalled(self, number: int, most: int) -> dict[int, Query] | None:
        """Each integral's query in this round, if the store has that round and it takes no more than `most` calls."""
        found = self._store.round(self._name, number) if self._store else None
        # With other options on the same processor, asking afresh meets the stored calls by itself.
        if found is None or (found.options != self._options and found.machine == self._machine and self._is_here):
            return None
        roles, walks, moves, wants_gradient, integrals = found.labels.T.astype(np.intp)
        if len(found.u) + wants_gradient.sum() > most:
            return None
        whole = Query(found.u, roles, found.log_weights, walks, moves, wants_gradient > 0)
        return {index: whole.among(integrals == index) for index in np.unique(integrals).tolist()}

    def write(self, number: int, queries: Mapping[int, Query]) -> None:
        """Before its calls are made. Any later rounds belonged to another course of the run, and are removed."""
        if self._store:
            whole = Query._make(map(np.concatenate, zip(*queries.values())))
            integrals = np.repeat(list(queries), [len(query.u) for query in queries.values()])
            labels = np.column_stack([whole.roles, whole.walks, whole.moves, whole.wants_gradient, integrals])
            self._store.plan(
                self._name, number, Round(self._options, self._machine, whole.u, whole.log_weights, labels)
            )
