"""From a muon to a quasiparticle density, and from that to Pauli noise."""
