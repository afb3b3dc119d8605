"""EM for latent classes: the paper's Algorithm 2."""
