"""The judgement: replay a schedule, measure it, give the verdict, and report. Internal."""
