"""Dates, clocks and the horizon, and how a file's times fall on its steps."""
