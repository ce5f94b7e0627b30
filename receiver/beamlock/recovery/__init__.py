"""What to do when a checksum fails: one loop, and a file for each remedy."""
