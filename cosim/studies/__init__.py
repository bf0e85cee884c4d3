"""Studies: a grid of scenarios, run side by side and compared."""
