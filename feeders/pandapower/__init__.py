"""pandapower networks: reading, conversion to OpenDSS, and the cross-check."""
