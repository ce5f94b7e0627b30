"""What one block tells of a user's training: whether it is there, and at which delays."""
