"""The scenario reference, from the schema. Run this module to rewrite docs/scenario.md."""

from pathlib import Path

from cosim.scenario.model import Scenario, SeriesSettings
from cosim.scenario.template import as_value, meaning

PAGE = Path(__file__).parents[1] / "docs/scenario.md"
LEAD = """# Scenario

A scenario is a TOML file, whose paths start from its own folder. Only `feeder.source` is required, and an
unknown key is an error. A top-level `format_version` is optional, and is 1.
"""


def section(title, lead, fields):
    def default(field):
        return (
            "required"
            if field.is_required()
            else ""
            if field.default is None
            else f"`{as_value(field.default)}`"
        )

    rows = [f"| `{name}` | {default(field)} | {meaning(field)} |" for name, field in fields.items()]
    return "\n".join([f"## {title}", "", lead, "", "| key | default | meaning |", "|---|---|---|", *rows, ""])


def reference():
    shared, parts = SeriesSettings.model_fields, [LEAD]
    for table, field in Scenario.model_fields.items():
        model = field.annotation
        own = {
            k: x for k, x in model.model_fields.items() if k not in shared or "file" not in model.model_fields
        }
        parts.append(section(f"[{table}]", model.__doc__, own))
    lead = "These belong in `[load]`, `[tariff]` and `[fleet]`, except that `[fleet]` lacks the last two."
    return "\n".join([*parts, section("Keys for reading a file", lead, shared)])


if __name__ == "__main__":
    PAGE.write_text(reference(), "utf-8")
