"""The default method, which estimates and detects all users together."""
