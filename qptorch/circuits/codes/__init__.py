"""The built-in codes, and standard circuit noise."""
