"""From a training block to CFOs, angles and channels."""
