"""The optimisation: a `Problem` in, a `Schedule` out. Internal; the public API is `cosim`."""
