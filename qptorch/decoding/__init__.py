"""Presets, the window loop, batching, and the classes that users hold."""
