"""Models that tailprob never starts. Their calls are handed out, and their results are told back."""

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
    """A solver that runs elsewhere: `ask` hands out its calls, and `tell` takes back their results.

    `outputs` are the names of what it gives, or a dict with the length of each, where 0 is one number.
    `inputs` are the inputs and parameters that it takes, if not all. Its calls stay good when the others change.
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
        lengths = self.outputs if isinstance(self.outputs, Mapping) else dict.fromkeys(self.outputs, 0)
        counted = (checks.whole_number(f"The length of {name!r}", length, 0) for name, length in lengths.items())
        return within_limit(Layout(tuple(lengths), tuple(counted)))


def _check_names(what: str, names: object) -> None:
    is_list = isinstance(names, Collection) and not isinstance(names, str) and len(names) > 0
    if not (is_list and isinstance(names, Collection) and all(isinstance(n, str) and n.strip() for n in names)):
        raise InputError(f'An offline model\'s {what} are a list of names, such as ["a", "b"], not {names!r:.60}.')
    if len(set(names)) < len(names):
        raise InputError(f"An offline model's {what} have a name twice. Give each once.")


class OfflineModel(Model):
    """One that stands in for an `inner` model shares that one's stores."""

    is_offline = True

    def __init__(self, layout: Layout | None, sees: Collection[str] | None, inner: Model | None = None) -> None:
        self.layout, self.sees, self.inner = layout, sees, inner

    @classmethod
    def of(cls, offline: Offline, arguments: Arguments) -> "OfflineModel":
        for name in offline.inputs or ():
            checks.one_of("input of the offline model", name, arguments.lengths)
        for name in (name for name in offline.outputs if name in arguments.lengths):
            raise InputError(f"{name!r} names both an output and an input. Rename one.")
        return cls(offline.layout(), offline.inputs and frozenset(offline.inputs))

    def __call__(self, x: Array) -> CallResults:
        raise InputError("An offline model cannot be called here. Its calls are handed out by ask.")

    def describe(self) -> str:
        return f"{(self.inner and self.inner.describe()) or 'a solver'}, run elsewhere"

    def identity(self) -> dict[str, str]:
        return self.inner.identity() if self.inner else {"where the model runs": "offline"}

    def fingerprint(self) -> str:
        return self.inner.fingerprint() if self.inner else "offline"

    def as_seen(self, x: Array) -> Array:
        return self.inner.as_seen(x) if self.inner else x
