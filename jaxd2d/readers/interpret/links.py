"""Which receiver and which transmitter of an array each link has."""

import collections
import contextlib
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from jaxd2d.errors import InputError, unknown_name
from jaxd2d.options.scenario import Scenario
from jaxd2d.readers.interpret.array_axes import written_gains
from jaxd2d.readers.labelled import as_label, axes_of, labels_of, row_place, texts_in
from jaxd2d.readers.request import AS_SIZES, FlagError, Reading
from jaxd2d.readers.vocabulary import axis_named, kind_of_label, link_key, words

_KINDS = "cellular", "d2d"
_ROLES = {"label": "label", "name": "label", "link": "label", "id": "label", "": "label"}
_ROLES |= {"kind": "kind", "type": "kind"}
_ENB = re.compile(r"(enb|enodeb|gnb|bs|basestation)\d*")


class Links(NamedTuple):
    """Each link's index along the array's two axes."""

    rx: np.ndarray
    tx: np.ndarray
    labels: list[str] | None = None
    cellular: int | None = None  # if the file says
    reverse: tuple[np.ndarray, np.ndarray] | None = None  # rx and tx, were each link turned round
    are_apart: bool = False  # whether a transmitter and a receiver of one name are two nodes


def role_of(name: str) -> str | None:
    """Whether a column of a table of links is their "label" or their "kind"."""
    return _ROLES.get("".join(words(name)))


def are_cellular(table: pd.DataFrame, column: int) -> np.ndarray:
    """Which links a column of kinds says are cellular."""
    kinds = [kind.lower() for kind in texts_in(table, column)]
    for row in (row for row, kind in enumerate(kinds) if kind not in _KINDS):
        raise unknown_name(f"kind on {row_place(table, row).lower()},", kinds[row], _KINDS)
    return np.asarray(np.array(kinds) == _KINDS[0])


def _digits(label: str) -> str:
    return re.sub(r"\D", "", link_key(label))


def matching_order(wanted: list[str], labels: list[str]) -> np.ndarray | None:
    """Where each wanted link is among these labels, or None if they are not the same links.

    Labels match as they stand, or else without the word for their end, or else by their digits.
    """
    for key in str, link_key, _digits:
        ours, theirs = list(map(key, wanted)), list(map(key, labels))
        if sorted(ours) == sorted(theirs) and (ours == theirs or key is str or "" not in ours):
            if len(set(ours)) == len(ours):
                return np.argsort(theirs)[np.argsort(np.argsort(ours))]
            if ours != theirs:
                raise InputError(
                    "Its rows and columns are in different orders, and repeat a label."
                )
    return None


def links_by_label(array: xr.DataArray, reading: Reading) -> Links:
    """For an array with a receiver and a transmitter for each link, in the order of its rows."""
    axes, labels = axes_of(array), labels_of(array)
    first, second = sorted((axes["rx"], axes["tx"]))
    rows, columns = labels.get(first, []), labels.get(second, [])
    straight = np.arange(array.shape[first])
    if (order := matching_order(rows, columns) if rows and columns else None) is None:
        order = straight
        if array.attrs.get("is_from_table"):
            raise FlagError(
                "Its transmitters and receivers have different names, so it does not say which "
                "form a link. Give a table of each link's tx and rx, with --links FILE."
            )
        if any(
            row != column and row in columns for row, column in zip(rows, columns, strict=False)
        ):
            reading.warn(
                "its rows and columns share only some labels, and are taken as they stand."
            )
    rx, tx = (straight, order) if axes["rx"] == first else (order, straight)
    return Links(rx, tx, rows or columns or None)


def with_ues_first(links: Links, scenario: Scenario) -> Links:
    """Moves the UEs to the front, if every label gives a kind and they agree with N and M."""
    labels, cellular = links.labels or [], scenario.all_cellular
    kinds = list(map(kind_of_label, labels))
    is_settled = (
        links.cellular is None and None not in kinds and kinds.count("cellular") == cellular
    )
    if not is_settled or "d2d" not in kinds[:cellular]:
        return links
    is_pair = np.array(kinds) == "d2d"
    by_cell = is_pair.reshape(scenario.cells, -1)
    if (by_cell != by_cell[0]).any() and is_pair[-cellular:].any():
        raise InputError(
            "Its labels mix UEs and pairs, in an order that does not give their cells. List the "
            "UEs cell by cell, and then the pairs cell by cell."
        )
    order = np.argsort(is_pair, kind="stable")
    reverse = links.reverse and (links.reverse[0][order], links.reverse[1][order])
    return links._replace(
        rx=links.rx[order], tx=links.tx[order], labels=[labels[i] for i in order], reverse=reverse
    )


