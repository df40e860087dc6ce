"""The rounds of a run as a store keeps them, so that the run can go on from them on any processor.

The last bits of a fit differ between processors, and a run that asked afresh would soon ask for other points.

A round is one batch of model calls. Its `queries` have the points that each integral (one of the probabilities to
estimate) asks for, by the integral's index. An "offline" model is run outside this process.
"""

from collections.abc import Mapping

import numpy as np

from tailprob.engine.calls import Query
from tailprob.models.storage.store import Round
from tailprob.problems.counting.stored import arithmetic_digest
from tailprob.sampling.run import Run

# Raise this whenever the steps cannot take in earlier rounds. Those rounds' calls are then learnt from, not replayed.
PLAN = 1


class Journal:
    """Writes the points of each round to the run's store, and recalls them. Without a store it does nothing.

    `name` identifies all that the rounds depend on, but for the target, the budget and the processor.

    `run` supplies the store, the target and the budget.
    """

    def __init__(self, run: Run, name: str) -> None:
        self._store = run.evaluator.ledger.store if run.evaluator.ledger else None
        self._name = name
        self._options = repr((run.target_cv, run.max_calls))
        self._machine = arithmetic_digest(run) if self._store else ""
        self._is_offline = run.problem.model.is_offline

    def recalled(self, number: int, most: int) -> dict[int, Query] | None:
        """Return each integral's query in round `number`, or None if that round must be asked for afresh.

        It must if the store lacks it, or if it takes more than `most` calls.
        """
        stored = self._store.round(self._name, number) if self._store else None
        if stored is None:
            return None
        # With other options on the same processor, asking afresh meets the stored calls by itself. An offline model's
        # round is replayed even then, since it may be running already.
        if stored.options != self._options and stored.machine == self._machine and not self._is_offline:
            return None
        roles, walks, moves, wants_gradient, integrals = stored.labels.T.astype(np.intp)
        if len(stored.u) + wants_gradient.sum() > most:
            return None
        whole = Query(stored.u, roles, stored.log_weights, walks, moves, wants_gradient > 0)
        return {index: whole.among(integrals == index) for index in np.unique(integrals).tolist()}

    def write(self, number: int, queries: Mapping[int, Query]) -> None:
        """Store the queries of round `number`, before its calls are made.

        Any later rounds in the store belonged to a run that went another way, and are removed.
        """
        if self._store:
            whole = Query._make(map(np.concatenate, zip(*queries.values())))
            integrals = np.repeat(list(queries), [len(query.u) for query in queries.values()])
            labels = np.column_stack([whole.roles, whole.walks, whole.moves, whole.wants_gradient, integrals])
            self._store.plan(
                self._name, number, Round(self._options, self._machine, whole.u, whole.log_weights, labels)
            )
