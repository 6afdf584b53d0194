"""From traced functions to running programs: unrolling, the native back end, devices, the cache."""
