"""What a user declares: the SDE, observation laws, effects, and the model that joins them."""
