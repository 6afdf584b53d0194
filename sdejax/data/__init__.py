"""From a table to checked arrays with a unit axis."""
