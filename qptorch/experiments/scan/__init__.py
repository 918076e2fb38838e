"""Finds error bursts in a long recording."""
