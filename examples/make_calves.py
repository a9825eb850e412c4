"""Simulate the tutorial's workbook, calves.xlsx. Needs openpyxl."""

import itertools
import tempfile
from pathlib import Path

import pandas as pd

from app import api

TRUTH = {"outside": 0.01, "within_pen": 0.025, "clearance": 0.07, "prevalence": 0.15, "sensitivity": 0.85}
HERE = Path(__file__).parent

pens = [[f"{4 * pen + calf:03}" for calf in range(1, 5)] for pen in range(20)]
contacts = pd.DataFrame([pair for pen in pens for pair in itertools.combinations(pen, 2)], columns=["Calf", "Pen mate"])
visits = pd.DataFrame(itertools.product(itertools.chain(*pens), range(0, 64, 7), ["neg"]))
with tempfile.TemporaryDirectory() as scratch:
    drawn = api.simulate(
        HERE / "calves.yaml",
        observations=visits.set_axis(["Calf", "Date", "swab"], axis=1),
        edges=contacts,
        model={"parameters": TRUTH},
        out=scratch,
    ).table("observations")
dates = (pd.Timestamp("2024-03-04") + pd.to_timedelta(drawn["time"], "D")).dt.date
swabs = pd.DataFrame({"Calf": drawn["node"], "Date": dates, "Swab": drawn["swab"]})
swabs.loc[swabs.sample(frac=0.04, random_state=0).index, "Swab"] = None  # lost on the way to the laboratory
with pd.ExcelWriter(HERE / "calves.xlsx") as book:
    swabs.to_excel(book, sheet_name="Swabs", index=False)
    contacts.to_excel(book, sheet_name="Contacts", index=False)
