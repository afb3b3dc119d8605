"""Recognise Pajek, GraphML, GML, GEXF and UCINET DL files, and parse them with igraph or networkx."""

import html
import io
import re
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sdcm_dask.errors import InputError
from sdcm_dask.files.charsets import open_bytes, open_text
from sdcm_dask.files.in_memory import attribute_columns
from sdcm_dask.networks.file_start import FileStart, text_encoding

_XML_PROLOGUE = r"\s*(?:<[?!](?:--(?s:.*?)--|[^>]*)>\s*)*+"
_STARTS = {
    "GraphML": _XML_PROLOGUE + r"<graphml\b",
    "GEXF": _XML_PROLOGUE + r"<gexf\b",
    "Pajek": r"(?i)(?:\s*+(?:%|/\*|\*network\b).*\n)*+\s*\*vertices\s+\d",
    "GML": r"(?i)(?:\s*+(?:#|creator\b|version\b).*\n)*+\s*graph\s*\[",
    "UCINET DL": r"(?i)\s*dl[\s,]+(?:(?:n|nr|nc|nm)\s*[= ]\s*\d|format\b)",
}
_DRAWING = {"graphics", "LabelGraphics", "viz"}


@dataclass(frozen=True)
class NetworkFile:
    """The nodes and edges of a network file."""

    format: str
    keys: list[Any]
    """What the file's edges call each node: an id in GraphML and GEXF, and a mere number in the others."""
    node_attributes: dict[str, list[Any]]
    ends: list[tuple[int, int]]
    """Positions among the nodes."""
    edge_attributes: dict[str, list[Any]]

    @property
    def has_own_ids(self) -> bool:
        return self.format in ("GraphML", "GEXF")


def network_format(start: FileStart | None) -> str | None:
    return next((name for name, mark in _STARTS.items() if start and re.match(mark, start.text)), None)


def read_network(start: FileStart) -> NetworkFile | None:
    """Parse a whole network file in this process. Returns None if the file is of another kind."""
    import igraph
    import networkx

    format = network_format(start)
    if format is None:
        return None
    errors = (igraph.InternalError, networkx.NetworkXError, SyntaxError, ValueError, KeyError, TypeError)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They are about drawing attributes, which are not used.
            return (_read_xml if format in ("GraphML", "GEXF") else _read_text)(start.path, format)
    except InputError:
        raise
    except errors as error:
        reason = re.sub(r"^Error at \S+ ", "", " ".join(str(error).split())).rstrip(".")[:200]
        raise InputError(
            f"{start.path} is in the {format} format, but could not be read ({reason}). Export it again, as "
            "GraphML or as a CSV file with a row for each edge."
        ) from None


def _read_xml(path: str, format: str) -> NetworkFile:
    import networkx

    with open_bytes(path) as file:
        content = file.read()
    if format == "GEXF":  # The versions agree on nodes and edges, and every networkx reads this one.
        content = re.sub(rb"http://(www\.)?gexf\.net/1\.\d(draft)?", b"http://www.gexf.net/1.2draft", content)
    graph = (networkx.read_gexf if format == "GEXF" else networkx.read_graphml)(io.BytesIO(content))
    position = {key: i for i, key in enumerate(graph)}
    nodes = [graph.graph.get("node_default", {}) | data for _, data in graph.nodes(data=True)]
    edges = [graph.graph.get("edge_default", {}) | data for *_, data in graph.edges(data=True)]
    ends = [(position[src], position[dst]) for src, dst in graph.edges()]
    attributes = {name: values for name, values in attribute_columns(nodes).items() if name not in _DRAWING}
    return NetworkFile(format, list(graph), attributes, ends, attribute_columns(edges))


def _read_text(path: str, format: str) -> NetworkFile:
    import igraph

    with open_text(path, text_encoding(path)) as file:
        text = file.read().lstrip("\ufeff") + "\n"
    if format == "Pajek":
        text = _plain_pajek(text)
    elif format == "UCINET DL":  # igraph wants each keyword on a line of its own.
        text = re.sub(r"(?i)\A\s*dl[\s,]+", "DL ", re.sub(r"(?i)\s+diagonal[\s=]+present", "", text))
        text = re.sub(r"(?i)[\s,]+(format\s*=|labels\s*:|labels\s+embedded|data\s*:)", r"\n\1", text)
    read = {"Pajek": igraph.Graph.Read_Pajek, "GML": igraph.Graph.Read_GML}.get(format, igraph.Graph.Read_DL)
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, "network")).write_bytes(text.encode())
        graph = read(str(copy))
    nodes, edges = (
        {name: list(map(_cell, items[name])) for name in items.attributes() if name not in _DRAWING}
        for items in (graph.vs, graph.es)
    )
    keys = list(range(1, graph.vcount() + 1))
    if format == "GML":
        keys = nodes.pop("id", keys)
    elif labels := nodes.get("name") or nodes.get("id"):
        nodes = {"name": labels}
    return NetworkFile(format, keys, nodes, graph.get_edgelist(), edges)


def _plain_pajek(text: str) -> str:
    """Keep the labels, ends and weights, with Pajek's default weight of 1. igraph refuses some of the rest."""
    kept: list[str] = []
    section = ""
    for line in filter(None, map(str.strip, text.splitlines())):
        if line.startswith(("%", "/*")):
            continue
        words = re.findall(r'"[^"]*"|\S+', line)
        if line.startswith("*"):
            section = words[0].lower()
            if section in ("*partition", "*vector", "*permutation", "*cluster"):
                break
            if section == "*vertices" and kept:
                raise ValueError("it holds more than one network")
            words = words if section == "*vertices" else [] if section == "*network" else words[:1]
        elif section == "*vertices":
            words = [words[0], '"{}"'.format(words[:2][-1].strip('"'))]
        elif section in ("*arcs", "*edges"):
            words = words[:3] if words[2:] and re.match(r"[-+.\d]", words[2]) else [*words[:2], "1"]
        kept += [" ".join(words)] if words else []
    return "\n".join(kept) + "\n"


def _cell(value: Any) -> Any:
    """Undo igraph's spelling of attributes: NaN or no text for a blank, floats for integers, and entities."""
    if isinstance(value, float):
        return None if value != value else int(value) if value.is_integer() and abs(value) < 2**53 else value
    if isinstance(value, str):
        return re.sub(r"&#?\w+;", lambda entity: html.unescape(entity[0]), value) or None
    return value
