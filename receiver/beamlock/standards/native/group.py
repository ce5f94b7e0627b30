"""The frame that is reported for users who arrived together, in a chain of overlaps."""

from collections.abc import Container
from dataclasses import replace

from beamlock.config import Config
from beamlock.phy.user_decoder import UserDecoder
from beamlock.results import Frame, UserResult
from beamlock.standards.native.decoder import FrameDecoder
from beamlock.standards.native.layout import layout_of
from beamlock.standards.native.untimed.air import Air
from beamlock.standards.native.untimed.arrivals import Group
from beamlock.standards.native.untimed.residual import RINGING_SAMPLES, Residual
from beamlock.standards.native.untimed.separator import Separated, Separator
from beamlock.standards.standard import Options


class GroupReporter:
    """The aligned decoder has the last word wherever the separator's results will not do.

    It is the better one for users who arrive together, mends faults, gives the most exact
    symbols and channels, and judges whether a user whose packet failed was there at all.
    """

    def __init__(
        self,
        config: Config,
        decoders: list[UserDecoder],
        separator: Separator,
        aligned: FrameDecoder,
    ) -> None:
        self._config, self._decoders = config, decoders
        self._separator, self._aligned = separator, aligned
        self._carriers = layout_of(config).carriers
        self._places = {user.id: place for place, user in enumerate(config.users)}

    def __call__(
        self, group: Group, source: Residual | Air, elsewhere: Container[int], options: Options
    ) -> Frame:
        """`elsewhere` holds the users who are on air then in other frames."""
        frames, own = group.frames, {frame.user for frame in group.frames}
        # Where several arrive together, the joint fit may find more beside them.
        is_all = len(frames) == 1 or all(k in own or k in elsewhere for k in self._places.values())
        if is_all and all(frame.passed for frame in frames) and not options.channels:
            if options.symbols and not options.for_display:
                air = self._air_of(group, source)
                frames = [self._separator.polished(air, frame) for frame in frames]
            return Frame(sample=group.start, users=tuple(self._results(frames, options)))

        air = self._air_of(group, source)
        aligned = self._aligned.decode(*air, group.start, options)
        results = {
            place: user
            for user in aligned.users
            if (place := self._places[user.user]) in own or place not in elsewhere
        }
        passed = {place for place, user in results.items() if user.crc_ok}
        lost = [frame for frame in frames if frame.passed and frame.user not in passed]
        if not lost:
            return replace(aligned, users=tuple(results.values()))
        if options.channels:
            # A channel's phases depend on where its frame is placed, which the two do differently.
            proven = [frame for frame in frames if frame.passed or frame.user in results]
            users = self._with_channels(proven, group.start, air, options)
        else:
            results |= zip((f.user for f in lost), self._results(lost, options), strict=True)
            users = [results[place] for place in sorted(results)]
        return replace(aligned, sample=group.start, users=tuple(users))

    def _air_of(self, group: Group, source: Residual | Air) -> Air:
        """The group's samples, with as little of the other frames as is known."""
        if isinstance(source, Air):
            return source
        starts = [group.start, *(frame.lock.start for frame in group.frames)]
        margin = self._config.taps + RINGING_SAMPLES
        first, stop = (
            min(starts) - margin,
            max(starts) + self._config.waveform.frame_samples + margin,
        )
        return source.with_only(group.frames, first, stop - first)

    def _results(self, frames: list[Separated], options: Options) -> list[UserResult]:
        return [
            self._decoders[frame.user].result(*frame.heard, options.symbols) for frame in frames
        ]

    def _with_channels(
        self, frames: list[Separated], start: int, air: Air, options: Options
    ) -> list[UserResult]:
        fitter = self._aligned.fitter
        samples = air.cut(start, self._config.waveform.frame_samples)
        fit = fitter(samples, fitter.guesses([frame.heard for frame in frames]))
        return [
            replace(user, channel=channel, carriers=self._carriers, noise_power=fit.noise_power)
            for user, channel in zip(self._results(frames, options), fit.channels, strict=True)
        ]
