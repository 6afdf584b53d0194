"""Models with known posteriors, without end, to try the defaults on cases that are new to them."""
