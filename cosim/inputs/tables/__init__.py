"""Files as tables of text, and the numbers and units in their cells."""
