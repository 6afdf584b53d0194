"""What the equation is: whether it is linear, its supports, and its pace along a path."""
