"""The joint receiver's first attempt in plain NumPy, to read and to copy."""