def warn_of_kinds(labels: list[str], cellular: int, reading: Reading) -> None:
    """Labels that are all of one kind, as UE 1 to UE 9 are, say nothing of the kinds."""
    kinds = list(map(kind_of_label, labels))
    wrong = [i for i, kind in enumerate(kinds) if kind == _KINDS[i < cellular]]
    if wrong and len({*kinds}) > 1:
        reading.warn(
            f"the labels contradict the kinds: {labels[wrong[0]]!r} is read as a "
            f"{'cellular UE' if wrong[0] < cellular else 'pair'}, since the first {cellular} "
            "link(s) are the UEs. Check -N, and the order of the links.",
            AS_SIZES,
        )


def _node_indices(nodes: list[str], labels: list[str]) -> np.ndarray:
    """Where each node is among the labels: by its exact name, or else by a looser one."""
    exact, loose = collections.defaultdict(list), collections.defaultdict(list)
    for index, label in enumerate(labels):
        exact[as_label(label)].append(index)
        loose[link_key(label)].append(index)
    indices = [exact[node] or loose[link_key(node)] for node in nodes]
    for node, matches in zip(nodes, indices, strict=True):
        if len(matches) != 1:
            shown = [*labels[:8], "..."] if len(labels) > 8 else labels
            raise FlagError(
                f"It has {len(matches)} nodes called {node!r}, which --links names. "
                f"Its nodes are {', '.join(shown)}."
            )
    return np.concatenate(indices)


def _first_node(nodes: list[str], count: int, option: str) -> int:
    if option != "auto":
        return int(option)
    if ("0" in nodes) == (str(count) in nodes):
        raise FlagError(
            "Its nodes have no labels, so --links must count them. Say whether from 0 or from 1, "
            "with --first-node."
        )
    return int("0" not in nodes)


def _stated_cellular(
    table: pd.DataFrame, roles: list[str | None], receivers: list[str]
) -> int | None:
    if "kind" in roles:
        is_cellular = are_cellular(table, roles.index("kind"))
    else:
        is_cellular = np.array([bool(_ENB.fullmatch("".join(words(node)))) for node in receivers])
        if not is_cellular.any():
            return None
    if not is_cellular[: is_cellular.sum()].all():
        raise FlagError("The cellular links must come first in --links.")
    return int(is_cellular.sum())


def nodes_of(table: pd.DataFrame) -> dict[str, list[str]]:
    """Each link's "rx" and "tx", as a table of links calls them."""
    roles = list(map(axis_named, table.columns))
    return {end: texts_in(table, roles.index(end)) for end in ("rx", "tx")}


def links_of_nodes(array: xr.DataArray, table: pd.DataFrame, reading: Reading) -> Links:
    """The links that a table makes of an array's nodes."""
    roles, nodes = list(map(role_of, table.columns)), nodes_of(table)
    first_node = reading.format.first_node
    labels = {end: labels_of(array).get(axes_of(array)[end]) for end in nodes}
    counts = {end: array.sizes[end] for end in nodes}
    if counts["rx"] == counts["tx"]:  # one side's labels serve both
        labels = {end: labels[end] or labels["rx"] or labels["tx"] for end in nodes}
    unlabelled = [node for end in nodes if not labels[end] for node in nodes[end]]
    if first_node != "auto" and not unlabelled:
        raise FlagError("Its nodes have labels, which --links must use. Leave out --first-node.")
    first = _first_node(unlabelled, max(counts.values()), first_node) if unlabelled else 0

    known = {end: labels[end] or [str(first + i) for i in range(counts[end])] for end in nodes}
    rx, tx = (_node_indices(nodes[end], known[end]) for end in nodes)
    ends = [f"{sender}->{receiver}" for receiver, sender in zip(*nodes.values(), strict=True)]
    both = sorted({*nodes["rx"]} & {*nodes["tx"]})
    if both and (counts["rx"] == counts["tx"] or array.attrs.get("is_from_table")):
        # UE 1 and cell 1 are two nodes if the names suggest it, and a gain lies between them.
        is_apart = any(map(str.__eq__, *nodes.values())) or (
            both[0].isdigit() and {*known["rx"]} != {*known["tx"]}
        )
        as_rx, as_tx = (_node_indices(both, known[end]) for end in nodes)
        with reading.reporting_damage():
            between = written_gains(array, as_rx, as_tx).sample().diagonal(0, 2, 3)
        if not (is_apart and between[np.isfinite(between)].any()):
            raise FlagError(
                f"In --links, node {both[0]} both sends and receives. All links are on the air at "
                "once, and a node has no gain to itself. If those are two nodes, give them two "
                "names in both files, such as UE1 and BS1."
            )
    named = texts_in(table, roles.index("label")) if "label" in roles else []
    reverse = None
    with contextlib.suppress(InputError):  # some nodes are only heard, or only listen
        reverse = _node_indices(nodes["tx"], known["rx"]), _node_indices(nodes["rx"], known["tx"])
    cellular = _stated_cellular(table, roles, nodes["rx"])
    return Links(
        rx, tx, named if any(named) else ends, cellular, None if both else reverse, bool(both)
    )
