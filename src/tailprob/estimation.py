"""The entry point `estimate`, and the set-up that it shares with sweeps, designs and service lives.

A *run* is one estimate in progress: it counts the model calls and holds the random stream. A *campaign* is a method
with everything that the runs of one question share: the budget, the seed, the workers and the store. The *ledger*
looks calls up in the store, and writes new ones to it. A model is *offline* if the user makes its calls elsewhere.

A *question* is what the user asked for: one probability, a sweep, a design or a service life. A *call* is one
evaluation of the model, and the *store* is the file that keeps the calls. A run's `evaluator` makes them, through a
*dispatcher* that sends them to the workers. `run.given` is the problem as the user gave it. A *coarse model* is a
cheaper version of the model, which the user supplies. *Evidence* is what was observed of the structure. An
`EventUnion` is a problem that has no limit state, and fails if any of its known events occurs.
"""

import contextlib
import secrets
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from dataclasses import replace
from typing import TypedDict, Unpack, cast

from tailprob.basics import checks
from tailprob.campaign import Campaign
from tailprob.engine.running.driver import DefaultBatchSize
from tailprob.errors import InputError
from tailprob.exchange.batch import CallsNeeded
from tailprob.files.text import FilePath
from tailprob.methods.aloe import ALOE
from tailprob.methods.automatic import Auto, automatic
from tailprob.methods.base import Method, Structured
from tailprob.methods.budgets import budget_for
from tailprob.methods.registry import METHODS
from tailprob.methods.steering.method import check_method
from tailprob.models.calling.coarse import CoarseCalls
from tailprob.models.calling.dispatch import Dispatcher
from tailprob.models.calling.evaluator import Evaluator
from tailprob.models.offline import ID
from tailprob.models.storage.ledger import Ledger
from tailprob.models.storage.requests import Waiting
from tailprob.models.storage.store import Store
from tailprob.problems.counting.decisions import Decisions
from tailprob.problems.counting.stored import question_digest
from tailprob.problems.dynamics.excursion import has_noise
from tailprob.problems.problem import Problem
from tailprob.problems.unions.events import EventUnion
from tailprob.result import Result
from tailprob.sampling.run import Progress, Run


class Options(TypedDict, total=False):
    """The keywords of `estimate`, for the functions that pass them on as `**options`. `estimate` describes each."""

    target_cv: float | None
    max_calls: int | None
    seed: int | None
    workers: int
    executor: Executor | None
    store: FilePath | None
    progress: Callable[[Progress], object] | None
    trust_store: bool


