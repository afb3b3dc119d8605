"""The command line's options, in groups. One that is not given arrives as None, and keeps its Python default."""

import re
from collections.abc import Iterable
from copy import copy
from functools import partial
from typing import Any

import click

from sdcm_dask.options import OPTIONS, SCORING, Option
from sdcm_dask.wording import flag


def _names(_context: Any, _parameter: Any, text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",") if name.strip()]


def _or_auto(kind: type, _context: Any, _parameter: Any, text: str | None) -> float | str | None:
    try:
        return text if text is None or text == "auto" else kind(text)
    except ValueError:
        raise click.BadParameter(
            f"{text!r} is neither a {'whole ' if kind is int else ''}number nor auto."
        ) from None


def _pairs(texts: Iterable[str], example: str) -> dict[str, str]:
    pairs = [text.partition("=") for text in texts]
    found = {name.strip(): value for name, _, value in pairs}
    if not all([*found, *found.values()]) or len(found) < len(pairs):
        raise click.BadParameter(f"give each kind once, as in {example}.")
    return found


def _links(_context: Any, _parameter: Any, texts: tuple[str, ...]) -> dict[str, str] | None:
    return _pairs(texts, "--links device=devices.csv") or None


def _events(_context: Any, _parameter: Any, texts: tuple[str, ...]) -> dict[str, str] | None:
    return _pairs(texts, "--events orders=orders.csv") or None


def _weights(_context: Any, _parameter: Any, text: str | None) -> dict[str, float] | None:
    try:
        return (
            None
            if text is None
            else {name: float(value) for name, value in _pairs(text.split(","), "device=1,card=2").items()}
        )
    except ValueError:
        raise click.BadParameter(f"{text!r} is not like device=1,card=2.") from None


def _nests(_context: Any, _parameter: Any, text: str | None) -> dict[str, list[str]] | None:
    if text is None:
        return None
    pairs = _pairs(text.split(","), "transit=bus+train")
    return {name: [one.strip() for one in members.split("+")] for name, members in pairs.items()}


def _random(_context: Any, _parameter: Any, text: str | None) -> dict[str, str] | None:
    if text is None:
        return None
    written = [
        one.rpartition("=") for one in text.split(",")
    ]  # A term such as time:alt=car has the sign too.
    if not all(name for name, _, _ in written):
        raise click.BadParameter(f"{text!r} is not like time=normal,cost=-lognormal.")
    return {name.strip(): distribution.strip() for name, _, distribution in written}


class OptionGroup:
    """Options that commands share. As a decorator it adds them all, and `take` picks out the given ones."""

    def __init__(self, title: str, *options: click.Option) -> None:
        self.title, self.options = title, options

    def __call__(self, command: click.Command) -> click.Command:
        command.params.extend(self.options)
        return command

    def take(self, given: dict[str, Any]) -> dict[str, Any]:
        return {name: given[name] for o in self.options if given.get(name := str(o.name)) is not None}


def _option(flag: str, metavar: str | None, help: str, **more: Any) -> click.Option:
    return click.Option(flag.split(), metavar=metavar, help=help, default=None, **more)


def _choice(flag: str, choices: str, help: str) -> click.Option:
    return _option(flag, choices, help, type=click.Choice(choices.split("|")))


def _table_option(name: str, declared: Option) -> click.Option:
    metavar = declared.metavar or ""
    if name == "constants":
        return _option("--constants/--no-constants", None, declared.help)
    if metavar.endswith("A,B"):
        return _option(flag(name), metavar, declared.help, callback=_names)
    if "|" in metavar:
        return _choice(flag(name), metavar, declared.help)
    parsing: dict[str, dict] = {"": {"is_flag": True}, "N": {"type": int}}
    return _option(flag(name), declared.metavar, declared.help, **parsing.get(metavar, {}))


def _without_default(declared: Option) -> Option:
    return declared._replace(help=re.sub(r" \[default: .*\]", "", declared.help))


