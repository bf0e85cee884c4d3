"""The EVs: from a fleet table, from a charging log, or generated."""
