"""Looks for senders that the set-up misses, and for the set-up that decodes each of them."""

import itertools
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import msgspec
import numpy as np
from scipy import fft

from beamlock import Config
from beamlock.config.schema import BITS_PER_SYMBOL, User
from beamlock.dtypes import Samples
from beamlock.service.activity import has_signal
from beamlock_tools.doctor.excerpt import strongest_beams
from beamlock_tools.doctor.framing import likely_frames
from beamlock_tools.doctor.guess import Guess, ResultsByUser, decodes, passed
from beamlock_tools.doctor.trainings import NEAR_CARRIERS, BandKeys, Trainings, find_trainings

_SIZES = tuple(1 << bits for bits in range(5, 13))
_CODES = (("none", None), ("conv", None), *(("ldpc", r) for r in ("1/2", "2/3", "3/4", "5/6")))
_SEARCH_INSTANTS = 1 << 16  # searched for each user; that takes about 4 ms
_SEARCH_WORK = 1 << 23  # users × instants in one search, unless a frame is longer
_MOST_IDS_IN_EVERY_VIEW = 256  # an unlisted id and another mistake at once: about 5 s
_TRIAL_FRAMES = 3  # one may be spoilt by something else
_MOST_TRIALS = 72  # of up to 0.25 s on 8 antennas, so that the whole report takes under 30 s
_DOUBTFUL_STEPS = 4  # frames tried, for a match that may be chance
_LEAST_FRAMES = 2  # one could be a false alarm
_WIDEST_CFO = 8
_CFO_MARGIN = 0.25  # the search's error, and some drift
_LAG_SEGMENT = 1 << 14
_LAG_PEAK = 3.0  # times the lags around it, where averaged noise reaches about 2


@dataclass(frozen=True)
class Lead:
    """Training blocks, in the samples as `guess` views them."""

    guess: Guess
    senders: list[Trainings]

    @property
    def sure(self) -> bool:
        return any(sender.sure for sender in self.senders)


@dataclass(frozen=True)
class Cause:
    guess: Guess
    users: tuple[int, ...]
    """Whose training blocks it explains."""
    heard: ResultsByUser

    @property
    def proven(self) -> bool:
        return any(passed(self.heard[user]) for user in self.users)


