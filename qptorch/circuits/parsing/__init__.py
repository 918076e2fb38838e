"""Reading Stim circuits and error models: their steps, layers, cycles and loops."""
