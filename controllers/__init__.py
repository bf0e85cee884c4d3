"""The optimisation: `Problem` in, `Schedule` out, as arrays. Internal; use `cosim`."""
