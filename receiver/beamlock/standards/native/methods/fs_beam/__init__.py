"""The paper's FS-BEAM and FS-BEAM-UG, and their theory."""
