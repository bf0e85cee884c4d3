"""The messages of a negotiation, and their bytes. A listener learns only what it decodes."""

PROTOCOL = 1
"""Raised whenever a release changes the bytes or the meaning of a message."""
