"""Bounds above any real use, so that a slip is refused before it can exhaust the memory."""

MAX_FILE_BYTES = 1 << 20
MAX_USERS = 256
MAX_ANTENNAS = 1024
MAX_DATA_BLOCKS = 16_384
MAX_FRAME_ANTENNA_SAMPLES = 1 << 27
"""A frame's instants times its antennas: 1 GiB of complex64."""
MAX_PAYLOAD_BYTES = 65_535
MAX_TAPS = 2049
"""Half of the largest block. The delay basis takes a time that grows with the cube of this."""
MAX_WORKERS = 256
MAX_CFO = 8
"""In carriers, unless there are more guard carriers."""
