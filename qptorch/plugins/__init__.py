"""Users' own sensors and solvers: their names and settings, and the checks on what they return."""
