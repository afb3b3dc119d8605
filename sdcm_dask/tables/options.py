"""What the user says about their tables."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from sdcm_dask.rules import one_of

UNKNOWN = one_of("drop", "add", "error")
DECIMAL = one_of(".", ",")


@dataclass(frozen=True)
class TableOptions:
    """`features=None` means every other column, and `label=None` that no node is labelled."""

    id: str | None
    label: str | None = None
    src: str | None = None
    dst: str | None = None
    weight: str | None = None
    sample_weight: str | None = None
    features: Sequence[str] | None = None
    categorical: Sequence[str] = ()
    positive: Any = None
    unlabeled: Any = None
    unknown: str = "drop"
    decimal: str | None = None
    na_values: Sequence[str] = ()

    def __post_init__(self) -> None:
        UNKNOWN.check(option("unknown"), self.unknown)
        DECIMAL.or_none().check(option("decimal"), self.decimal)
        plain: dict[str, Any] = {
            "features": None if self.features is None else _texts(self.features),
            "categorical": _texts(self.categorical),
            "na_values": _texts(self.na_values),
            "positive": _plain(self.positive),
            "unlabeled": _plain(self.unlabeled),
        }
        for name in ("id", "label", "src", "dst", "weight", "sample_weight"):
            plain[name] = None if getattr(self, name) is None else str(getattr(self, name))
        for name, value in plain.items():
            object.__setattr__(self, name, value)

    def to_json(self) -> dict[str, Any]:
        return {name: list(v) if isinstance(v, tuple) else v for name, v in asdict(self).items()}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "TableOptions":
        return cls(**saved)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def option(name: str) -> str:
    """An option as a flag and as a keyword, for messages."""
    return f"{flag(name)} ({name}=)"


def _texts(values: Any) -> tuple[str, ...]:
    if values is None:
        return ()
    if isinstance(values, str | int | float):
        return (str(values),) if values != "" else ()
    return tuple(dict.fromkeys(map(str, values)))


def _plain(value: Any) -> Any:
    """A value that JSON can hold, NumPy's scalars included."""
    value = value.item() if hasattr(value, "item") else value
    if value != value:  # NaN is blank already.
        return None
    return value if value is None or isinstance(value, str | int | float) else str(value)
