"""The default method: the joint receiver's first attempt, and remedies while something fails."""

from beamlock.antennas.shapes import choose_shape
from beamlock.config import Config
from beamlock.phy.joint.receiver import JointReceiver
from beamlock.phy.user_decoder import UserDecoder
from beamlock.recovery.aligned import REMEDIES
from beamlock.recovery.aligned.state import FrameAt, first_attempt
from beamlock.recovery.loop import Budget, recover
from beamlock.standards.native.layout import Layout
from beamlock.standards.native.methods.method import Reception


class JointMethod:
    """`phy`'s joint receiver, on our own frame."""

    def __init__(self, config: Config, layout: Layout, decoders: list[UserDecoder]) -> None:
        sync, shape = config.sync, choose_shape(config.array)
        self._receiver = JointReceiver(layout, decoders, shape, sync.max_cfo, sync.false_alarm_rate)

    def warm_up(self) -> None:
        self._receiver.warm_up()

    def receive(self, frame_at: FrameAt, budget: Budget, precise: bool) -> Reception:
        best = recover(first_attempt(self._receiver, frame_at, precise), REMEDIES, budget)
        return Reception(best.heard, best.samples, best.offset_samples)
