"""What one try at a frame by the joint receiver has found: with one timing, in one basis."""

from dataclasses import dataclass, replace

from beamlock.antennas.basis import Bases
from beamlock.dtypes import Samples
from beamlock.phy.joint.frame_beams import BeamspaceFrame
from beamlock.phy.joint.sync import Channels, TrainingResidual
from beamlock.phy.user_decoder import DecodedUser


@dataclass(slots=True)
class Attempt:
    """`users` follows `channels.users`. A *row* is a place in those two."""

    bases: Bases
    frame: BeamspaceFrame
    channels: Channels
    fit: TrainingResidual
    noise_power: float
    """At one antenna, in the samples' own units."""
    users: list[DecodedUser]
    is_rough: bool = False
    """It stopped where the packets should have been safe, short of the noise."""

    def cleaned_training(self, *keeping: int) -> Samples:
        """The training block, [instant, antenna], less the users found but those in `keeping`."""
        return self.bases.to_antennas(self.frame.basis, self.fit.residual(*keeping))

    def only(self, rows: list[int]) -> "Attempt":
        if len(rows) == len(self.users):
            return self
        users = [self.users[row] for row in rows]
        return replace(self, channels=self.channels.only(rows), users=users)
