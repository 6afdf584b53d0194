"""The likelihood on guided innovations, which is differentiable and suits any model."""
