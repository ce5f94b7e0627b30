"""From a user's channel to where its power comes from, and its paths."""
