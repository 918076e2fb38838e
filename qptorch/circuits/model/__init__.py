"""The fault model: what each fault flips, how likely it is, and how a long run stays folded."""
