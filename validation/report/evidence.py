"""What a report is made from."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from validation.replay import Replay
from validation.summary import Summary


@dataclass(frozen=True)
class Evidence:
    """A run's summary, with the arrays behind it."""

    summary: Summary
    replay: Replay  # of the final schedule
    uncontrolled: Replay
    iterations: pd.DataFrame
    speaking: np.ndarray  # (iterations, N) True for each broadcast
    scenario_text: str
