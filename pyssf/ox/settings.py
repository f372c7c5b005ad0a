"""What Ox keeps globally: the random generator, the big kappa and the switch for warnings."""

from copy import deepcopy
from dataclasses import dataclass, field

import numpy as np

from pyssf.inputs.numbers import Floats, as_count, as_number
from pyssf.system.ssf import Seed


@dataclass
class Settings:
    """The state of this process."""

    kappa_factor: float = 1e5
    warns: bool = True
    # Like Ox, start from a fixed seed, so that a program prints the same at each run.
    generator: np.random.Generator = field(default_factory=lambda: np.random.default_rng(0))


SETTINGS = Settings()


def kappa(omega: Floats) -> float:
    """Return the variance that a diffuse mark stands for in the Basic functions."""
    return SETTINGS.kappa_factor * max(1.0, float(omega.diagonal().max()))


def set_kappa_factor(factor: float) -> float:
    """Set c in ``kappa = c * max(1, largest diagonal entry of mOmega)``; it starts at 1e5.

    Returns
    -------
    float
        The previous factor.
    """
    factor, before = as_number("factor", factor), SETTINGS.kappa_factor
    if factor <= 0:
        raise ValueError(f"factor must be positive, got {factor:g}")
    SETTINGS.kappa_factor = factor
    return before


@dataclass(frozen=True)
class CurrentSeed:
    """The state of the generator, to which `ranseed` can return."""

    _generator: np.random.Generator = field(repr=False)


def ranseed(seed: Seed | CurrentSeed) -> CurrentSeed:
    """Seed `rann`, `ranu` and SsfCondDens's draws, or hand them a NumPy generator.

    As in Ox, 0 only reads the current seed, and -1 returns to the first. The numbers are not those
    of Ox.

    Returns
    -------
    The current seed, which a later call takes to draw the same numbers again.
    """
    code = seed if isinstance(seed, int | float | np.number) else None
    if isinstance(seed, CurrentSeed):
        SETTINGS.generator = deepcopy(seed._generator)
    elif code != 0:
        SETTINGS.generator = np.random.default_rng(0 if code == -1 else seed)
    return CurrentSeed(deepcopy(SETTINGS.generator))


def rann(rows: int, columns: int) -> Floats:
    """Draw a matrix of standard normal numbers."""
    return SETTINGS.generator.standard_normal(_shape(rows, columns))


def ranu(rows: int, columns: int) -> Floats:
    """Draw a matrix of numbers that are uniform between 0 and 1."""
    return SETTINGS.generator.random(_shape(rows, columns))


def _shape(rows: int, columns: int) -> tuple[int, int]:
    return as_count("rows", rows, 0), as_count("columns", columns, 0)


def SsfWarning(flag: bool) -> None:
    """Switch the warning about diffuse states that the data do not identify."""
    SETTINGS.warns = bool(flag)


def SsfVersion() -> float:
    """Return the version of SsfPack whose interface this module follows."""
    return 3.02


def SsfAbout() -> None:
    """Print a banner."""
    print("pyssf.ox: the interface of SsfPack 3.02, independent of SsfPack and its authors")
