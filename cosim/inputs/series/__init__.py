"""Loads, prices and forecasts."""
