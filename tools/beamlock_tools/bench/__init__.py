"""`beamlock bench`: the receiver's speed, as multiples of what one FFT pass costs here."""
