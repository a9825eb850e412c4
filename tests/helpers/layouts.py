"""One table in many layouts, date styles and formats."""

import csv
import io
import os
from datetime import date

import pandas as pd
import pyreadstat

from tests.helpers.workbooks import book

EFFORT = int(os.environ.get("TEST_EFFORT", "1"))  # multiplies the number of cases
DAY_0 = date(2023, 2, 20)
STYLES = ("days", "%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%Y%m%d", "%d-%b-%Y", "%B %d, %Y", "%d%b%Y:00:00:00")
FORMATS = (",", ";", "\t", "xlsx", "parquet", "dta", "sav")
DAMAGE = (
    "",
    " ",
    "NA",
    "?",
    "x",
    '"',
    '"x',
    "-1",
    "0",
    "3",
    "1,5",
    "99999",
    "pos",
    "neg",
    "2032-03-01",
    "31/02/2023",
    "a\nb",
)


def write(rows, form, path, quoted=True):
    frame = pd.DataFrame(rows[1:], columns=rows[0])
    if form in ("dta", "sav"):
        (pyreadstat.write_dta if form == "dta" else pyreadstat.write_sav)(frame, path)
    elif form in ("xlsx", "parquet"):
        path.write_bytes(book(rows) if form == "xlsx" else frame.to_parquet())
    elif quoted:
        csv.writer(text := io.StringIO(), delimiter=form).writerows(rows)
        path.write_text(text.getvalue())
    else:
        path.write_text("".join(form.join(row) + "\n" for row in rows))
