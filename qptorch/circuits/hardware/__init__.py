"""A real chip's values: hardware files, and each qubit's errors."""
