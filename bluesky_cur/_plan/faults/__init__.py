"""Telling from the readings that the beam or a device is at fault."""
