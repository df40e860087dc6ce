"""Regenerate every table in the docs, or those named: run_all.py [module | module.function] ..."""

import importlib
import sys
import time

MODULES = [
    "scoreboard",
    "traps",
    "questions",
    "cheap",
    "physical_questions",
    "hard_questions",
    "design",
    "tutorials",
    "picture",
    "method_figures",
    "guide_figures",
    "references",
    "aloe",
    "cross_entropy",
    "classical",
    "plate",
    "grids",
    "outages",
    "wind_grids",
    "inputs",
    "fits",
    "extremes",
    "readers",
    "parallel",
    "offline",
    "coarse",
    "lifetimes",
    "dynamics",
    "noise",
    "timing",
]

if __name__ == "__main__":
    for name in sys.argv[1:] or MODULES:
        module_name, _, only = name.partition(".")
        for study in importlib.import_module(module_name).STUDIES:
            if only in ("", study.__name__):
                start = time.monotonic()
                study()
                print(f"{module_name}.{study.__name__} took {time.monotonic() - start:.0f} s", flush=True)
