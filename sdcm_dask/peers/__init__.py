"""All that is particular to `PeerEffects`: its equilibrium, its estimates, and what follows when someone changes."""
