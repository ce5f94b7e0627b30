"""Error-correcting codes. `choose_code` is the one place that knows them all."""

from beamlock.coding.code import Code, ReceivedBits
from beamlock.coding.convolutional import Convolutional
from beamlock.coding.uncoded import Uncoded

__all__ = ["Code", "ReceivedBits", "choose_code"]


def choose_code(name: str, frame_bits: int) -> Code:
    """The code of that name, for a frame of so many bits."""
    codes: dict[str, type[Code]] = {"none": Uncoded, "conv": Convolutional}
    return codes[name](frame_bits)
