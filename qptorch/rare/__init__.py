"""Failure rates too small to sample, by splitting."""
