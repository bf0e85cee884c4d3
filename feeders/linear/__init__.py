"""Linear models of the circuit in the engine."""
