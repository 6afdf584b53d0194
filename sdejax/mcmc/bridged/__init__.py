"""The papers' samplers, which propose paths as bridges."""
