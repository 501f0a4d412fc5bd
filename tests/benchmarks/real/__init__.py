"""Dose, honesty and beam time on the measured cubes, and on a microscope that moves."""
