"""Forecast sales across a price change, with the model of Ueda (1994).

Sales are a smooth trend, a seasonal, a step at the price change, and noise. The data are
simulated, so the estimate can be set beside the truth.
"""

import numpy as np

import pyssf

MONTHS, AHEAD, PRICE_CHANGE, TRUE_STEP = 96, 12, 60, -40.0

months = np.arange(MONTHS + AHEAD)
noise = pyssf.ssf_smooth_trend(0.02, irregular_var=16) + pyssf.ssf_seasonal(12, 1.0, "lag")
pattern = 500 + 1.5 * months + 30 * np.sin(2 * np.pi * months / 12)
sales = pattern + TRUE_STEP * (months >= PRICE_CHANGE) + noise.simulate(len(months), rng=0).y

model = (
    pyssf.SmoothTrend(2)
    + pyssf.Seasonal(12, "lag")
    + pyssf.Intervention(PRICE_CHANGE, "step", name="price")
    + pyssf.Irregular()
)
fit = model.fit(sales[:MONTHS])
print(fit.summary())
print(f"\nThe true step is {TRUE_STEP}\n\nmonth  forecast  95% interval   sales")
ahead = fit.forecast(AHEAD)
for row in zip(months[MONTHS:], ahead.mean, *ahead.interval(), sales[MONTHS:], strict=True):
    print("{:5}  {:8.0f}  {:5.0f} to {:.0f}  {:6.0f}".format(*row))
