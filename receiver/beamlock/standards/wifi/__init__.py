"""IEEE 802.11: legacy OFDM and HT-mixed frames, received only."""