class Search:
    """`mirrored` are antennas whose I and Q are known to differ from the others'."""

    def __init__(self, samples: Samples, config: Config, mirrored: tuple[int, ...]) -> None:
        self._config = config
        self._frame = config.waveform.frame_samples
        self._samples = samples[: max(4 * _SEARCH_INSTANTS, 4 * self._frame)]
        others = tuple(sorted(set(range(config.array.antennas)) - set(mirrored)))
        self._given, self._flipped = Guess(config, mirrored), Guess(config, others)
        self._beams = strongest_beams(self._given.view(self._samples))
        self._trials, self._most_trials = 0, _MOST_TRIALS

    def causes(self, working: Collection[int], max_id: int) -> list[Cause]:
        """`working` are the users that decode as it is."""
        listed = [user.id for user in self._config.users if user.id not in working]
        unlisted = sorted(set(range(max_id + 1)) - {user.id for user in self._config.users})
        usual, *unusual = self._views()
        leads = [*self._leads([usual], listed), *self._leads([usual], unlisted)]
        leads = [Lead(usual, [one for lead in leads for one in lead.senders])] if leads else []
        seen = {one.user for lead in leads for one in lead.senders if one.sure}
        leads += self._leads(unusual, [user for user in listed if user not in seen], unlisted)
        # The dearest search, for two mistakes at once, is wasted on noise.
        if not working and not any(lead.sure for lead in leads) and has_signal(self._samples):
            leads += self._leads(unusual, unlisted[:_MOST_IDS_IN_EVERY_VIEW])
        causes = self._follow(sorted(leads, key=lambda lead: not lead.sure))
        return causes if causes or working else self._ask_the_receiver(unusual)

    def _ask_the_receiver(self, views: Sequence[Guess]) -> list[Cause]:
        """It tells users apart by direction, so it hears them where too few carriers are left."""
        causes = []
        for view in (view for view in views if view.config == self._config):
            heard = view.listen(view.view(self._samples))
            if users := tuple(user for user in heard if len(heard[user]) >= _LEAST_FRAMES):
                causes.append(Cause(view, users, heard))
        return sorted(causes, key=lambda cause: not cause.proven)[:1]

    def _views(self) -> Iterator[Guess]:
        """The set-up as it is, and then with each other FFT size, rate, and order of I and Q."""
        waveform = self._config.waveform
        rates = dict.fromkeys([Fraction(2), Fraction(1, 2), *self._rates_by_prefix()])
        for guess in (self._given, self._flipped):
            yield guess
            yield guess.changed("waveform", {"dc_null": not waveform.dc_null})
            yield from (replace(guess, rate=rate) for rate in rates)
            for size in _SIZES:
                if size != waveform.fft_size:
                    guard = waveform.guard_carriers * size // waveform.fft_size
                    yield guess.changed("waveform", {"fft_size": size, "guard_carriers": guard})

    def _rates_by_prefix(self) -> list[Fraction]:
        """A prefix repeats after one FFT's length, which shows a sender's rate."""
        size = self._config.waveform.fft_size
        length = min(len(self._beams), max(_LAG_SEGMENT, 8 * size))
        segments = self._beams[: len(self._beams) // length * length, :2].T.reshape(-1, length)
        power = np.abs(fft.fft(segments, 2 * length)) ** 2
        lags = np.arange(size // 4, min(4 * size, length // 2) + 1)
        match = (np.abs(fft.ifft(power)[:, lags]) ** 2).sum(axis=0)
        if not lags.size or match.max() <= _LAG_PEAK * np.median(match):
            return []
        lag = int(lags[match.argmax()])
        simple = Fraction(size, lag).limit_denominator(16)
        rate = simple if abs(size / simple - lag) < 1 else Fraction(size, lag)
        return [] if rate == 1 else [rate]

    def _viewed_beams(self, guess: Guess) -> Samples:
        beams = self._beams if guess.swapped == self._given.swapped else self._beams.conj()
        return replace(guess, swapped=()).view(beams)

    def _leads(
        self, views: Sequence[Guess], users: Sequence[int], companions: Sequence[int] = ()
    ) -> list[Lead]:
        """Where one of `users` is found, `companions` are looked for too."""
        leads = []
        for guess in views if users else ():
            if senders := self._find(guess, users):
                leads.append(Lead(guess, senders + self._find(guess, companions)))
        # Half the rate is also a legal frame of twice the size, but the less likely mistake.
        return sorted(leads, key=lambda lead: (lead.guess.rate == 1, -lead.senders[0].z))

    def _find(self, guess: Guess, users: Sequence[int]) -> list[Trainings]:
        waveform, same_rate = guess.config.waveform, guess.rate == 1
        band = BandKeys(waveform.guard_carriers, waveform.dc_null)
        instants = min(_SEARCH_INSTANTS, _SEARCH_WORK // max(1, len(users)))
        beams = self._viewed_beams(guess)[: max(instants, self._frame + 4 * waveform.fft_size)]
        found = find_trainings(beams, waveform.fft_size, users, band, any_band=same_rate)
        # At another rate, a shifted match is only a part of a frame of another size.
        return [one for one in found if same_rate or abs(one.cfos(band)[0]) <= NEAR_CARRIERS]

    def _follow(self, leads: list[Lead]) -> list[Cause]:
        proven: list[Cause] = []
        unproven: list[Cause] = []
        settled: set[int] = set()
        # A sender at twice the rate also passes for one of half the size, which never decodes.
        if any(lead.sure and lead.guess.rate > 1 for lead in leads):
            self._most_trials = _MOST_TRIALS // 2
        for lead in leads:
            tried = set(settled)
            for sender in lead.senders:
                if sender.user not in tried:
                    waiting = [one for one in lead.senders if one.user not in settled]
                    cause = self._solve(lead.guess, sender, waiting)
                    tried.update(cause.users)
                    if cause.proven:
                        proven.append(cause)
                        settled.update(cause.users)
                    elif sender.sure:
                        unproven.append(cause)
        for cause in unproven:
            if not settled.intersection(cause.users):
                proven.append(cause)
                settled.update(cause.users)
        return proven

    def _solve(self, view: Guess, sender: Trainings, senders: list[Trainings]) -> Cause:
        """Try the likeliest frames on a few of `sender`'s, with each modulation and code."""
        beams, viewed = self._viewed_beams(view), view.view(self._samples)
        frames = [{}] if view.rate != 1 else list(likely_frames(beams, sender))
        if view.rate == 1 and sender.size == self._config.waveform.fft_size:
            # One wrong key is likelier than two, so each estimate is also tried alone.
            frames[1:1] = [{}, *({key: value} for key, value in frames[0].items())]
        guesses: list[tuple[Guess, tuple[int, ...]]] = []
        for frame in frames:
            tuned = self._tuned(view.changed("waveform", frame), sender, senders)
            if tuned not in guesses:
                guesses.append(tuned)
        # Every frame with the modes as given, and then the likeliest with every mode. A faster
        # sender has lost a part of its band, which no other mode is likely to mend.
        plan = [(one, False) for one in guesses[: None if sender.sure else _DOUBTFUL_STEPS]]
        plan += [(one, True) for one in guesses[: 3 if sender.sure else 1] if view.rate <= 1]
        for (guess, users), every_mode in plan:
            if found := self._try(guess, users, _few_frames(viewed, guess, sender), every_mode):
                return self._conclude(found, users, senders, viewed)
        sure = [one for one in senders if one.sure]
        guess, users = self._tuned(view.changed("waveform", frames[0]), sender, [sender, *sure])
        return Cause(guess, users, guess.listen(_few_frames(viewed, guess, sender)))

    def _tuned(
        self, guess: Guess, sender: Trainings, senders: list[Trainings]
    ) -> tuple[Guess, tuple[int, ...]]:
        """With the frequency that `sender` needs, and the users that lie within reach of it."""
        waveform, sync = guess.config.waveform, guess.config.sync
        band = BandKeys(min(waveform.guard_carriers, waveform.fft_size // 2 - 1), waveform.dc_null)
        if abs(centre := float(np.median(sender.cfos(band)))) > _WIDEST_CFO:
            guess = replace(guess, offset=centre)
        reaches = {one.user: np.abs(one.cfos(band) - guess.offset).max() for one in senders}
        users = tuple(
            user for user in reaches if reaches[user] <= _WIDEST_CFO or user == sender.user
        )
        reach = max(reaches[user] for user in users)
        if reach + _CFO_MARGIN > sync.max_cfo:
            needed = min(_WIDEST_CFO, math.ceil(2 * (reach + _CFO_MARGIN)) / 2)
            guess = guess.changed("sync", {"max_cfo": float(needed)})
        if sync.taps and (waveform.cyclic_prefix + 1 < sync.taps or not guess.is_legal()):
            guess = guess.changed("sync", {"taps": None})
        listed = {user.id for user in guess.config.users}
        model = guess.config.users[0]
        added = {u: msgspec.structs.replace(model, id=u) for u in users if u not in listed}
        return guess.with_users(added), users

    def _try(
        self, guess: Guess, users: tuple[int, ...], samples: Samples, every_mode: bool
    ) -> Guess | None:
        """`guess` with what each of `users` decodes with; None if none of them does."""
        solved: dict[int, User] = {}
        for variant in itertools.islice(_variants(guess, users), None if every_mode else 1):
            if len(solved) == len(users) or self._trials == self._most_trials:
                break
            if solved and variant.config.sync != guess.config.sync:
                break
            self._trials += 1
            heard = variant.with_users(solved).listen(samples)
            for user in variant.config.users:
                if user.id in users and user.id not in solved and passed(heard[user.id]):
                    solved[user.id] = user
                    guess = replace(variant, config=guess.config)
                    guess = guess.changed("sync", msgspec.structs.asdict(variant.config.sync))
            if solved and not every_mode:
                return self._try(guess, users, samples, every_mode=True)
        return guess.with_users(solved) if solved else None

    def _conclude(
        self, guess: Guess, users: tuple[int, ...], senders: list[Trainings], viewed: Samples
    ) -> Cause:
        """Decode all the samples, and take back the users and `[sync]` keys that did nothing."""
        heard = guess.listen(viewed)
        chance = {
            one.user for one in senders if not one.sure and not passed(heard.get(one.user, []))
        }
        users = tuple(user for user in users if user not in chance)
        chance -= {user.id for user in self._config.users}
        guess = guess.without_users(chance)
        for key in ("max_cfo", "taps"):
            plainer = guess.changed("sync", {key: getattr(self._config.sync, key)})
            if plainer != guess:
                fewer = plainer.listen(viewed)
                if all(passed(fewer[user]) >= passed(heard[user]) for user in users):
                    guess, heard = plainer, fewer
        if guess == Guess(self._config) and not any(decodes(heard[user]) for user in users):
            heard = {user: [one for one in heard[user] if not one.crc_ok] for user in heard}
        return Cause(guess, users, heard)


def _variants(guess: Guess, users: tuple[int, ...]) -> Iterator[Guess]:
    """As it is; with each modulation and code for `users`; and with each promise taken back."""
    yield guess
    listed = {user.id: user for user in guess.config.users}
    first = listed[users[0]]
    modes = [
        {"modulation": modulation, "code": code, "code_rate": rate}
        for code, rate in _CODES
        for modulation in BITS_PER_SYMBOL
    ]
    modes.sort(key=lambda mode: sum(getattr(first, key) != mode[key] for key in mode))
    for mode in modes:
        changed = {user: msgspec.structs.replace(listed[user], **mode) for user in users}
        if (variant := guess.with_users(changed)) != guess:
            yield variant
    for key, value in (("taps", None), ("method", "joint"), ("timing", "any")):
        if getattr(guess.config.sync, key, value) != value:
            yield guess.changed("sync", {key: value})


def _few_frames(viewed: Samples, guess: Guess, sender: Trainings) -> Samples:
    waveform = guess.config.waveform
    margin = 2 * waveform.block_samples
    kept = np.zeros(len(viewed), bool)
    for start in sender.starts[:_TRIAL_FRAMES]:
        kept[max(0, start - margin) : start + waveform.frame_samples + margin] = True
    return viewed[kept]
