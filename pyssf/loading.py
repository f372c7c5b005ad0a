"""Open any file that pyssf has saved."""

import os
from typing import Any

from pyssf.adjust import records as adjustments
from pyssf.adjust.many import load_adjustments
from pyssf.adjust.result import load_adjustment
from pyssf.api.batch import Batch
from pyssf.api.fit import Fit
from pyssf.batch import files
from pyssf.results import records
from pyssf.storage.files import reported_as_damaged


def load(path: str | os.PathLike[str]) -> Any:
    """Read what the `save` of a fit, a batch or an adjustment wrote. No code in the file is run.

    Parameters
    ----------
    path : path-like

    Returns
    -------
    Fit, Batch, Adjustment or Adjustments
        A fit forecasts, simulates, updates and has a summary, but holds no past data.

    Raises
    ------
    ValueError
        If the file is damaged, or needs a newer pyssf.
    """
    with open(path, "rb") as file:
        head = file.read(64)
    if head.startswith(b"PK"):
        return Batch(files.read(path))
    with reported_as_damaged(path, RecursionError):
        if (kind := adjustments.FORMAT_OF_MANY).encode() in head:
            return load_adjustments(records.read(path, kind, adjustments.VERSION))
        if adjustments.FORMAT.encode() in head:
            return load_adjustment(records.read(path, adjustments.FORMAT, adjustments.VERSION))
        return Fit(records.read_fit(path))
