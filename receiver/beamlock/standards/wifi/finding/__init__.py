"""From samples to where frames begin, and their CFOs."""
