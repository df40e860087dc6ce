"""Models that tailprob never starts. Their calls are handed out, and their results are told back.

A call is one evaluation of the model at a row `x` of inputs and parameters. A store is the file that keeps the
calls. It compares digests to notice that a model has changed, and format 1 is its oldest version.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

from tailprob.basics import checks
from tailprob.basics.arrays import Array
from tailprob.errors import InputError
from tailprob.models.arguments import Arguments
from tailprob.models.base import CallResults, Model
from tailprob.models.outputs import Layout, within_limit

ID = "id"  # the column that ties a result to its call


@dataclass(frozen=True)
class Offline:
    """A model that runs elsewhere, such as a solver on a cluster or a test in a laboratory.

    Give it to `Problem` in place of a function. tailprob never starts it: `ask` hands out its calls, and `tell`
    takes back their results.

    Parameters
    ----------
    outputs : sequence of str, or dict of str to int, default ("g",)
        The names of what the solver gives. A dict also gives the length of each, where 0 is one number.
    inputs : sequence of str, optional
        The inputs and parameters that the solver takes. By default it takes all. Its stored calls stay valid
        when the others change.

    Raises
    ------
    InputError
        If a list of names is empty or has a name twice, or a call would give more than 10,000 numbers.

    Examples
    --------
    >>> import tailprob as tp
    >>> problem = tp.Problem(tp.Offline(), {"R": tp.normal(10, 1), "S": tp.normal(5, 1)})
    >>> batch = tp.ask(problem, store="calls.db", seed=1)
    >>> list(batch.columns)
    ['id', 'R', 'S']
    """

    outputs: Sequence[str] | Mapping[str, int] = ("g",)
    _: KW_ONLY
    inputs: Sequence[str] | None = None

    def __post_init__(self) -> None:
        _check_names("outputs", self.outputs)
        if self.inputs is not None:
            _check_names("inputs", self.inputs)
        self.layout()

    def layout(self) -> Layout:
        """Return the names and lengths of the outputs, in the order of their columns."""
        lengths = self.outputs if isinstance(self.outputs, Mapping) else dict.fromkeys(self.outputs, 0)
        checked_lengths = (
            checks.whole_number(f"The length of {name!r}", length, 0) for name, length in lengths.items()
        )
        return within_limit(Layout(tuple(lengths), tuple(checked_lengths)))


def _check_names(what: str, names: object) -> None:
    """Check that `names` is a collection of distinct names. `what` is "inputs" or "outputs"."""
    listed = list(names) if isinstance(names, Collection) and not isinstance(names, str) else []
    if not listed or not all(isinstance(name, str) and name.strip() for name in listed):
        raise InputError(f'An offline model\'s {what} are a list of names, such as ["a", "b"], not {names!r:.60}.')
    if len(set(listed)) < len(listed):
        raise InputError(f"An offline model's {what} have a name twice. Give each once.")


class OfflineModel(Model):
    """The model behind `Offline`, or an ordinary `inner` model whose calls are handed out instead of made.

    With an inner model it has that model's identity, so that both can use the same store. `layout` gives the names
    and lengths of the outputs, or is None if they are not known yet. `sees` holds the inputs and parameters that the
    model depends on, or is None for all.
    """

    is_offline = True

    def __init__(self, layout: Layout | None, sees: Collection[str] | None, inner: Model | None = None) -> None:
        self.layout = layout
        self.sees = sees
        self.inner = inner

    @classmethod
    def of(cls, offline: Offline, arguments: Arguments) -> "OfflineModel":
        """Build the model from the user's description, after checking its names against the problem's `arguments`."""
        for name in offline.inputs or ():
            checks.one_of("input of the offline model", name, arguments.lengths)
        for name in offline.outputs:
            if name in arguments.lengths:
                raise InputError(f"{name!r} names both an output and an input. Rename one.")
        return cls(offline.layout(), offline.inputs and frozenset(offline.inputs))

    def __call__(self, x: Array) -> CallResults:
        """Raise `InputError`, since the calls run elsewhere."""
        raise InputError("An offline model cannot be called here. Its calls are handed out by ask.")

    def describe(self) -> str:
        """Return a phrase for a report, which says that the model ran elsewhere."""
        return f"{(self.inner and self.inner.describe()) or 'a solver'}, run elsewhere"

    def identity(self) -> dict[str, str]:
        """Return the inner model's digests, or a fixed entry if there is no inner model."""
        return self.inner.identity() if self.inner else {"where the model runs": "offline"}

    def fingerprint(self) -> str:
        """Return the inner model's digest for stores of format 1, or a fixed text."""
        return self.inner.fingerprint() if self.inner else "offline"

    def as_seen(self, x: Array) -> Array:
        """Return the rows with any rounding that the inner model applies."""
        return self.inner.as_seen(x) if self.inner else x
