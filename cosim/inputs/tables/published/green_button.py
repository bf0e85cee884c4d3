"""Green Button's XML: an Atom feed of ESPI entries (NAESB REQ.21), tied together by their links."""

from collections.abc import Iterator
from xml.etree.ElementTree import Element, ParseError

from cosim.inputs.tables.published.channels import Channel, net_rows, wall_clock

_WATT_HOURS, _WATTS = "72", "38"  # uom
_EXPORTED = {"0": False, "1": False, "4": False, "19": True}  # flowDirection: none, forward, net, reverse
_NET = "4"
_PER_INTERVAL = ("0", "4", "6", "12")  # accumulationBehaviour: not given, delta, indicating, instantaneous


def rows(content: bytes) -> list[list[str]]:
    """Delivered less received, for each usage point."""
    from defusedxml import DefusedXmlException, ElementTree

    try:
        root = ElementTree.fromstring(content, forbid_dtd=True)
    except DefusedXmlException as error:
        raise ValueError(
            "it declares XML entities or a DTD, which are refused. Remove its DOCTYPE"
        ) from error
    except (ParseError, LookupError) as error:
        raise ValueError(f"it is not whole XML ({error})") from error
    if root.find(".//{*}IntervalReading") is None:
        raise ValueError("it is XML or HTML, but has no Green Button IntervalReading. Save it as CSV")
    meters: dict[tuple[str, str], tuple[Element, list[Element]]] = {}
    readings, points = _Owners(root, "MeterReading"), _Owners(root, "UsagePoint")
    types = _entries(root, "ReadingType")
    for entry in _entries(root, "IntervalReading"):
        meter = readings.of(entry)
        point = None if meter is None else points.of(meter)
        if (
            point is None or point.findtext(".//{*}ServiceCategory/{*}kind", "0").strip() == "0"
        ):  # electricity
            if (key := (_own_link(point), _own_link(meter))) not in meters:
                meters[key] = _reading_type(types, meter), []
            meters[key][1].extend(entry.iterfind(".//{*}IntervalReading"))
    return net_rows(_chosen(meters), "UTC", wall_clock)


def _entries(root: Element, kind: str) -> list[Element]:
    return [x for x in root.findall("{*}entry") or [root] if x.find(f".//{{*}}{kind}") is not None]


def _links(entry: Element, *relations: str) -> list[str]:
    return [x.get("href", "").rstrip("/") for x in entry.findall("{*}link") if x.get("rel") in relations]


def _own_link(entry: Element | None) -> str:
    return "" if entry is None else "".join(_links(entry, "self")[:1])


class _Owners:
    """The entries of one kind, by the links that lead to them."""

    def __init__(self, root: Element, kind: str) -> None:
        self._kind, self._all = kind, _entries(root, kind)
        self._by_link: dict[str, list[Element]] = {}
        for entry in self._all:
            for link in (*_links(entry, "related"), _own_link(entry) + "/"):
                self._by_link.setdefault(link, []).append(entry)

    def of(self, entry: Element) -> Element | None:
        """The one that this entry belongs to. None if the file has none."""
        if len(self._all) < 2:
            return next(iter(self._all), None)
        own = _links(entry, "self", "up")
        above = [link[: i + 1] for link in own for i, letter in enumerate(link) if letter == "/"]
        if len(found := {x for link in own + above for x in self._by_link.get(link, ())}) != 1:
            raise ValueError(f"its links do not say to which {self._kind} some readings belong")
        return found.pop()


def _reading_type(types: list[Element], meter: Element | None) -> Element:
    if len(types) > 1 and meter is not None:
        types = [x for x in types if _own_link(x) in _links(meter, "related")]
    if len(types) != 1:
        raise ValueError("no single ReadingType gives the unit of its readings")
    return types[0]


def _field(element: Element, name: str, default: str = "") -> str:
    return (element.findtext(f".//{{*}}{name}") or default).strip()


def _chosen(meters: dict[tuple[str, str], tuple[Element, list[Element]]]) -> Iterator[Channel]:
    """For each point and direction the finest series, energy before power. A net series stands alone."""
    best: dict[tuple[str, str], tuple[tuple[int, bool], list[tuple[int, int, float]]]] = {}
    for (point, _), (kind, elements) in meters.items():
        unit, flow = _field(kind, "uom"), _field(kind, "flowDirection", "1")
        if (
            unit in (_WATT_HOURS, _WATTS)
            and flow in _EXPORTED
            and _field(kind, "accumulationBehaviour", "4") in _PER_INTERVAL
        ):
            readings = [_reading(x, kind) for x in elements]
            rank, key = (min(x[1] - x[0] for x in readings), unit == _WATTS), (point, flow.replace("0", "1"))
            if key not in best or rank < best[key][0]:
                best[key] = rank, readings
            elif rank == best[key][0]:
                if {x[0] for x in readings} & {x[0] for x in best[key][1]}:
                    raise ValueError(
                        "a usage point has two series of the same kind for the same times. Keep one"
                    )
                best[key][1].extend(readings)
    for (point, flow), (_, readings) in best.items():
        if flow == _NET or (point, _NET) not in best:
            yield Channel(point or "meter", _EXPORTED[flow], readings)


def _reading(element: Element, kind: Element) -> tuple[int, int, float]:
    try:
        start, seconds = (
            int(float(_field(element, "start"))),
            int(_field(element, "duration", _field(kind, "intervalLength"))),
        )
        kilo = float(_field(element, "value", "nan")) * 10.0 ** (
            int(_field(kind, "powerOfTenMultiplier", "0")) - 3
        )
        return start, start + seconds, kilo * (3600 / seconds if _field(kind, "uom") == _WATT_HOURS else 1)
    except (ValueError, ArithmeticError) as error:
        raise ValueError(f"an IntervalReading lacks a sound start, duration or value ({error})") from error
