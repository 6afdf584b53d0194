"""Markov kernels in the style of blackjax. Each sees functions, and never a `Model`."""