_LINKS = (
    _option(
        "--links",
        "KIND=TABLE",
        "A table of ids and the values that they share. Repeat it for each kind.",
        multiple=True,
        callback=_links,
    ),
    _option("--ignore-values", "A,B", "Placeholders in those tables, which link nobody.", callback=_names),
    _option("--fold-values", None, "Disregard case and spaces in those values.", is_flag=True),
    _option(
        "--events",
        "NAME=TABLE",
        "A table with many rows for each node, such as orders, to summarise. Repeat it for each.",
        multiple=True,
        callback=_events,
    ),
    _option(
        "--events-time", "A,B", "The column of times in each of those tables, or in all.", callback=_names
    ),
)
_CHOICES = _option("--choices", "TABLE", "A long table, with a row for each situation and alternative.")
TABLES = OptionGroup("Tables", *(_table_option(*item) for item in OPTIONS.items()), _CHOICES, *_LINKS)
READING = OptionGroup(
    "Tables (each as in training by default)",
    *(_table_option(name, _without_default(OPTIONS[name])) for name in SCORING),
    *map(copy, (_CHOICES, *_LINKS)),
)
MODEL = OptionGroup(
    "Model",
    _option(
        "--lam",
        "X|auto",
        "How alike the offsets of linked nodes are. An offset is a node's own addition to its log-odds. "
        "Start with auto [default: 0.1].",
        callback=partial(_or_auto, float),
    ),
    _option("--gamma", "X", "How strongly all offsets are held near 0 [default: 0.001].", type=float),
    _option("--kappa", "X", "How much more they are held in small components [default: 0.5].", type=float),
    _option("--alpha", "X", "The ridge penalty on the coefficients [default: 0.05].", type=float),
    _option("--normalize/--no-normalize", None, "Give the edges of hubs less weight [default: on]."),
    _option(
        "--kind-weights",
        "A=X,B=Y",
        "The weights of the kinds of link [default: equal, or tuned].",
        callback=_weights,
    ),
    _option(
        "--calibrate/--no-calibrate",
        None,
        "Calibrate on held-out labels [default: on with --lam auto].",
    ),
    _option("--base-rate", "X", "The true share of positives, if the labels are biased.", type=float),
    _option("--tol", "X", "Stop when no log-odds move by more [default: 2e-5].", type=float),
    _option("--max-rounds", "N", "Stop, not converged, after N rounds [default: 500].", type=int),
    _option(
        "--classes", "K|auto", "The number of latent classes [default: 2].", callback=partial(_or_auto, int)
    ),
    _option(
        "--coupling", "J", "How strongly linked nodes share a latent class [default: K + 2].", type=float
    ),
    _choice(
        "--e-step",
        "joint|paper",
        "LCGR samples its classes given all labels, or as the paper does [default: joint].",
    ),
    _choice(
        "--cut-edges",
        "halo|ignore",
        "LCGR's sampler uses or ignores the edges between communities [default: halo].",
    ),
    _option("--contextual", None, "With --model peers, add the peers' mean features.", is_flag=True),
    _option(
        "--own-lag", None, "With --model peers in a panel, add a node's own earlier choice.", is_flag=True
    ),
    _option("--restarts", "N", "How many more starts to try for latent classes.", type=int),
    _option(
        "--membership", "A,B", "With --model latent-class, the features that tell the class.", callback=_names
    ),
    _option("--nests", "NAME=A+B,...", "With --model nested, each nest's alternatives.", callback=_nests),
    _option(
        "--nest-parameters", "NAME=X,...", "Hold these nests' parameters at fixed values.", callback=_weights
    ),
    _option(
        "--random",
        "A=normal,...",
        "With --model mixed, the random coefficients: normal, lognormal, -lognormal, triangular or uniform.",
        callback=_random,
    ),
    _option("--draws", "N", "Quasi-random draws for each chooser [default: 600].", type=int),
    _option("--correlated", None, "Let the normal coefficients be correlated.", is_flag=True),
    _option(
        "--panel/--no-panel", None, "A chooser keeps their coefficients in all situations [default: on]."
    ),
    _option("--price", "COL", "The price, for a mixed logit in willingness-to-pay space."),
    _option("--network", None, "With --model nested or mixed, add the neighbours' tastes.", is_flag=True),
)
CLUSTER = OptionGroup(
    "Cluster",
    _option("--workers", "N", "Start N worker processes on this machine.", type=click.IntRange(1)),
    _option("--memory-limit", "SIZE", "For each of those workers, such as 1.5GB."),
    _option("--scheduler", "ADDRESS", "Run on this Dask cluster."),
)


class GroupedCommand(click.Command):
    """A command whose help lists its own options, then each group under its title."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for parameter in self.get_params(ctx):
            title = next(
                (g.title for g in (TABLES, READING, MODEL, CLUSTER) if parameter in g.options), "Options"
            )
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(title, []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)
