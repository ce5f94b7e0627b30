"""From equalized symbols to packets."""
