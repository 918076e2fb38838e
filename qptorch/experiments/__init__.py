"""Sweeps, tuning, benchmarks, scans and plots."""
