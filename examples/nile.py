"""Find the break in the flow of the Nile, and model it. Needs pandas."""

from pathlib import Path

import pandas as pd

import pyssf

flow = pd.read_csv(Path(__file__).parent / "data/nile.csv", index_col="year")["flow"]
model = pyssf.LocalLevel() + pyssf.Irregular()
fit = model.fit(flow)
print(fit.summary(), end="\n\n")

shocks = fit.diagnostics().shocks(threshold=3)
for shock in shocks:
    print(f"Suspected {shock.kind} in {shock.at}, t = {shock.t_value:.2f}")

# With the step in the model, nothing is left for the level to do: its variance is exactly zero.
model += pyssf.Intervention(shocks[0].at, shocks[0].kind)
print("", model.fit(flow).summary(), sep="\n")
