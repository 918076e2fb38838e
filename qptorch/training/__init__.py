"""`train`: learns a sensor from recordings or from simulated bursts."""
