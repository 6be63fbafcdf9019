"""What the words in headers, labels and dimension names say."""

import re
from collections.abc import Sequence

_ENDS = {
    "tx": "tx transmitter sender src source from emitter",
    "rx": "rx receiver dst dest destination to target sink",
}
_OTHER_AXES = {
    "drop": """drop sample realization realisation snapshot layout trial run seed iteration episode
        time timestamp frame slot batch""",
    "channel": "channel ch chan subband subchannel subcarrier band rb prb freq frequency",
    "path": "path ray tap cluster",
}
_AXIS_OF = {word: axis for axis, text in (_ENDS | _OTHER_AXES).items() for word in text.split()}
_COUNTING = {*"id ids idx index no nr num number name node nodes link links n hz mhz ghz".split()}
_PLACING = {
    *"m km cm mm ft metres meters in pos position positions loc location coord coordinate".split()
}
_COORDINATES = {"x": "x", "y": "y", "z": "z", "east": "x", "easting": "x"}
_COORDINATES |= {"north": "y", "northing": "y"}
_DEGREES = {"lat", "latitude", "lon", "lng", "long", "longitude"}
_SIDES = dict.fromkeys(["row", "rows", "↓"], "rows")
_SIDES |= dict.fromkeys(["col", "cols", "column", "columns", "→"], "columns")
_JOINING = {"x", "by", "are", "is", "and", "in"}
OPPOSITE = {"rx": "tx", "tx": "rx"}
_OF_A_PAIR = re.compile(r"\b(pair|d 2 d|v 2 v|sidelink|[dv] ?ue|du|dt|dr)\b")
_OF_A_UE = {"cellular", "uplink", "ue", "cue", "cu"}
_GLUED = re.compile(r"(tx|rx|t|r)([xyz])|([xyz])(tx|rx|t|r)")
METRES = {"km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "m": 1.0}
POWER_UNITS = "dbm", "dbw", "w", "mw", "uw", "µw", "nw", "pw"
WRITTEN_UNITS = (*POWER_UNITS, "db", *METRES, "°")
SPELT_OUT = {"watt": "w", "watts": "w", "milliwatt": "mw", "milliwatts": "mw"}
_SPELT_METRES = dict.fromkeys(["metre", "metres", "meter", "meters"], "m")
_BLANKS = frozenset(["", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "-", "--", "–", "—"])


def is_blank(cell: str) -> bool:
    """Whether a cell says that it has no value."""
    return cell.lower() in _BLANKS


def words(text: str) -> list[str]:
    """The words and numbers of a name, in lower case: TxId2 gives tx, id and 2."""
    text = re.sub(
        r"(?<=[a-z])(?=[A-Z])",
        " ",
        re.sub(r"dB[mW]?|[munp]W|[MG]Hz", lambda m: f" {m[0].lower()} ", text),
    )
    return re.findall(r"[^\W\d_]+|\d+", text.lower())


def unit_named(name: str) -> str | None:
    """The unit that a name such as "Gain (dB)" or "rssi_dbm" gives its values, in lower case."""
    parts = [SPELT_OUT.get(word, word) for word in words(name)]
    units = [word for word in parts if word in (*WRITTEN_UNITS, "linear")]
    is_clear = len(units) == 1 and not re.search(r"(?<![^\W_])\d", name)  # not "at 23 dBm"
    return units[0] if is_clear and (len(parts) > 1 or len(units[0]) > 1) else None


def units_in(cells: list[str]) -> list[str] | None:
    """The units in a row that holds nothing else, such as "m,m,[dBm]", with "" for none."""
    bare = ["" if is_blank(x := cell.strip("[]() ")) else x for cell in cells]
    bare = [_SPELT_METRES.get(cell.lower(), cell) for cell in bare]
    is_units = all(len(cell) < 12 and (not cell or unit_named(f"in {cell}")) for cell in bare)
    return bare if is_units and all(len(words(cell)) < 2 for cell in bare) else None


def _axis_word(word: str) -> str | None:
    return _AXIS_OF.get(word) or _AXIS_OF.get(re.sub(r"(s|id|idx)$", "", word))


def axis_named(name: str) -> str | None:
    """The axis that a dimension or a column runs along, such as rx for "Receiver ID"."""
    rest = [word for word in words(name) if word not in _COUNTING]
    return _axis_word(rest[0]) if len(rest) == 1 else None


def ends_named(text: str) -> list[str]:
    """Each "tx" and "rx" that a text speaks of, in order."""
    return [axis for word in words(text) if (axis := _axis_word(word)) in ("tx", "rx")]


def axes_named(dims: Sequence[str]) -> dict[int, str]:
    """The axis that each dimension's name says it is. tx_ant is tx, unless another one is."""
    axes = {axis: said for axis, name in enumerate(dims) if (said := axis_named(name))}
    for axis, name in enumerate(dims):
        if len(ends := ends_named(name)) == 1 and ends[0] not in axes.values():
            axes.setdefault(axis, ends[0])
    return axes


def _end_of_label(label: str) -> str | None:
    parts, ends = words(label), ends_named(label)
    if len(ends) != 1 or len(parts) > 3:
        return None
    return ends[0] if ends_named(f"{parts[0]} {parts[-1]}") else None


def end_of_labels(labels: Sequence[str] | None, opposite: Sequence[str] | None) -> str | None:
    """Whether labels are of "tx" or of "rx": most say so as tx1 does, or all as t1 opposite r1."""

    def initials(names: Sequence[str] | None) -> set[str]:
        return {name[:1].lower() if name[1:].strip(" _").isdigit() else "" for name in names or []}

    if (initials(labels), initials(opposite)) in (({"t"}, {"r"}), ({"r"}, {"t"})):
        return initials(labels).pop() + "x"
    said = [end for label in labels or [] if (end := _end_of_label(label))]
    return said[0] if len(set(said)) == 1 and 2 * len(said) >= len(labels or []) else None


def kind_of_label(label: str) -> str | None:
    """Whether a label such as "UE 1" or "pair 1" says that its link is "cellular" or "d2d"."""
    parts = words(label)
    if _OF_A_PAIR.search(" ".join(parts)):
        return "d2d"
    return "cellular" if _OF_A_UE & {*parts} and parts.count("ue") < 2 else None  # not UE1->UE2


def end_of_rows(text: str) -> str | None:
    """What a text such as "Tx\\Rx" or "rows: receivers" makes the rows, if it says nothing else."""
    parts, ends = words(text), ends_named(text)
    sides = [_SIDES[word] for word in (*parts, *re.findall("[↓→]", text)) if word in _SIDES]
    if not ends or len(set(ends)) < len(ends):
        return None
    if len(ends) < sum(word not in _SIDES and word not in _JOINING | _COUNTING for word in parts):
        return None
    is_turned = len(sides) == len(ends) and sides[0] == "columns"
    return OPPOSITE[ends[0]] if is_turned else ends[0]


def link_key(label: str) -> str:
    """A label without the word for its end, so that tx2 goes with rx2, and 2.0 with 2."""
    label = re.sub(r"(?<=\d)[.,]0*$|\s*[(\[](dB[mW]?|[munp]?W)[)\]]$", "", label)
    rest = [word for word in words(label) if _axis_word(word) not in ("tx", "rx")]
    rest = rest[1:] if len(rest) == 2 and rest[0] in ("t", "r") and rest[1].isdigit() else rest
    return " ".join(word.lstrip("0") or "0" for word in rest)


def coordinate_named(name: str) -> tuple[str, str] | None:
    """The end and the coordinate in a name such as "Tx x (m)", "xr" or "y2". The end may be ""."""
    rest = [word for word in words(name) if word not in _PLACING]
    if len(rest) == 1 and (glued := _GLUED.fullmatch(rest[0])):
        return (glued[1] or glued[4])[0] + "x", glued[2] or glued[3]
    coordinates = [_COORDINATES[word] for word in rest if word in _COORDINATES]
    if len(coordinates) != 1:
        return None
    others = " ".join(word for word in rest if word not in _COORDINATES)
    ends = [others + "x"] if others in ("t", "r") else ends_named(others)
    return ends[0] if len(ends) == 1 else others if others.isdigit() else "", coordinates[0]


def end_of_points(name: str, by_initial: bool = False) -> str | None:
    """The end, "tx" or "rx", whose positions a variable such as rxPosition could hold."""
    rest = [word for word in words(name) if word not in _PLACING | {"xy"}]
    if by_initial and rest in (["t"], ["r"]):
        return f"{rest[0]}x"
    return axis if len(rest) == 1 and (axis := _axis_word(rest[0])) in ("tx", "rx") else None


def are_degrees(names: Sequence[str]) -> bool:
    """Whether columns are called latitude and longitude."""
    return len({word[:2] for name in names for word in words(name) if word in _DEGREES}) > 1


def are_coordinates(names: Sequence[str]) -> bool:
    """Whether these name an x and a y, however they are spelt."""
    lower = {name.lower() for name in names}
    twins = (f"{n[:i]}y{n[i + 1 :]}" for n in lower for i, c in enumerate(n[:40]) if c == "x")
    said = {coordinate[1] for name in names if (coordinate := coordinate_named(name))}
    return said >= {"x", "y"} or not lower.isdisjoint(twins) or are_degrees(names)


def are_paths(names: Sequence[str]) -> bool:
    """Whether these are the columns of a table that names a transmitter and a receiver a row."""
    axes = [axis_named(name) for name in names]
    return axes.count("tx") == axes.count("rx") == 1 and "ty" not in map(str.lower, names)


def are_table_columns(names: Sequence[str]) -> bool:
    """Whether these are the columns of paths, links or positions, and not those of a matrix."""
    return are_paths(names) or are_coordinates(names)
