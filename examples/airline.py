"""Fit Box and Jenkins's airline model, then run it month by month as a service would.

Needs pandas, and writes airline.json to the current folder.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import pyssf

data = pd.read_csv(Path(__file__).parent / "data/airpassengers.csv", index_col=0, parse_dates=True)
y = np.log(data["passengers"]).to_period()
model = pyssf.Arima((0, 1, 1), (0, 1, 1, 12))
print(model.fit(y).summary())

print("\nOne month ahead, with the parameters as estimated at the end of 1959")
model.fit(y[:"1959-12"]).save("airline.json")
for month, value in y["1960-01":].items():
    fit = pyssf.load("airline.json")
    lower, upper = (np.exp(end[month]) for end in fit.forecast(1).interval(0.95))
    print(f"  {month}  {lower:.0f} to {upper:.0f}, and it was {np.exp(value):.0f}")
    fit.update(y[month:month]).save("airline.json")
