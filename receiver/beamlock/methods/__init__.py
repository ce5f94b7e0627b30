"""From a frame to its users' symbols. `choose_method` is the one place that knows the methods."""

from beamlock.config import Config
from beamlock.decoding.user import UserDecoder
from beamlock.methods.method import Method
from beamlock.waveform.layout import Layout


def choose_method(config: Config, layout: Layout, decoders: list[UserDecoder]) -> Method:
    """Each is imported late: the paper's bring SciPy, which the default need not wait for."""
    if config.sync.method == "joint":
        from beamlock.methods.joint.method import JointMethod

        return JointMethod(config, layout, decoders)
    from beamlock.methods.fs_beam.equalizer import PaperEqualizer
    from beamlock.methods.single_pass import SinglePass

    return SinglePass(PaperEqualizer(config), config, layout, decoders)
