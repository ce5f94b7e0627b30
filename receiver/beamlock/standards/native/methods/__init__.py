"""From a frame to its users' symbols. `choose_method` is the one place that knows the methods."""

from beamlock.config import Config
from beamlock.phy.user_decoder import UserDecoder
from beamlock.standards.native.layout import Layout
from beamlock.standards.native.methods.method import Equalizer, Method
from beamlock.standards.native.methods.plug_in import load_equalizer
from beamlock.standards.native.methods.single_pass import SinglePass

_REFERENCE = "beamlock.standards.native.methods.reference.equalizer:Reference"


def choose_method(
    config: Config, layout: Layout, decoders: list[UserDecoder], equalizer: Equalizer | None = None
) -> Method:
    """The method that `config` names, unless the caller brings an `equalizer`."""
    name = config.sync.method
    if equalizer is None and name == "joint":
        from beamlock.standards.native.methods.joint import JointMethod

        return JointMethod(config, layout, decoders)
    if equalizer is None and name in ("fs-beam", "fs-beam-ug"):
        # These bring SciPy, which the default need not wait for.
        from beamlock.standards.native.methods.fs_beam.without_dc import PaperMethod

        return PaperMethod(config, layout, decoders)
    if equalizer is None:
        equalizer = load_equalizer(_REFERENCE if name == "reference" else name, config)
    return SinglePass(equalizer, config, layout, decoders)
