"""Dose, beam time and honesty of the policy."""
