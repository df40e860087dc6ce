"""The one loop: learn for as long as that saves calls, look for missed regions, and estimate from fresh calls."""

from tailprob.methods.auto.calls import Calls
from tailprob.methods.auto.knowledge import Knowledge
from tailprob.methods.auto.learner import Learner
from tailprob.methods.auto.planes import Planes
from tailprob.methods.auto.sampler import COMMON, Sampler
from tailprob.methods.auto.search import Search
from tailprob.result import Result
from tailprob.sampling.run import Run


def learn_and_estimate(run: Run, batch_size: int, probes: int, most_training: int | None = None) -> Result:
    calls = Calls(run, batch_size)
    planes = Planes(calls)
    learner = Learner(calls, planes, most_training)
    search = Search(calls, planes, probes)
    known = Knowledge(calls, planes)
    sampler = Sampler(calls, known)
    if learner.finds_failure_common():
        return sampler.by_plain_samples(COMMON)
    while True:
        if known.trust and learner.is_worth_learning():
            learner.learn()
            continue
        prediction = known.heed(learner.prediction() if known.trust else None, search.anchors, search.minor)
        if search.is_due(prediction):
            search.look(prediction, *known.best_proposal())
        elif result := sampler.estimate(prediction):
            return result
        elif not sampler.is_collecting_planes:  # the samples scattered too much, and are now part of what is known
            search.renew()
