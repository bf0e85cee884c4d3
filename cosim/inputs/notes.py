"""What a run says about its inputs."""

from dataclasses import dataclass, field


@dataclass
class Notes:
    """Filled while the inputs are read; shown on the terminal, in the summary and in the report."""

    read: list[str] = field(default_factory=list)  # how each input was understood
    warnings: list[str] = field(default_factory=list)  # what may not be as the user meant
    log: dict[str, float] = field(default_factory=dict)  # a charging log's rows and energy, by fate
