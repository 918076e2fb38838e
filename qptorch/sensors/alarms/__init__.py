"""Deciding whether a shot was struck, and what sensors with such an alarm share."""
