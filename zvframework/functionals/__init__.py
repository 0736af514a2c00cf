"""What is averaged for a mean, a variance, a probability or a density, and its own control."""
