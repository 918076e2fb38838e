"""Sensors turn syndromes into priors. They know nothing of kernels."""
