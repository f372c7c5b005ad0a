"""pyssf's models as an sktime forecaster. It needs the extra `sktime`."""

from pyssf._extras import require

require("sktime", "sktime", "the sktime forecaster")

from pyssf.sktime.forecaster import StateSpaceForecaster  # noqa: E402

__all__ = ["StateSpaceForecaster"]
