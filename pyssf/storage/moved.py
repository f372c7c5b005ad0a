"""The paths by which pickles of earlier releases name private classes."""

import sys
from importlib import import_module
from types import ModuleType

MOVED = {
    "pyssf.estimation.approximation": {"Compound": "pyssf.results.compound"},
    "pyssf.estimation.design": {"Design": "pyssf.description.design"},
    "pyssf.estimation.families": {
        "Binomial": "pyssf.families.binomial",
        "NegativeBinomial": "pyssf.families.negative_binomial",
        "Poisson": "pyssf.families.negative_binomial",
        "StudentT": "pyssf.families.student_t",
    },
    "pyssf.estimation.mixture": {"Mixture": "pyssf.results.mixture"},
    "pyssf.estimation.summary": {"Summary": "pyssf.results.summary"},
}


def restore_old_paths() -> None:
    """Let each old module be imported, with the classes that it had."""
    for path, homes in MOVED.items():
        sys.modules[path] = module = ModuleType(path)
        for name, home in homes.items():
            setattr(module, name, getattr(import_module(home), name))
