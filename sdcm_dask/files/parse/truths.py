"""The ways to write yes and no."""

import pyarrow as pa
import pyarrow.compute as pc

YES = {"1", "true", "yes", "y", "t"}
NO = {"0", "false", "no", "n", "f"}
_WORDS = pa.array([*YES, "1.0", *NO, "0.0"])


def truth_values(text: pa.Array) -> pa.Array:
    """Convert trimmed text to booleans, with null where it means neither yes nor no."""
    return pc.less_equal(pc.index_in(pc.ascii_lower(text), _WORDS), len(YES))