def estimate(
    problem: Problem | EventUnion,
    method: Method | str = "auto",
    *,
    target_cv: float | None = 0.05,
    max_calls: int | None = None,
    seed: int | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    store: FilePath | None = None,
    progress: Callable[[Progress], object] | None = None,
    trust_store: bool = False,
) -> Result:
    """Estimate the probability P[g(X) <= 0] that a problem fails.

    Parameters
    ----------
    problem : Problem or EventUnion
        The limit state g with its random inputs X. An `Excursion`, `HalfSpaces` or a grid's problem will do too.
    method : str or method object, default "auto"
        A name from this table, which gives the method with its default settings, or an object of the class with
        settings of your choice, such as ``tp.Auto(effort=2)``. A name may be in any case, and have "_" for "-".

        ================= =================== ==============================================================
        name              class               use it for
        ================= =================== ==============================================================
        "auto"            Auto                any problem; it usually fits a surrogate, searches for failure
                                              regions, and checks the answer with fresh calls of the model
        "monte-carlo"     MonteCarlo          probabilities above about 1e-3, with a cheap model
        "form"            FORM                design points and partial factors; it has no error bar
        "sorm"            SORM                FORM corrected for curvature; it has no error bar
        "design-point"    DesignPointSampling a check of FORM by importance sampling
        "line"            LineSampling        a nearly flat failure boundary
        "directional"     DirectionalSampling up to about five inputs
        "subset"          SubsetSimulation    any g in any dimension, at many calls
        "ce", "ice"       CE, ICE             cross-entropy sampling, with up to about 20 inputs
        "icered"          ICERed              many inputs, a gradient, and few directions that matter
        "active-learning" ActiveLearning      the stages of "auto", with their effort set by hand
        "aloe"            ALOE                half-spaces, Gaussian grids in DC, and unions of known events
        "rice"            Rice                excursions of ordinary differential equations
        ================= =================== ==============================================================

        ``tp.ImportanceSampling(proposal)`` has no name, since it needs a proposal.
    target_cv : float or None, default 0.05
        Sampling stops once the standard error is this fraction of the estimate. With 0.05, the 95% interval reaches
        about 10% to each side. None sets no target, and spends all of `max_calls`.
    max_calls : int, optional
        The most model calls and gradient calls, together. One call evaluates one point. A run that needs more returns
        what it has, with a status that says so. The default is 100,000, and many millions for a cheap problem.
    seed : int, optional
        The same seed gives the same result, wherever the model runs. By default it is the seed that the `store`
        remembers, or else a fresh one. `Result.seed` reports it.
    workers : int, default 1
        The number of local workers that run the model's calls side by side.
    executor : concurrent.futures.Executor, optional
        An executor that runs the model's calls, in place of `workers`. For Dask, pass ``client.get_executor()``.
    store : str or path, optional
        A file that keeps every call, so that running again pays only for the calls that are missing. It is created if
        it does not exist. An offline model requires one.
    progress : callable, optional
        A function, such as ``print``, that is called with a `Progress` after every batch of calls.
    trust_store : bool, default False
        A store is refused to a model that seems to have changed since it was filled. True says that it has not.

    Returns
    -------
    Result
        The probability with its interval, its cost and its warnings. Read its `status` before you use the number.

    Raises
    ------
    InputError
        If an argument is wrong, or the method or the store does not suit the problem.
    ModelError
        If the model crashes or gives no number, unless the problem's `on_error` says how to count such calls.
    ConvergenceError
        If a search that the method needs fails, such as that of FORM for a design point.
    CallsNeeded
        If the model is offline, and the store lacks calls that the estimate needs. See `ask`.

    See Also
    --------
    find_threshold : The threshold of g that has a given probability.
    sweep : Estimates at many values of a parameter.

    Examples
    --------
    A resistance R carries a load S. Both are normal, so the exact answer is Phi(-4) = 3.17e-05.

    >>> import tailprob as tp
    >>> inputs = {"R": tp.normal(mean=40, sd=4), "S": tp.normal(mean=20, sd=3)}
    >>> problem = tp.Problem(lambda R, S: R - S, inputs)
    >>> result = tp.estimate(problem, seed=1)
    >>> print(result.status, f"{result.probability:.0e}", round(result.reliability_index, 1))
    converged 3e-05 4.0

    Another method is chosen by its name.

    >>> print(f"{tp.estimate(problem, 'form').probability:.2e}")
    3.17e-05
    """
    options = Options(
        target_cv=target_cv,
        max_calls=max_calls,
        seed=seed,
        workers=workers,
        executor=executor,
        store=store,
        progress=progress,
        trust_store=trust_store,
    )
    with open_campaign(problem, method, **options) as campaign:
        result = campaign.result_of(campaign.run)
    if result.probability > 0.5 and type(problem) is Problem and "threshold" not in result.settings:
        hint = "Failure is more likely than not. It means g <= 0, as in capacity - demand: is the sign right?"
        return replace(result, warnings=(*result.warnings, hint))
    return result


@contextlib.contextmanager
def open_campaign(
    problem: Problem | EventUnion, method: Method | str, estimates: float = 1, /, **options: Unpack[Options]
) -> Iterator[Campaign]:
    """Check the arguments, open the workers and the store, and yield the campaign that uses them.

    `problem`, `method` and the `options` are as for `estimate`, with the same defaults. A store remembers the seed.
    `estimates` is the question's work, in estimates that start from a neighbour's, such as a sweep's values. If
    the `with` block comes to wait for calls of an offline model, `CallsNeeded` is raised with their batch.
    """
    chosen_method, options = _checked_arguments(problem, method, options)
    target_cv = options["target_cv"]
    budget = budget_for(
        problem, chosen_method, estimates, target_cv, options["max_calls"], options["store"] is not None
    )
    max_calls = budget.max_calls
    seed = options["seed"]
    with contextlib.ExitStack() as stack:
        dispatcher = stack.enter_context(contextlib.closing(_dispatcher(options["workers"], options["executor"])))
        fresh_seed = secrets.randbits(31)
        store = ledger = None
        if options["store"] is not None:
            assert isinstance(problem, Problem)
            store = Store(options["store"], seldom_written=problem.model.is_offline)
            stack.enter_context(contextlib.closing(store))
            ledger = Ledger(store, problem.row_layout(), dispatcher.call, is_trusting=bool(options["trust_store"]))
            ledger.admit(problem.model)  # This raises if another model made the stored calls.
            # This is the user's seed, or else the stored one, or else the fresh one. The store remembers it.
            seed = store.setting("seed", seed, fresh_seed)
            if problem.model.is_offline:
                chosen_method = _with_remembered_batch_size(chosen_method, store)
        run = Run(
            problem,
            method=chosen_method.name,
            target_cv=target_cv,
            max_calls=max_calls,
            seed=fresh_seed if seed is None else seed,
            evaluator=Evaluator(dispatcher, ledger),
            progress=options["progress"],
        )
        run.is_cheap = budget.is_cheap
        coarse_model = problem.coarse_model if isinstance(problem, Problem) else None
        if coarse_model:
            assert isinstance(problem, Problem)
            layout = problem.row_layout()
            run.coarse = CoarseCalls(coarse_model, problem.coarse_cost, max_calls, dispatcher, store, layout)
        if ledger and run.problem.model.is_offline:
            # The choices of an offline run are stored, so that a replay on another processor makes them again.
            run.decisions = Decisions(
                ledger.store, question_digest(run, repr((chosen_method, run.seed, target_cv, max_calls)))
            )
        campaign = Campaign(chosen_method, run, budget.warnings)
        try:
            yield campaign
        except Waiting as waiting:
            raise CallsNeeded(campaign.open_batch(waiting.requests)) from None


