"""SigMF recordings, in and out."""
