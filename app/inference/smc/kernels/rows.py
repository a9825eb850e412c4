"""Moving some rows of a table into lanes and back."""

import numpy as np

from app.kernels.arrays import as_matrix
from app.kernels.jit import part
from app.kernels.lanes import WIDTH, tile_into_lanes, tile_into_rows


@part
def into_lanes(table: np.ndarray, rows: np.ndarray, lanes: np.ndarray) -> None:
    """``lanes[..., k] = table[rows[k]]``"""
    _move(as_matrix(table, len(table), lanes.size // WIDTH), rows, as_matrix(lanes, lanes.size // WIDTH, WIDTH), True)


@part
def into_rows(table: np.ndarray, rows: np.ndarray, lanes: np.ndarray) -> None:
    """``table[rows[k]] = lanes[..., k]``"""
    _move(as_matrix(table, len(table), lanes.size // WIDTH), rows, as_matrix(lanes, lanes.size // WIDTH, WIDTH), False)


@part
def _move(table: np.ndarray, rows: np.ndarray, lanes: np.ndarray, inward: bool) -> None:
    if len(lanes) < WIDTH:
        for column in range(len(lanes)):
            for lane in range(WIDTH):
                if inward:
                    lanes[column, lane] = table[rows[lane], column]
                else:
                    table[rows[lane], column] = lanes[column, lane]
        return
    for column in range(0, len(lanes), WIDTH):  # the last tile overlaps the one before it
        if inward:
            tile_into_lanes(table, rows, lanes, min(column, len(lanes) - WIDTH))
        else:
            tile_into_rows(table, rows, lanes, min(column, len(lanes) - WIDTH))
