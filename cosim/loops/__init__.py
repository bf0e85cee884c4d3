"""The loops around a controller: correction, and operation through time."""
