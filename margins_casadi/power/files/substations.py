"""Whether the breakers of a RAW file's substations agree with its buses and branches."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from scipy.cluster.hierarchy import DisjointSet

from .case import Case
from .raw_records import Substation
from .schema import Row
from .text import number

# How many other buses a terminal's record names, by its type.
_OTHER_ENDS = {"B": 1, "2": 1, "3": 2}


class Terminal(NamedTuple):
    """One end of a piece of equipment. Lines and transformers are both of the kind "B"."""

    bus: int
    kind: str
    others: frozenset[float | None]
    id: str


def check_substations(
    substations: Sequence[Substation],
    in_service: Mapping[Terminal, bool],
    case: Case,
    unsupported: Counter[str],
) -> None:
    """Count each bus whose equipment in service is not all joined, or that is joined to another."""
    listed = {_terminal(row) for station in substations for row in station.terminals}
    # Equipment without a terminal might be at any node of its bus.
    unplaced = {it.bus for it, on in in_service.items() if on and it not in listed}
    for station in substations:
        nodes = {row["NI"]: row for row in station.nodes}
        if len(nodes) < len(station.nodes):
            raise station.nodes[0].error("two nodes of this substation share a number; change one")
        joined = DisjointSet(nodes)
        for row in station.switches:
            ends = [_node(nodes, row, end) for end in ("NI", "NJ")]
            if row["STATUS"] and all(end["STATUS"] for end in ends):
                joined.merge(row["NI"], row["NJ"])
                if (first := ends[0]["I"]) != (second := ends[1]["I"]):
                    unsupported[f"closed substation breaker from bus {first} to bus {second}"] += 1

        occupied = [row for row in station.nodes if row["I"] in unplaced]
        for row in station.terminals:
            node = _node(nodes, row, "NI")
            if in_service.get(_terminal(row), True):
                occupied.append(node)
                if node["I"] != row["I"]:
                    unsupported[f"substation terminal of bus {row['I']} at bus {node['I']}"] += 1
        parts: dict[int, set[int | None]] = defaultdict(set)
        for node in occupied:
            parts[node["I"]].add(joined[node["NI"]] if node["STATUS"] else None)
        for node in station.nodes:
            found = parts.pop(node["I"], set())
            if case.energised(node, node["I"]) and (len(found) > 1 or None in found):
                what = f"open substation breaker or node that splits bus {node['I']}"
                unsupported[f"STATUS: {what}"] += 1


def _node(nodes: Mapping[int, Row], row: Row, name: str) -> Row:
    if row[name] not in nodes:
        raise row.error(f"{name} is {row[name]}, which is no node of this substation; correct it")
    return nodes[row[name]]


def _terminal(row: Row) -> Terminal:
    keys, count = [row[f"KEY{k}"] for k in (1, 2, 3)], _OTHER_ENDS.get(row["TYPE"], 0)
    # Some writers fill the places of the buses that are absent with zeros.
    unit = next((key for key in reversed(keys[count:]) if key), "1")
    others = frozenset(map(number, keys[:count]))
    return Terminal(row["I"], "B" if count else row["TYPE"], others, unit)
