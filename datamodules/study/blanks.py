"""Arrays of results: int8 positions with NO_RESULT or, once a study has a numeric test, float32 with NaN."""

import numpy as np

from app.model.declaration import Test
from app.model.study import NO_RESULT


def result_type(tests: tuple[Test, ...]) -> np.dtype:
    return np.dtype(np.int8 if all(test.results for test in tests) else np.float32)


def no_results(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return np.full(shape, np.nan if dtype.kind == "f" else NO_RESULT, dtype=dtype)
