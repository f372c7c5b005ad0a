"""The paths by which pickles of earlier releases name private classes."""

import sys
from importlib import import_module
from types import ModuleType

MOVED = {
    "pyssf.estimation.approximation": {"Compound": "pyssf.results.compound"},
    "pyssf.estimation.design": {"Design": "pyssf.inputs.design"},
    "pyssf.estimation.families": {
        "Binomial": "pyssf.families.binomial",
        "NegativeBinomial": "pyssf.families.negative_binomial",
        "Poisson": "pyssf.families.negative_binomial",
        "StudentT": "pyssf.families.student_t",
    },
    "pyssf.description.design": {"Design": "pyssf.inputs.design"},
    "pyssf.results.fit": dict.fromkeys(["Fit", "Member", "Coefficient"], "pyssf.api.fit"),
    "pyssf.results.posterior": {"Posterior": "pyssf.api.posterior"},
    "pyssf.results.tracker": {"FitTracker": "pyssf.api.tracker"},
    "pyssf.batch.batch": {"Batch": "pyssf.api.batch"},
    "pyssf.batch.backtest": {"Backtest": "pyssf.api.backtest"},
    "pyssf.batch.folder": {"BatchFolder": "pyssf.api.folder"},
    "pyssf.batch.forecasts": {"Forecasts": "pyssf.results.forecasts"},
    "pyssf.batch.frames": {"Form": "pyssf.inputs.panels.form"},
    "pyssf.batch.panel": dict.fromkeys(["Panel", "Observations"], "pyssf.inputs.panels.panel"),
    "pyssf.estimation.mixture": {"Mixture": "pyssf.results.mixture"},
    "pyssf.estimation.summary": {"Summary": "pyssf.results.summary"},
}


def restore_old_paths() -> None:
    """Let each old module be imported, with the classes that it had."""
    for path, homes in MOVED.items():
        sys.modules[path] = module = ModuleType(path)
        for name, home in homes.items():
            setattr(module, name, getattr(import_module(home), name))
