"""The choice of a method and a grid, the grid's error, and the loop that refines it."""
