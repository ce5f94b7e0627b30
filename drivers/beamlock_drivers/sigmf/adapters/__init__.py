"""Files of other formats, each presented as SigMF recordings: bytes, and metadata for them."""