def _checked_arguments(problem: object, method: Method | str, options: Options) -> tuple[Method, Options]:
    """Check the problem and the other arguments of `estimate`, and return the method object and the full options.

    Options that were left out get the defaults of `estimate`.
    """
    for name in options:
        checks.one_of("keyword", name, Options.__annotations__)
    options = cast(Options, {**(estimate.__kwdefaults__ or {}), **options})
    chosen_method = method_from(method)
    _check_problem(problem, chosen_method, options["store"])
    if options["target_cv"] is not None:
        options["target_cv"] = checks.fraction("target_cv", options["target_cv"])
    if options["max_calls"] is not None:
        options["max_calls"] = checks.whole_number("max_calls", options["max_calls"])
    if options["seed"] is not None:
        options["seed"] = checks.whole_number("seed", options["seed"], 0)
    if options["progress"] is not None and not callable(options["progress"]):
        raise InputError("progress must be a function, such as print; it is called with a tp.Progress.")
    return chosen_method, options


def _with_remembered_batch_size(method: Method, store: Store) -> Method:
    """Return the method with the batch size that the store remembers, unless the user has stated one.

    Another size would begin another run, so a size that is left out must not fall back to the method's default.
    """

    def remembered(size: int) -> int:
        # A default size is an int of the subclass `DefaultBatchSize`, which tells it from one that the user gave.
        stated_size = None if isinstance(size, DefaultBatchSize) else size
        return store.setting("batch size", stated_size, int(size))

    return method.with_batch_size(remembered)


def method_from(method: object) -> Method:
    """Return the method object for a name such as "form", or the argument itself if it is a method object."""
    if isinstance(method, Method):
        return method
    if isinstance(method, type) and issubclass(method, Method):
        raise InputError(f"method must be an object or a name: write {method.__name__}() with its brackets.")
    name = method.lower().replace("_", "-") if isinstance(method, str) else method
    checks.one_of("method", name, METHODS)
    return METHODS[str(name)]()


def _check_problem(problem: object, method: Method, store: FilePath | None) -> None:
    """Raise InputError unless this is a problem that can be estimated with this method and this store."""
    if not isinstance(problem, Problem | EventUnion):
        raise InputError(f"problem must be a tp.Problem(limit_state, inputs), not {problem!r:.60}.")
    if isinstance(problem, Problem):
        if problem.model.is_offline:
            _check_offline(problem, store)
        problem.check_names()
        if problem.evidence:
            # A search for a threshold wraps the user's method, as its `inner`.
            automatic(getattr(method, "inner", method), "evidence")  # This raises unless the method is "auto".
    if has_noise(problem):
        check_method(method, store is not None)
    # A `Structured` problem brings a specialised estimator, as a grid with wind farms does.
    if isinstance(problem, Structured) and store is not None:
        raise InputError("A grid with injections, or in AC, is solved here in seconds, and takes no store.")
    # `needs_own_method` says that only this specialised estimator, which "auto" runs, can solve the problem.
    if isinstance(problem, Structured) and problem.needs_own_method and not isinstance(method, Auto):
        raise InputError('This grid, with its outages, has no plain limit state: it takes the method "auto".')
    if isinstance(problem, EventUnion) and (store is not None or not isinstance(method, ALOE | Auto)):
        raise InputError(
            'An EventUnion, such as a grid with outage rates, has no limit state: it takes the method "aloe", '
            "and no store."
        )


def _check_offline(problem: Problem, store: FilePath | None) -> None:
    """Raise InputError if the offline problem has no `store`, or an input or output has the name of the ids' column."""
    if store is None:
        raise InputError("An offline model needs a store, which keeps its open calls: give store= (--store).")
    output_labels = problem.model.layout.labels if problem.model.layout else ()
    if ID in (*problem.row_layout().labels, *output_labels):
        raise InputError(f"{ID!r} names the column of an offline model's ids. Rename that input or output.")


def _dispatcher(workers: int, executor: Executor | None) -> Dispatcher:
    """Check `workers` and `executor`, and return the dispatcher that sends the model's calls to them."""
    workers = checks.whole_number("workers", workers)
    if executor is not None and workers != 1:
        raise InputError("Give workers or executor, not both: an executor has its own workers.")
    if executor is not None and not isinstance(executor, Executor):
        raise InputError("executor must be a concurrent.futures.Executor. For Dask, pass client.get_executor().")
    return Dispatcher(workers, executor)
