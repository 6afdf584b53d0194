"""The likelihood of one state, by a filter on a mesh."""
