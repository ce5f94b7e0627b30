"""From a frame to its users' symbols. `choose_method` is the one place that knows the methods."""

from beamlock.config import Config
from beamlock.decoding.user import UserDecoder
from beamlock.methods.method import Equalizer, Method
from beamlock.methods.plug_in import load_equalizer
from beamlock.methods.single_pass import SinglePass
from beamlock.waveform.layout import Layout

_REFERENCE = "beamlock.methods.reference.equalizer:Reference"


def choose_method(
    config: Config, layout: Layout, decoders: list[UserDecoder], equalizer: Equalizer | None = None
) -> Method:
    """The method that `config` names, unless the caller brings an `equalizer`."""
    name = config.sync.method
    if equalizer is None and name == "joint":
        from beamlock.methods.joint.method import JointMethod

        return JointMethod(config, layout, decoders)
    if equalizer is None and name in ("fs-beam", "fs-beam-ug"):
        # These bring SciPy, which the default need not wait for.
        from beamlock.methods.fs_beam.without_dc import PaperMethod

        return PaperMethod(config, layout, decoders)
    if equalizer is None:
        equalizer = load_equalizer(_REFERENCE if name == "reference" else name, config)
    return SinglePass(equalizer, config, layout, decoders)
