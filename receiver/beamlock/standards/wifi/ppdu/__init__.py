"""What the standard says that a frame is. Plain NumPy, for the receiver and the simulator."""
