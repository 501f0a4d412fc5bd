"""Talking to one device: shutters, motors' readbacks, count times and detectors' files."""
