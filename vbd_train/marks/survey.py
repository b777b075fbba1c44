"""Looking in every class at once for what its foreign images share."""

from collections.abc import Iterator
from functools import partial

from vbd_train.content.witnesses import Witnesses
from vbd_train.learning.ridge import Ridge
from vbd_train.marks import judge
from vbd_train.marks.candidates import Candidate, cores, first_guess, member_scores, refined
from vbd_train.marks.second_opinion import impressions

AT_ONCE = 300  # candidates, whose weights take 40 kB each in several copies
REFINED = 60  # the most promising go through a second round
LEAST_RANK = 0.1  # of the evidence counts for a group that looks like its class


def survey(witnesses: Witnesses, textures: Ridge) -> list[Candidate]:
    """The candidates that deserve a second opinion, the likeliest first."""
    guesses, reference = list(_guesses(witnesses)), witnesses.ordinary
    candidates = [
        candidate
        for start in range(0, len(guesses), AT_ONCE)
        for candidate in refined(guesses[start : start + AT_ONCE], textures, reference)
    ]
    if best := [candidate for candidate, _ in _ranked(witnesses, candidates)[:REFINED]]:
        best = refined(best, textures, reference)
    if loud := cores(list(filter(_may_hide_more, best)), partial(member_scores, textures)):
        best += filter(judge.is_stark, refined(loud, textures, reference))
    chosen: dict[tuple[int | None, bool, bool], Candidate] = {}
    for candidate, promising in _ranked(witnesses, best):
        if promising or judge.is_distinct(candidate) or not chosen:
            chosen.setdefault((candidate.target, promising, judge.is_stark(candidate)), candidate)
    return list(chosen.values())


def _may_hide_more(candidate: Candidate) -> bool:
    """A mark that every witness has learnt looks foreign to none, and passes for the class."""
    whole = candidate.target is not None and not candidate.apart
    return whole and len(candidate.hits) >= judge.FEWEST_HITS and not judge.is_stark(candidate)


def _guesses(witnesses: Witnesses) -> Iterator[Candidate]:
    """Four starts in each class, and one over all classes for each witness.

    The strong witness points best to a rare mark, but learns a loud one. Keeping the detector
    apart from the class's looks helps, unless the mark is on most of the class or its labels are
    right.
    """
    labels, count = witnesses.sample.labels, len(witnesses.active)
    doubts = [witness.foreignness(labels) for witness in (witnesses.strong, *witnesses.blind)]
    for label in range(len(witnesses.sample.classes)):
        if len(members := witnesses.members(label)) >= judge.FEWEST_HITS:
            for odds in doubts:
                yield first_guess(label, members, odds, count, apart=True)
            yield first_guess(label, members, doubts[1], count, apart=False)
    for odds in doubts:
        yield first_guess(None, witnesses.active, odds, count, apart=False)


def _ranked(witnesses: Witnesses, candidates: list[Candidate]) -> list[tuple[Candidate, bool]]:
    """By evidence, discounted as far as the hits look like their class or like one thing."""
    ranks = []
    for candidate in candidates:
        enough = candidate.link.evidence >= judge.LEAST_EVIDENCE / 2
        if enough and len(candidate.hits) >= judge.FEWEST_HITS:
            seen = impressions(witnesses, candidate.hits)
            promise = judge.promise(seen, judge.is_distinct(candidate))
            rank = candidate.link.evidence * max(promise, LEAST_RANK) ** 2
            ranks.append((rank, candidate, promise >= judge.PROMISING))
    return [rank[1:] for rank in sorted(ranks, key=lambda rank: -rank[0])]
