"""Error-correcting codes. `choose_code` is the one place that knows them all."""

from fractions import Fraction

from beamlock.coding.code import Code, ReceivedBits, SoftPacket
from beamlock.coding.convolutional_code import Convolutional
from beamlock.coding.ldpc import Ldpc
from beamlock.coding.uncoded import Uncoded

__all__ = ["Code", "ReceivedBits", "SoftPacket", "choose_code"]


def choose_code(name: str, frame_bits: int, rate: str | None = None) -> Code:
    """The code of that name, for a frame of so many bits. Only `ldpc` has a choice of rates."""
    if name == "ldpc":
        return Ldpc(frame_bits, Fraction(rate or "1/2"))
    codes: dict[str, type[Code]] = {"none": Uncoded, "conv": Convolutional}
    return codes[name](frame_bits)
