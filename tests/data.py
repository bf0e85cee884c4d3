"""Our reference and hard cases, and the public feeders and files that most of them need."""

import atexit
import os
import shutil
import tempfile
import tomllib
from functools import cache
from pathlib import Path

import tomli_w

VARIABLE = "COSIM_TEST_DATA"
CASES, FAULTS, DOWNLOADED = (Path(__file__).resolve().with_name(x) for x in ("cases", "faults", "public"))
_ASKED = Path(os.environ.get(VARIABLE) or DOWNLOADED).resolve()
FOLDER = _ASKED if os.environ.get(VARIABLE) or (_ASKED / "cases/homes.load.csv").is_file() else None
REMEDY = f"needs the public data: run `python -m tests.download`, or set {VARIABLE} to its folder"

REFERENCES = {
    "two-node-weak": -76.288,
    "lv-test-case": -82.005,
    "ieee13": -457.306,
    "ieee123": -457.185,
    "homes": -81.811,
}

LEAST_KNOWN_HARM_PU = {
    "ordinary-european": 0,
    "ordinary-j": 0.0003,
    "ordinary-n": 0.0073,
    "ordinary-four-wire": 0.0243,
    "ordinary-q": 0.2003,
    "tight-ieee13": 0.0066,
    "tight-ieee37": 0,
    "tight-ieee123": 0.0078,
    "cigre": 0,
    "high-volts": 0.0003,
    "fuse": 0,
}
"""Of the hard cases, when they were made. None is a proven optimum."""

MASTERS = {
    "IEEE 13": "ieee/13Bus/IEEE13Nodeckt.dss",
    "IEEE 37": "ieee/37Bus/ieee37.dss",
    "IEEE 123": "ieee/123Bus/IEEE123Master.dss",
    "IEEE 123, Run script": "ieee/123Bus/Run_IEEE123Bus.DSS",
    "European LV": "ieee/LVTestCase/Master.dss",
    "8500-node": "ieee/8500-Node/Master.dss",
    "8500-node, unbalanced": "ieee/8500-Node/Master-unbal.dss",
    "8500-node, Run script": "ieee/8500-Node/Run_8500Node.dss",
    "8500-node, unbalanced Run script": "ieee/8500-Node/Run_8500Node_Unbal.dss",
    "EPRI ckt5": "epri/ckt5/Master_ckt5.dss",
    "EPRI ckt5, Run script": "epri/ckt5/Run_ckt5.dss",
    **{f"CSIRO {x}": f"csiro/{x}/Master.dss" for x in "JNQW"},
    "Four-wire": "four-wire/Master.dss",
    "No bases": "no-bases/LVcircuit-master.txt",
    "SMART-DS": "smart-ds/substations/p1uhs23_1247/p1uhs23_1247--p1udt21301/Master.dss",
}


def master(name):
    return str(FOLDER / "data/feeders" / MASTERS[name])


def needs_data(name):
    return "/public/" in (CASES / f"{name}.toml").read_text()


def tables(name):
    """A case with absolute paths, which find the public data wherever it is."""
    path = CASES / f"{name}.toml"
    found = tomllib.loads(path.read_text())
    for table, key in [
        (x, k) for x in found.values() for k in ("file", "source") if ":" not in x.get(k, ":")
    ]:
        _, public, within = table[key].partition("/public/")
        table[key] = str(FOLDER / within if public else path.parent / table[key])
    return found


@cache
def case_file(name):
    atexit.register(shutil.rmtree, folder := tempfile.mkdtemp(), ignore_errors=True)
    (path := Path(folder, "scenario.toml")).write_text(tomli_w.dumps(tables(name)), "utf-8")
    return str(path)


def above(objective, reference):
    """How far an objective lies above a reference, as a share of it."""
    return (objective - reference) / abs(reference)
