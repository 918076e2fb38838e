"""Belief propagation and its post-processors. Nothing here knows of radiation."""
