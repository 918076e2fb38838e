"""Sweeps, tuning and their statistics."""
