import pytest

import tailprob as tp

INPUTS = {"R": tp.lognormal(mean=10, cv=0.1), "S": tp.gumbel(mean=5, sd=0.8), "k": 1.0}
STUDY = """
[inputs]
R = { distribution = "lognormal", mean = 10, cv = 0.1, unit = "kN" }
S = { distribution = "gumbel", mean = 5, sd = 0.8 }
k = 1.0
[model]
offline = true
outputs = ["capacity", "demand"]
[limit_states]
strength = "capacity - demand"
[estimate]
seed = 1
store = "calls.db"
"""


class Member:
    """A capacity and a demand from a solver that runs elsewhere, with a store."""

    truth, study = INPUTS["R"].expect(INPUTS["S"].sf), STUDY

    def __init__(self, store):
        self.store, self.problem = store, self.with_model(tp.Offline(["capacity", "demand"]))

    @staticmethod
    def with_model(model, **keywords):
        return tp.Problem(model, INPUTS, limit_states={"strength": "capacity - demand"}, **keywords)

    @staticmethod
    def solve(R, S, k):
        return {"capacity": k * R, "demand": S}

    def ask(self, *method, **options):
        return tp.ask(self.problem, *method, store=self.store, **{"seed": 1, **options})

    def tell(self, results, **options):
        return tp.tell(self.problem, results, store=self.store, **options)

    def results(self, batch):
        return {**batch.columns, **self.solve(**batch.inputs)}

    def finish(self, *method, **options):
        """The last batch, which is empty, and the ones before it."""
        batches = []
        while len(batch := self.ask(*method, **options)):
            batches.append(batch)
            self.tell(self.results(batch))
        return batch, batches


@pytest.fixture
def member(tmp_path):
    return Member(tmp_path / "calls.db")
