"""Formats that are not plain tables, each turned into the rows of one. The first row is the header."""
