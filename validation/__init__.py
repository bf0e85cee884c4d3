"""The judgement: replay, verdict, report and regression comparison. Internal; use `cosim`."""
