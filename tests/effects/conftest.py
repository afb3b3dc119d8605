import numpy as np
import pandas as pd
import pytest

from tests.helpers import small_tables


@pytest.fixture(scope="session")
def survey():
    """A synthetic survey of 600 pupils in 30 schools, and their ties."""
    nodes, links = small_tables(600, 2_000, labeled=0.9)
    rng = np.random.default_rng(1)
    table = pd.DataFrame(
        {
            "id": nodes["id"],
            "y": nodes["y"],
            "age": nodes["a"] + 10,
            "money": np.exp(2 - nodes["b"] / 2),
            "sex": rng.choice(["boy", "girl"], 600),
            "track": rng.choice(["low", "mid", "high"], 600),
            "works": rng.integers(2, size=600),
            "dating": rng.random(600) < 0.3,
            "school": nodes["id"] // 20,
        }
    )
    return table, links[["src", "dst"]]
