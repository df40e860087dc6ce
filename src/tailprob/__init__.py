"""Rare-event probabilities from few model calls, with an error bar that holds.

Describe a model and its random inputs as a `Problem`, and pass that to `estimate`, `sweep`, `solve`, `optimize` or
`lifetime`. Evidence is added with `Problem.given`. Only the names in `__all__` here, and in the submodules `grid`,
`plot`, `examples` and `details`, are public.
"""

import lazy_loader

# The names are listed in __init__.pyi, and each is imported when it is first used.
__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)

# A star import leaves out the submodules, which need extras.
__all__ = [name for name in _names if name not in ("details", "examples", "grid", "plot")]
