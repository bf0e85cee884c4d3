"""Small circuits of our own, and the case that a scenario makes."""

import numpy as np

import cosim
from cosim.case import build_base, with_fleet
from cosim.inputs.fleet.table import read_fleet
from cosim.inputs.notes import Notes
from cosim.inputs.time.horizon import make_horizon
from cosim.progress import Progress

SOURCE = "Clear\nNew Circuit.small bus1=head basekv=0.4 pu=1 MVAsc3=1e6 MVAsc1=1e6\n"
LINE = "New Line.main bus1=head bus2=end r1=0.1 x1=0.03 r0=0.3 x0=0.1 c1=0 c0=0 length=1\n"
LOAD = "New Load.home bus1=end.1 phases=1 kv=0.23094 kw=5 kvar=1 vminpu=0.5\n"
BASES = "Set VoltageBases=[0.4]\nCalcVoltageBases\n"
SMALL = SOURCE + LINE + LOAD + BASES
HOMES = "".join(
    f"New Load.{bus}{i} bus1={bus}.{i} phases=1 kv=0.23094 kw=1 kvar=0.2 vminpu=0.5 vmaxpu=1.5 status=fixed\n"
    for bus in ("end", "far")
    for i in (1, 2, 3)
)
STREET = (
    SOURCE
    + LINE
    + LINE.replace("main", "on").replace("=end", "=far").replace("=head", "=end")
    + HOMES
    + BASES
)
"""Six homes with a constant load, on two buses."""


def write(folder, text, name="master.dss", encoding="utf-8"):
    path = folder / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return str(path)


def case_of(source, overrides=None):
    scenario = cosim.load_scenario(source, overrides)
    base = build_base(scenario, make_horizon(scenario.horizon), Notes(), Progress())
    return with_fleet(
        base, read_fleet(scenario.fleet, base.grid.feeder, base.horizon, Notes()), Notes(), Progress()
    )


def random_radial(seed, load_kw=2.0):
    """A script for a random tree of untransposed lines, with each bus's parent and the impedance to it."""
    rng = np.random.default_rng(seed)
    script, parent, ohm = SOURCE.replace("pu=1 ", "pu=1.02 "), {}, {}
    for bus in range(1, int(rng.integers(6, 16))):
        parent[bus] = int(rng.integers(max(bus - 3, 0), bus))
        mutual = np.triu(rng.uniform(0.1, 0.4, (3, 3)) + 1j * rng.uniform(0.05, 0.2, (3, 3)), 1)
        own = np.diag(rng.uniform(0.9, 1.1, 3) + 1j * rng.uniform(0.3, 0.6))
        ohm[bus] = rng.uniform(0.015, 0.045) * (own + mutual + mutual.T)
        r, x = (
            " | ".join(" ".join(map(str, z[i, : i + 1])) for i in range(3))
            for z in (ohm[bus].real, ohm[bus].imag)
        )
        script += (
            f"New Line.l{bus} bus1={parent[bus] or 'head'} bus2={bus} length=1 "
            f"rmatrix=[{r}] xmatrix=[{x}] cmatrix=[0 | 0 0 | 0 0 0]\n"
        )
        for phase in (1, 2, 3):
            kw = load_kw * rng.uniform(0.3, 1)
            script += f"New Load.h{bus}_{phase} bus1={bus}.{phase} phases=1 kv=0.23094 kw={kw} pf=0.95\n"
    return script + BASES, parent, ohm


def random_scenario(folder, seed):
    """A random feeder with a fleet that is large enough for the limits to bind."""
    rng = np.random.default_rng([seed, 1])
    fleet = {"count": int(rng.integers(30, 50)), "seed": seed, "charge_kw": float(rng.choice([7, 11]))}
    return cosim.load_scenario(
        write(folder, random_radial(seed)[0]), {f"fleet.{k}": x for k, x in fleet.items()}
    )
