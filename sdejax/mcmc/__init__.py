"""The driver of the chains, checkpoints, and a folder for each family of samplers."""
