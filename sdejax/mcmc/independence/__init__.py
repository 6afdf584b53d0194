"""Independence sampling on an estimated likelihood, from a proposal that is tempered into place."""
