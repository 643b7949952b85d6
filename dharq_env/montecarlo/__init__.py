"""Results by simulation, with their intervals."""
