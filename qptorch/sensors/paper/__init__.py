"""The paper's two sensors, Algorithms 1 and 2."""
