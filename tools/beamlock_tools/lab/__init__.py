"""Setting up an array: calibrating it, checking it, and feeding it with signals."""
