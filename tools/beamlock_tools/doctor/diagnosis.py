"""What the doctor makes of some segments of samples: each cause, and no other."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from beamlock import Config, UserResult
from beamlock.dtypes import Doubles, Samples
from beamlock.standards import describe
from beamlock_tools.doctor import hardware
from beamlock_tools.doctor.disturbances import (
    Edges,
    FoundTone,
    decibels,
    find_edges,
    find_tone,
    steady_signal_db,
)
from beamlock_tools.doctor.excerpt import first_loud, loud_parts, window_powers
from beamlock_tools.doctor.finding import Finding, name_antennas, summary
from beamlock_tools.doctor.guess import Guess, decodes, listen, passed
from beamlock_tools.doctor.mirroring import mirrored_antennas
from beamlock_tools.doctor.search import Cause, Search
from beamlock_tools.doctor.senders import check_senders

MAX_ID = 255

_LISTEN_VALUES = 1 << 22  # a few seconds' work even if every CRC fails
_LEAST_MARGIN = 1024  # of quiet around a burst, which shows where its frame ends
_LEAK_CARRIERS = 8  # a tone this close to the centre is a radio's own oscillator
_OWN_OFFSET_CYCLES = 1e-5  # of the sample rate: the error of a tone's measured frequency
_LEAST_STEPS = 2  # one could be a sender that changed its power
_STEP_SHARE = 0.25  # of all edges; users that come and go look like steps now and then
_LEAST_STRANGE_EDGES = 4  # two bursts
_HARMFUL_DB = 4.0  # a stranger that lifts the level by this much is louder than our frames
_QUIET_PERCENTILE = 5
# About the SINR at which each decodes uncoded, less what each code gains.
_NEEDED_DB = {"qpsk": 12, "16qam": 19, "64qam": 25, "256qam": 31}
_CODING_GAIN_DB = {"none": 0, "conv": 6, "ldpc": 4}


def check_samples(
    segments: list[Samples], config: Config, *, live: bool, max_id: int = MAX_ID
) -> Iterator[Finding]:
    if not all(np.isfinite(segment).all() for segment in segments):
        yield Finding("levels", "problem", "some samples are NaN or infinite: check their format")
        segments = [np.nan_to_num(segment, posinf=0, neginf=0) for segment in segments]
    samples = max(segments, key=len)
    faults = list(hardware.check_converters(samples))
    yield from faults
    if not samples.any():
        return
    if not describe(config).has_configured_frame:
        yield from check_senders(samples, config, live=live)
        return
    patient = _Patient(segments, config, max_id)
    explained = any(finding.verdict == "problem" for finding in faults)
    for finding in patient.findings():
        explained |= finding.verdict == "problem"
        yield finding
    yield from patient.users(explained=explained)
    if patient.healthy:
        yield hardware.check_speed(samples, config, live=live)


class _Patient:
    def __init__(self, segments: list[Samples], config: Config, max_id: int) -> None:
        self._config, self._max_id = config, max_id
        waveform = config.waveform
        self._whole = max(segments, key=len)
        margin = max(_LEAST_MARGIN, 2 * waveform.block_samples)
        self._most = most = max(_LISTEN_VALUES // config.array.antennas, 4 * waveform.frame_samples)
        self._heard = listen(config, loud_parts(segments, waveform.frame_samples + margin, most))
        self._working = {user for user, results in self._heard.items() if decodes(results)}
        self._loud = np.concatenate(loud_parts(segments, margin, most))

        self._tone = find_tone(self._whole)
        self._tone_hid = 0  # packets
        if self._tone and len(self._working) < len(config.users):
            self._whole = self._tone.removed_from(self._whole[: 4 * most])
            self._loud = np.concatenate(loud_parts([self._whole], margin, most))
            without = listen(config, [self._loud])
            freed = {user for user in without if decodes(without[user])} - self._working
            self._tone_hid = sum(passed(without[user]) for user in freed)
            self._heard |= {user: without[user] for user in freed}
            self._working |= freed

        mirrored = mirrored_antennas(self._loud)
        search = Search(self._loud, config, mirrored)
        self._causes = search.causes(() if mirrored else self._working, max_id)
        self._remedies = [cause for cause in self._causes if cause.guess != Guess(config)]
        self._sending = self._working | {user for cause in self._causes for user in cause.users}
        self._sending |= {user for user, results in self._heard.items() if results}
        for cause in self._remedies:
            self._heard |= {user: cause.heard[user] for user in cause.users if cause.proven}
        self._failing = {user for user in self._sending if not decodes(self._heard.get(user, []))}

    @property
    def healthy(self) -> bool:
        return bool(self._working) and not self._failing and not self._remedies

    def findings(self) -> Iterator[Finding]:
        proven = [cause for cause in self._remedies if cause.proven]
        for cause in proven:
            yield from self._advice(cause)
        others = list(self._disturbances())
        if self._sending and self._config.array.antennas > 1:
            others += self._array_findings(proven, blameless=_any_problem(others))
        yield from others
        # Radios that drift or lie apart fit no array, however they are wired.
        if not _any_problem(others):
            results = (one for user in sorted(self._working) for one in self._heard[user])
            yield from hardware.check_wiring(results, self._config)
        # A guess that no packet confirms is worth saying only where nothing else is wrong.
        for cause in self._remedies:
            if not cause.proven and (not _any_problem(others) or _is_plain(cause, self._config)):
                yield from self._advice(cause)

    def users(self, *, explained: bool) -> Iterator[Finding]:
        mended = {user for cause in self._remedies if cause.proven for user in cause.users}
        for user in self._config.users:
            topic, results = f"user {user.id}", self._heard[user.id]
            if user.id not in self._sending:
                yield Finding(topic, "note", "not heard")
            elif decodes(results):
                changed = user.id in mended or self._tone_hid
                text = "once that is mended, " * bool(changed) + summary(results)
                yield Finding(topic, "note" if changed else "ok", text)
            elif explained:
                yield Finding(topic, "note", summary(results))
            else:
                needed_db = _NEEDED_DB[user.modulation] - _CODING_GAIN_DB[user.code]
                yield Finding(topic, "problem", _last_resort(results, needed_db))

    def _advice(self, cause: Cause) -> Iterator[Finding]:
        differences = list(cause.guess.differences(self._config, cause.heard))
        for topic, text in differences:
            yield Finding(topic, "problem", text)
        results = [result for user in cause.users for result in cause.heard[user]]
        users = f"user{'s' * (len(cause.users) > 1)} {', '.join(map(str, sorted(cause.users)))}"
        if cause.proven:
            these = "that" if len(differences) == 1 else "these"
            text = f"with {these}, {passed(results)} of {len(results)} packets of {users} decode"
        else:
            text = f"the training blocks of {users} match, but no packet decodes"
            if cause.guess.rate > 1 or cause.guess.offset:
                text += ": a part of the signal lies outside these samples"
        yield Finding("proof", "ok" if cause.proven else "note", text)

    def _array_findings(self, proven: list[Cause], *, blameless: bool) -> Iterator[Finding]:
        samples = self._whole
        if proven and proven[0].guess.swapped:
            samples = Guess(self._config, proven[0].guess.swapped).view(samples)
        yield hardware.check_alignment(
            np.concatenate(loud_parts([samples], _LEAST_MARGIN, len(samples))), self._config
        )
        coherence = hardware.check_coherence(
            samples, several_users=len(self._sending) > 1, packets_fail=bool(self._failing)
        )
        if coherence.verdict == "ok" or not (blameless or self._remedies):
            yield coherence

    def _disturbances(self) -> Iterator[Finding]:
        edges = self._edges()
        steps = _gain_steps(edges)
        if steps is not None:
            yield _name_steps(steps)
        blamed: object = False
        if self._tone:
            # At the very centre it is the receiver's own, which every radio has.
            stranger = abs(self._tone.cycles) > _OWN_OFFSET_CYCLES
            blamed = self._tone_hid or (stranger and not self._sending)
            blamed = blamed or (self._failing and self._tone.above_db > 0 and steps is None)
            finding = _name_tone(self._tone, self._config)
            yield replace(finding, verdict="problem") if blamed else finding
            if self._tone_hid:
                yield Finding("proof", "ok", f"without it, {self._tone_hid} packets decode")
        if not self._sending:
            yield self._name_strangers(edges, explained=steps is not None or bool(blamed))
        elif steps is None and len(edges.arrivals) + len(edges.in_noise) >= _LEAST_STRANGE_EDGES:
            sizes_db = np.abs(np.concatenate([edges.arrivals, edges.in_noise])).max(axis=1)
            text = f"bursts that are not our waveform add {np.median(sizes_db):.0f} dB"
            if self._failing and np.median(sizes_db) > _HARMFUL_DB:
                yield Finding("signal", "problem", f"{text}: move to a quieter frequency")
            else:
                yield Finding("signal", "note", text)

    def _edges(self) -> Edges:
        """The changes of power that our own frames do not explain."""
        if not self._sending:
            return find_edges(self._whole)
        guesses = {Guess(self._config), *(cause.guess for cause in self._causes)}
        frame = max(guess.config.waveform.frame_samples for guess in guesses)
        start = first_loud(self._whole, _LEAST_MARGIN)
        samples = self._whole[start:][: max(self._most // 2, 4 * frame)]
        known = sorted(edge for guess in guesses for edge in guess.frame_edges(samples))
        if not known:
            return find_edges(samples[:0])
        # Before the first frame and after the last, a frame may have been cut short.
        first, end = max(0, round(known[0])), round(known[-1])
        return find_edges(samples[first:end], [edge - first for edge in known])

    def _name_strangers(self, edges: Edges, *, explained: bool) -> Finding:
        levels = decibels(window_powers(self._whole - self._whole.mean(axis=0)).mean(axis=1))
        quiet, peak = np.percentile(levels, [_QUIET_PERCENTILE, 100]) if levels.size else (0, 0)
        tried = f"no id up to {self._max_id} matches at any fft_size (--max-id tries more)"
        stepped = _gain_steps(edges) is not None
        if not stepped and (len(edges.arrivals) or edges.noise_bursts):
            text = f"bursts {peak - quiet:.0f} dB above the noise are not our waveform: {tried}"
            return Finding("signal", "problem", text)
        if (above_db := steady_signal_db(self._whole)) is not None:
            text = f"a steady signal, {above_db:.0f} dB above the noise in its beam,"
            return Finding("signal", "problem", f"{text} is not our waveform: {tried}")
        if explained:
            return Finding("signal", "note", "no frame of our waveform is among it")
        level = float(np.median(decibels(self._whole.var(axis=0).astype(np.float64))))
        text = f"only noise, at {level:.1f} dBFS: nobody is sending"
        return Finding("signal", "problem", f"{text}; start a sender, and check its frequency")


def _any_problem(findings: list[Finding]) -> bool:
    return any(finding.verdict == "problem" for finding in findings)


def _is_plain(cause: Cause, config: Config) -> bool:
    """Whether training blocks alone show it. A disturbance can mislead the other estimates."""
    guess = cause.guess
    return bool(guess.swapped or guess.rate != 1 or guess.offset) or (
        guess.config.waveform.fft_size != config.waveform.fft_size
    )


def _gain_steps(edges: Edges) -> Doubles | None:
    """[step, antenna] in dB, if the gain steps."""
    steps = edges.in_signal
    if not edges.noise_bursts:
        steps = np.concatenate([steps, edges.in_noise])
    enough = max(_LEAST_STEPS, _STEP_SHARE * (len(steps) + len(edges.arrivals)))
    return steps if len(steps) >= enough else None


def _name_steps(steps: Doubles) -> Finding:
    sizes_db = np.median(np.abs(steps), axis=0)
    stepping = sizes_db > sizes_db.max() / 2
    where = "all antennas" if stepping.all() else name_antennas(stepping)
    text = f"the gain steps by about {np.median(sizes_db[stepping]):.0f} dB on {where}"
    return Finding("gain steps", "problem", f"{text}: turn the AGC off, and fix source.gain_db")


def _name_tone(tone: FoundTone, config: Config) -> Finding:
    hertz = tone.cycles * config.waveform.sample_rate_hz
    text = f"a steady tone at {hertz:+z.0f} Hz, {tone.above_db:+.0f} dB against all else"
    if abs(tone.cycles) * config.waveform.fft_size > _LEAK_CARRIERS:
        remedy = "a spur, or the carrier leak of a radio that is tuned there"
        return Finding("tone", "note", f"{text}: {remedy}")
    remedy = "move the oscillator away with source.lo_offset_hz, or the sender's --lo-offset-hz"
    return Finding("carrier leak", "note", f"{text}: {remedy}")


def _last_resort(results: list[UserResult], needed_db: float) -> str:
    snrs_db = [result.snr_db for result in results if result.snr_db is not None]
    sinrs_db = [result.sinr_db for result in results if result.sinr_db is not None]
    text = summary(results)
    if snrs_db and np.median(snrs_db) < needed_db:
        text += f": too weak for its modulation, which needs about {needed_db} dB after combining"
        return f"{text}; raise its power, or choose a sturdier modulation or code"
    if sinrs_db:
        text += f", but an SINR of {np.median(sinrs_db):.1f} dB"
    return (
        f"{text}: no other setting decodes it; look for interference, an overdriven sender, "
        "or echoes beyond the prefix"
    )
