"""What every other folder uses: errors, limits, settings, tensors, statistics and the native module."""
