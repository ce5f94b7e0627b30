"""From a user's training blocks to the rest of its frame: prefix, data blocks and pilots."""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from beamlock.dtypes import Samples
from beamlock_tools.doctor.trainings import BandKeys, Trainings, known_symbols

_PATH_REACH = 8  # paths are taken to lie within this part of a block of the strongest
_PREFIX_BLOCKS = 32  # over so many, a prefix that is one sample off has drifted clear
_PREFIX_Z = 6.0  # times what chance gives a frame; below it there may be no prefix
_ENDED = 0.55  # of the first data block's power: halfway to the noise, at a few dB
_PILOT_BLOCKS = 32
_PILOT_Z = 7.5  # in a frame, chance gives about 3.5
_WIDEST_PILOT_SPACING = 512


class Framing:
    """Each method gives values to try, the likeliest first."""

    def __init__(self, beams: Samples, trainings: Trainings, band: BandKeys) -> None:
        self._beams, self._trainings = beams, trainings
        self._size = size = trainings.size
        self._bins = band.carriers(size) % size
        self._cfos = trainings.cfos(band)
        self._starts = trainings.starts[: self._cfos.size]
        symbols = known_symbols("training", trainings.user, self._bins.size)
        far = np.abs(fft.fftfreq(size, 1 / size)) > size // _PATH_REACH
        self._channels = []  # for each frame, [active carrier, beam]
        for frame in range(self._starts.size):
            response = np.zeros((size, beams.shape[1]), np.complex64)
            response[self._bins] = self._blocks(frame, 0, 1)[0] * symbols.conj()[:, None]
            paths = fft.ifft(response, axis=0)
            paths[far] = 0
            self._channels.append(fft.fft(paths, axis=0)[self._bins])

    def prefixes(self) -> list[int]:
        """By how well each block's prefix repeats its end, in the user's own direction."""
        size = self._size
        prefixes = np.arange(1, size + 1)[:, None]
        blocks = np.arange(_PREFIX_BLOCKS)
        # The paths' centre may lie a little off the strongest: [nudge, prefix, block].
        nudges = np.arange(-3, 4)[:, None, None] * max(1, size // 128)
        scores = np.zeros((nudges.size, size, blocks.size))
        for start, channel in zip(self._starts, self._channels, strict=True):
            direction = np.linalg.svd(channel, full_matrices=False)[2][0].conj()
            first = max(0, start - size)
            beam = self._beams[first : start + 2 * size * _PREFIX_BLOCKS] @ direction
            power = np.mean(np.abs(beam[start - first :][:size]) ** 2) + 1e-30
            sums = np.cumsum(np.pad(beam[size:] * beam[:-size].conj() / power, (1, 0)))
            ends = start - first + nudges + blocks * (size + prefixes)
            each = sums.take(ends, mode="clip") - sums.take(ends - prefixes, mode="clip")
            scores += np.abs(np.cumsum(each, axis=2)) ** 2 / (prefixes * (blocks + 1))
        best = scores.max(axis=(0, 2)) / self._starts.size
        ranked = (1 + np.argsort(-best)[:3]).tolist()
        return [*ranked, 0] if best.max() > _PREFIX_Z else [0, *ranked]

    def data_blocks(self, prefix: int) -> list[int]:
        """By where the user's power ends, or its next frame begins."""
        period = self._size + prefix
        counts: Counter[int] = Counter()
        for frame, start in enumerate(self._starts):
            later = self._trainings.starts[frame + 1 : frame + 2]
            room = ((later[0] if later.size else len(self._beams)) - start + period // 4) // period
            power = np.mean(np.abs(self._combined(frame, prefix, room)) ** 2, axis=1)
            ended = np.flatnonzero(power < _ENDED * power[:1].sum())
            if ended.size or later.size:
                counts[int(ended[0] if ended.size else room - 1)] += 1
            elif not counts:
                counts[len(power)] += 0  # the samples end first, and perhaps the frame with them
        # The next frame can only make one look longer.
        ranked = sorted(counts, key=lambda count: (-counts[count], count))[:2]
        likely = (*ranked, min(counts), ranked[0] - 1, ranked[0] + 1)
        return [count for count in likely if count > 0]

    def pilot_spacings(self, prefix: int, data_blocks: int) -> list[int]:
        """By how well the carriers that would be pilots match the user's pilot symbols."""
        active, blocks = self._bins.size, min(data_blocks, _PILOT_BLOCKS)
        spacings = range(2, min(active, _WIDEST_PILOT_SPACING) + 1)
        stream = known_symbols("pilots", self._trainings.user, blocks * active).conj()
        scores = np.zeros(len(spacings))
        for frame in range(self._starts.size):
            symbols = self._combined(frame, prefix, 1 + blocks)
            for index, spacing in enumerate(spacings if len(symbols) else ()):
                pilots = symbols[:, spacing // 2 :: spacing]
                sums = (pilots * stream[: pilots.size].reshape(pilots.shape)).sum(axis=1)
                # What is left of the CFO turns the sums from block to block.
                peak = np.abs(fft.fft(sums, 4 * blocks)).max()
                scores[index] += peak**2 / (np.sum(np.abs(pilots) ** 2) + 1e-30)
        best = spacings[int(scores.argmax())]
        return [best, 0] if scores.max() > _PILOT_Z * self._starts.size else [0, best]

    def _blocks(self, frame: int, prefix: int, count: int) -> Samples:
        """[block, active carrier, beam], as many as the samples hold."""
        size = self._size
        samples = self._beams[self._starts[frame] :][: count * (size + prefix)]
        if len(samples) < size:
            return np.zeros((0, self._bins.size, samples.shape[1]), np.complex64)
        turn = np.exp(-2j * np.pi * self._cfos[frame] / size * np.arange(len(samples)))
        windows = sliding_window_view(samples * turn[:, None].astype(np.complex64), size, axis=0)
        spectra: Samples = fft.fft(windows[:: size + prefix][:count])[..., self._bins]
        return spectra.swapaxes(1, 2)

    def _combined(self, frame: int, prefix: int, count: int) -> Samples:
        """The data blocks through the user's matched filter, [block, active carrier]."""
        blocks = self._blocks(frame, prefix, count)[1:]
        combined: Samples = np.einsum("ksb,sb->ks", blocks, self._channels[frame].conj())
        return combined


def likely_frames(
    beams: Samples, trainings: Trainings, *, most_bands: int = 3
) -> Iterator[dict[str, int]]:
    """Values for the `[waveform]` keys: the likeliest, and then each runner-up in its place."""
    for rank, band in enumerate(trainings.bands[:most_bands]):
        framing = Framing(beams, trainings, band)
        prefixes = framing.prefixes()
        for prefix in prefixes[: 1 if rank else None]:
            counts = list(dict.fromkeys(framing.data_blocks(prefix))) or [1]
            spacings = framing.pilot_spacings(prefix, counts[0])
            pairs = [(counts[0], spacings[0])]
            if not rank and prefix == prefixes[0]:
                pairs += [(count, spacings[0]) for count in counts[1:]] + [(counts[0], spacings[1])]
            for count, spacing in pairs:
                yield {
                    "fft_size": trainings.size,
                    "cyclic_prefix": prefix,
                    "data_blocks": count,
                    "pilot_spacing": spacing,
                    **band._asdict(),
                }
