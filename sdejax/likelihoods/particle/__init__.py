"""The likelihood by a particle filter, which needs no mode, no gradient and no warm-up."""
