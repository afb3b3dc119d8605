"""The `sdcm` command. The work is imported only once a command runs, so that help is instant."""

import sys
from functools import partial
from typing import Any

import click

from sdcm_dask.cli.options import CLUSTER, MODEL, READING, TABLES, GroupedCommand

_OUT = partial(click.option, "--out", required=True)
_SEED = click.option(
    "--seed", type=int, metavar="N", help="Seeds communities, folds and sampling [default: 0]."
)
_WARM_START = click.option("--warm-start", metavar="DIR", help="Start from this earlier model.")
_GROUPS = {"tables": TABLES, "settings": MODEL}
_MODELS = click.Choice(
    ["llgr", "boosted", "lcgr", "logit", "glm", "latent-class", "nested", "mixed", "peers"]
)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="sdcm-dask")
def main() -> None:
    """Predict and explain the choices of connected choosers.

    Exit status: 0 done, 2 bad input or usage, 3 written but not converged, 4 the nightly gate failed.
    """


main.command_class = GroupedCommand


def _with_link_settings(tables: dict[str, Any]) -> dict[str, Any]:
    """Move --ignore-values and --fold-values into the settings of every link table."""
    settings = {key: tables.pop(f"{key}_values") for key in ("ignore", "fold") if f"{key}_values" in tables}
    if "links" in tables:
        return tables | {
            "links": {name: {"table": table, **settings} for name, table in tables["links"].items()}
        }
    if settings:
        raise click.UsageError(
            f"--{min(settings)}-values is for the tables of --links. Give those, or leave it out."
        )
    return tables


def _with_event_times(tables: dict[str, Any]) -> dict[str, Any]:
    """Move --events-time into the settings of the tables of events."""
    events, times = tables.get("events", {}), tables.pop("events_time", [None])
    if (len(times) != 1 and len(times) != len(events)) or (times[0] and not events):
        raise click.UsageError(
            "--events-time names one column for all the tables of --events, or one for each."
        )
    if not events:
        return tables
    pairs = zip(events.items(), times * len(events), strict=False)
    return tables | {"events": {name: {"table": table, "time": time} for (name, table), time in pairs}}


def _run(command: str, given: dict[str, Any], *groups: str) -> None:
    """Call the command's function, with the options of each named group as one dict."""
    from sdcm_dask.cli.terminal import run_command

    grouped = {name: _GROUPS[name].take(given) for name in groups}
    if "tables" in grouped:
        grouped["tables"] = _with_event_times(_with_link_settings(grouped["tables"]))
    if given.get("nodes", "") is None and given["choices"] is None:
        raise click.UsageError("Missing argument 'NODES'.")
    shared = {
        option.name for group in (*(_GROUPS[name] for name in groups), CLUSTER) for option in group.options
    }
    own = {name: value for name, value in given.items() if name not in shared}
    sys.exit(run_command(command, own | grouped, CLUSTER.take(given)))


@CLUSTER
@MODEL
@TABLES
@main.command()
@click.argument("nodes", required=False)
@click.argument("edges", required=False)
@_OUT(metavar="DIR", help="The folder for scores, coefficients and the report.")
@click.option(
    "--model",
    type=_MODELS,
    default="llgr",
    metavar="NAME",
    help="llgr (default), boosted, lcgr, logit, glm, latent-class, nested, mixed or peers.",
)
@click.option("--intervals", is_flag=True, help="Add marginal effects, standard errors and 95% intervals.")
@click.option(
    "--errors",
    type=click.Choice(["classical", "robust", "clustered"]),
    help="The logit's kind of errors [default: clustered by --cluster, or by a chooser of several choices].",
)
@_SEED
@_WARM_START
@click.option("--resume", is_flag=True, help="Continue an interrupted fit from its checkpoint.")
def fit(**given: Any) -> None:
    """Fit a model, and score every node.

    Give a node table with an edge table, --links or --link-columns; a table of events with --time; or as NODES alone
    a graph from `sdcm prepare`. With --choices, both tables may be left out.
    """
    _run("fit", given, "tables", "settings")


@CLUSTER
@TABLES
@main.command(short_help="Check tables, and store them as a graph.")
@click.argument("nodes", required=False)
@click.argument("edges", required=False)
@_OUT(metavar="GRAPH", help="The folder for the graph.")
@_SEED
@_WARM_START
def prepare(**given: Any) -> None:
    """Check a node table with an edge table or --links, and store them as a graph for many fits."""
    _run("prepare", given, "tables")


