"""One EV's own problem and its solver."""
