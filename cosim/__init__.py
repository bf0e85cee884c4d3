"""Schedule EVs by Communication-Censored ADMM, and validate the schedule in OpenDSS.

`__all__` is the whole public API. The packages `feeders`, `controllers` and `validation` are internal.
"""

import importlib
import importlib.util
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosim.errors import CosimError, InputError, SolverError

if TYPE_CHECKING:
    from controllers.admm.agent.censoring import Censor
    from controllers.problem.statement import Problem
    from controllers.schedule import Schedule
    from cosim.pipeline import linear_model, replay, run
    from cosim.result import Result, load_result
    from cosim.scenario.file import load_scenario
    from cosim.scenario.model import Scenario
    from cosim.studies.runner import run_study
    from validation.summary import Summary

__all__ = [
    "Censor",
    "CosimError",
    "InputError",
    "Problem",
    "Result",
    "Scenario",
    "Schedule",
    "SolverError",
    "Summary",
    "linear_model",
    "load_result",
    "load_scenario",
    "replay",
    "run",
    "run_study",
]

# Loaded on first use, so that `cosim --help` does not wait for NumPy.
_HOMES = {
    "Problem": "controllers.problem.statement",
    "Schedule": "controllers.schedule",
    "Result": "cosim.result",
    "load_result": "cosim.result",
    "Scenario": "cosim.scenario.model",
    "load_scenario": "cosim.scenario.file",
    "Summary": "validation.summary",
    "replay": "cosim.pipeline",
    "run": "cosim.pipeline",
    "linear_model": "cosim.pipeline",
    "run_study": "cosim.studies.runner",
    "Censor": "controllers.admm.agent.censoring",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'cosim' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__


def _refuse_shadows() -> None:
    for name in ("feeders", "controllers", "validation"):
        spec = importlib.util.find_spec(name)
        ours = Path(__file__).resolve().parents[1] / name / "__init__.py"
        if spec and not (spec.origin and Path(spec.origin).resolve() == ours):
            raise ImportError(
                f"{spec.origin or spec.submodule_search_locations} shadows the package "
                f"{name!r} that opendss-cosim needs. Rename it, for example to my_{name}."
            )


_refuse_shadows()
