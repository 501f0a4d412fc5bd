"""Going to a place, exposing it, and emitting what was read."""
