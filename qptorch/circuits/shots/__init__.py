"""Sampling shots, with Stim or straight from the fault model."""
