"""A file or a folder for each implementation of `AbstractLikelihood`."""
