"""Tables and workbooks as people keep them."""

import io

import numpy as np
import openpyxl

SWAB = {"S": {"neg": 0.95, "pos": 0.05}, "I": {"neg": 0.2, "pos": 0.8}}
TERMS = [{"jump": "S -> I", "rate": 0.03}, {"jump": "I -> S", "rate": 0.08}]
MODEL = {"states": ["S", "I"], "initial": {"S": 0.7, "I": 0.3}, "transitions": TERMS, "emissions": {"swab": SWAB}}


def results_of(study):
    return {
        (group.nodes[node], float(group.visit_times[visit])): int(group.results[visit, node, 0])
        for group in study.train
        for visit, node in np.argwhere(group.results[..., 0] >= 0)
    }


def book(rows, **cells):
    workbook, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        workbook.active.append(row)
    for place, value in cells.items():
        workbook.active[place] = value
    workbook.save(buffer)
    return buffer.getvalue()
