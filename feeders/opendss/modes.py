"""Which of OpenDSS's time modes a feeder runs in. Each mode has a shape of its own on every element."""

import re

from feeders.opendss.engine import Engine, of_class, quoted
from feeders.opendss.script import Script

MODES = ("yearly", "daily", "duty")
_SHAPED = ("Load", "Generator", "PVSystem", "Storage", "StorageController", "Vsource", "Isource")
_YEARLY = re.compile(r"""\b(?:t|default)?ye?a?r?l?y?\s*=\s*["']?([a-z_][^\s"',]*)""", re.IGNORECASE)

Shapes = dict[str, dict[str, str]]
"""By element, the shape that it names for each mode, or ""."""


def following(shape: str) -> str:
    """The properties that give an element this shape in whatever mode."""
    return " ".join(f"{mode}={shape}" for mode in MODES)


def shapes_named(engine: Engine, script: Script) -> Shapes:
    """OpenDSS copies an element's first daily shape to its yearly one, so such a copy says nothing."""
    said = {x.lower() for command in script.commands for x in _YEARLY.findall(command.text)}
    found: Shapes = {}
    for name in (name for kind in _SHAPED for name in of_class(engine, kind)):
        own = found[name] = {x: engine.Properties.Value(x).lower() for x in MODES}
        own.update({mode: "" for mode, shape in own.items() if shape == "none"})
        own["copied"] = own["yearly"] if own["daily"] and own["yearly"] not in said else ""
    return found


def asked_mode(script: Script, shapes: Shapes) -> str:
    """The mode that the script asks for, if any element has a shape for it."""
    return script.mode if script.mode and any(x[script.mode] for x in shapes.values()) else ""


def chosen_mode(script: Script, shapes: Shapes) -> str:
    """What the script asks for, or else what it uses."""
    yearly = any(_YEARLY.search(x.text) for x in script.commands) or any(
        x["yearly"] and not x["copied"] for x in shapes.values()
    )
    daily = any(x["daily"] for x in shapes.values())
    return asked_mode(script, shapes) or ("daily" if daily and not yearly else "yearly")


def carried_over(script: Script, shapes: Shapes, mode: str) -> tuple[list[str], list[str]]:
    """Commands for the elements whose only shape is for another mode, and notes on those that are left so."""
    commands, unused, stale = [], [], []
    for name, own in shapes.items():
        if mode == "yearly" and own["copied"] not in ("", own["daily"]):
            if script.mode == "yearly":
                stale.append(name)
            else:
                commands.append(f"Edit {quoted(name)} yearly={quoted(own['daily'])}")
        elif mode != "yearly" and not own[mode] and (other := own["daily"] or own["yearly"]):
            commands.append(f"Edit {quoted(name)} {mode}={quoted(other)}")
        elif not own[mode] and (
            own["duty"] or (own["daily"] and not name.startswith(("pvsystem", "storage")))
        ):
            unused.append(name)
    notes = {
        f"have only a shape that OpenDSS's {mode} mode does not use": unused,
        "follow their first daily shape, and not their last, as in yearly mode": stale,
    }
    remedy = "Name it as their yearly shape, or end the script with `Set mode=daily` or `Set mode=duty`."
    return commands, [
        f"{len(x)} elements {what}: {', '.join(x[:5])}. {remedy}" for what, x in notes.items() if x
    ]
