"""From samples to where frames are."""
