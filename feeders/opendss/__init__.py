"""The OpenDSS engine: staging a script, loading it, and solving it through time."""
