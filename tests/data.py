"""Other people's feeders and files, and the reference cases. They are read in place, if they are there."""

import os
from pathlib import Path

VARIABLE = "COSIM_TEST_DATA"
FOLDER = Path(os.environ[VARIABLE]).resolve() if os.environ.get(VARIABLE) else None
FAULTS = Path(__file__).with_name("faults")

REFERENCES = {
    "two-node-weak": -76.288,
    "european-lv": -82.005,
    "ieee13": -457.306,
    "ieee123": -457.185,
    "homes": -81.811,
}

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


def case_file(name):
    return str(FOLDER / "cases" / f"{name}.toml")


def above(objective, reference):
    """How far an objective lies above a reference, as a share of it."""
    return (objective - reference) / abs(reference)
