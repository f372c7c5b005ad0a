"""Measure the effect of the British seat belt law, after Harvey and Durbin (1986).

Needs pandas and matplotlib, and writes seat_belts.png to the current folder.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import pyssf

data = pd.read_csv(
    Path(__file__).parent / "data/seatbelts.csv", index_col="month", parse_dates=True
)
y = np.log(data["drivers"]).rename("log drivers killed or seriously injured")
x = np.log(data[["PetrolPrice"]])

model = (
    pyssf.LocalLevel()
    + pyssf.Seasonal(12, "trigonometric")
    + pyssf.Regression(name="petrol price")
    + pyssf.Intervention("1983-02", "step", name="law")
    + pyssf.Irregular()
)
fit = model.fit(y, x)
print(fit.summary())

law = fit.coefficients["law"]
effect, low, high = np.expm1(law.estimate + law.std_error * np.array([0, -1.96, 1.96]))
print(f"\nThe law changed casualties by {effect:.1%} (95% between {low:.1%} and {high:.1%})")
fit.plot().savefig("seat_belts.png", dpi=90)