@CLUSTER
@READING
@main.command(short_help="Score the current tables with a saved model.")
@click.argument("model", metavar="DIR")
@click.argument("nodes", required=False)
@click.argument("edges", required=False)
@_OUT(metavar="DIR2", help="The folder for the scores.")
def score(**given: Any) -> None:
    """Score the current tables with the model in DIR, without fitting.

    Give the full tables. Nodes need no labels. Events are each scored as of their own time, with the labels in the
    table that had arrived by then.
    """
    _run("score", given, "tables")


@CLUSTER
@MODEL
@TABLES
@main.command(short_help="Compare models on held-out labels.")
@click.argument("nodes", required=False)
@click.argument("edges", required=False)
@click.option(
    "--model",
    "models",
    type=_MODELS,
    multiple=True,
    metavar="NAME",
    help="A model to compare. Repeat it for each [default: logit, latent-class, llgr and lcgr; for events, logit, "
    "llgr and boosted; with --outcome, glm and llgr].",
)
@click.option("--folds", type=int, default=5, metavar="N", help="Folds of cross-validation [default: 5].")
@click.option("--repeats", type=int, default=1, metavar="N", help="Times to draw the folds [default: 1].")
@_SEED
def compare(**given: Any) -> None:
    """Cross-validate several models on the same folds or, with times, on the same periods of later rows.

    Give a node table with an edge table or --links, or as NODES alone a graph from `sdcm prepare`. A model option goes
    to each model that has it.
    """
    _run("compare", given, "tables", "settings")


@main.command()
@click.argument("models", metavar="DIR...", nargs=-1, required=True)
@click.option(
    "--format",
    "form",
    type=click.Choice(["text", "latex", "markdown", "html"]),
    default="text",
    help="[default: text]",
)
@click.option(
    "--scale",
    type=click.Choice(["effects", "log_odds", "odds_ratios"]),
    help="[default: effects, if every model has them]",
)
@click.option(
    "--beneath",
    type=click.Choice(["std_error", "z", "p_value", "interval"]),
    multiple=True,
    default=["std_error"],
    help="What stands under each estimate. Repeat it for more [default: std_error].",
)
@click.option("--robust", is_flag=True, help="Give Logit's log-odds robust errors.")
@click.option("--stars/--no-stars", default=True, help="Mark small p-values [default: on].")
@click.option("--digits", type=int, default=3, metavar="N", help="Decimals [default: 3].")
def table(**given: Any) -> None:
    """Print saved models side by side, as a table for a paper."""
    _run("table", given)


@CLUSTER
@main.command("what-if", short_help="Say what follows if some nodes change.")
@click.argument("model", metavar="DIR")
@click.option("--ids", metavar="A,B", help="The nodes that change.")
@click.option("--ids-from", metavar="TABLE", help="Or a table with their ids, in the model's id column.")
@click.option("--best", type=click.IntRange(1), metavar="N", help="Or the N nodes whose change matters most.")
@click.option(
    "--set", "features", multiple=True, metavar="COL=VALUE", help="Their new feature. Repeat it for each."
)
@click.option("--choice", metavar="VALUE", help="Or the choice that they are held at.")
@click.option(
    "--start", metavar="PERIOD", help="In a panel, when the change begins [default: the first period]."
)
@click.option("--intervals/--no-intervals", default=True, help="Add 95% intervals [default: on].")
@click.option("--out", metavar="DIR2", help="A folder for the table, a figure and each node's change.")
def what_if(**given: Any) -> None:
    """Say what follows if some nodes change, by the model of --model peers in DIR."""
    _run("what_if", given)


@CLUSTER
@main.command(short_help="Test ties that should not matter.")
@click.argument("model", metavar="DIR")
def placebo(**given: Any) -> None:
    """Test ties that should not matter, beside the model of --model peers in DIR."""
    _run("placebo", given)


@main.command(short_help="Fit, check and publish a list to review.")
@click.argument("config")
@click.option("--as-of", metavar="DATE", help="Leave out later accounts, links and labels [default: now].")
@click.option(
    "--accept",
    multiple=True,
    metavar="KEY",
    help="Pass this check of [gate] tonight, and record what it found. Repeat it for each.",
)
def nightly(**given: Any) -> None:
    """Link accounts, fit, check and publish, as the TOML file CONFIG says."""
    _run("nightly", given)


@main.command(short_help="Judge the nightly job on past dates.")
@click.argument("config")
@click.option("--from", "start", required=True, metavar="DATE", help="The first date to replay.")
@click.option("--to", "end", required=True, metavar="DATE", help="The last date that may be replayed.")
@click.option("--every", default="30d", metavar="TIME", help="The step between dates [default: 30d].")
@_OUT(metavar="DIR", help="The folder for the table and the lists.")
def backtest(**given: Any) -> None:
    """Replay the nightly job of CONFIG at past dates, and judge it by the labels that came later."""
    _run("backtest", given)
