"""Users whose frames overlap with no common timing."""
