"""Small-matrix algebra, the Kalman update, ODE steps and random numbers."""
