"""The scenario: its keys, its file and its template."""
