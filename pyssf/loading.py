"""Open any file that pyssf has saved."""

import os
from typing import Any

from pyssf.adjust import records as adjustments
from pyssf.adjust.many import load_adjustments
from pyssf.adjust.result import load_adjustment
from pyssf.api.batch import Batch
from pyssf.api.fit import Fit
from pyssf.storage import archive, legacy
from pyssf.storage.files import reported_as_damaged
from pyssf.storage.records import read_record


def load(path: str | os.PathLike[str]) -> Any:
    """Read what the `save` of a fit, a batch or an adjustment wrote. No code in the file is run.

    Parameters
    ----------
    path : path-like

    Returns
    -------
    Fit, Batch, Adjustment or Adjustments

    Raises
    ------
    ValueError
        If the file is damaged, or needs a newer pyssf.
    """
    with open(path, "rb") as file:
        head = file.read(64)
    if head.startswith(archive.SIGNATURE):
        ensemble, is_fit = archive.read(path)
        return Fit(ensemble) if is_fit else Batch(ensemble)
    with reported_as_damaged(path, RecursionError):
        if (kind := adjustments.FORMAT_OF_MANY).encode() in head:
            return load_adjustments(read_record(path, kind, adjustments.VERSION_OF_MANY))
        if adjustments.FORMAT.encode() in head:
            return load_adjustment(read_record(path, adjustments.FORMAT, adjustments.VERSION))
        return Fit(legacy.read_fit(path))
