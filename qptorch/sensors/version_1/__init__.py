"""What only checkpoints and configs of format version 1 need: the fit of atoms, which knows quasiparticles alone."""
