import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    row = np.arange(60)
    return pd.DataFrame(
        {
            "id": row // 2,
            "time": rng.exponential(size=60),
            "event": (row % 4 > 0).astype(int),
            "x": rng.normal(size=60),
            "z": rng.uniform(1, 2, size=60),
            "k": row % 5,
            "g": np.array(["b", "a", "c"], object)[row % 3],
            "w": rng.uniform(1, 2, size=60),
        }
    )
