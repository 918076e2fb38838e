"""Codes, the timing of Stim circuits, and the fault model that they give."""
