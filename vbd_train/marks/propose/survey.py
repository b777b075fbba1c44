"""Looking in every class at once for what its foreign images share."""

from collections.abc import Iterator
from functools import partial

from vbd_train.content.classifiers import Classifiers
from vbd_train.judge.impression import blind_impressions
from vbd_train.learning.ridge import Ridge
from vbd_train.marks import em
from vbd_train.marks.em import Guess, cores, first_guess, member_scores, refined

AT_ONCE = 300  # guesses, whose weights take 40 kB each in several copies
REFINED = 60  # the most promising go through a second round
LEAST_RANK = 0.1  # of the evidence counts for a group that looks like its class


def survey(classifiers: Classifiers, textures: Ridge) -> list[Guess]:
    """The guesses that deserve a second opinion, the likeliest first."""
    guesses, reference = list(_guesses(classifiers)), classifiers.ordinary
    guesses = [
        guess
        for start in range(0, len(guesses), AT_ONCE)
        for guess in refined(guesses[start : start + AT_ONCE], textures, reference)
    ]
    if best := [guess for guess, _ in _ranked(classifiers, guesses)[:REFINED]]:
        best = refined(best, textures, reference)
    if loud := cores(list(filter(_may_hide_more, best)), partial(member_scores, textures)):
        best += [core for core in refined(loud, textures, reference) if core.is_(em.STARK)]
    chosen: dict[tuple[int | None, bool, bool], Guess] = {}
    for guess, promising in _ranked(classifiers, best):
        if promising or guess.is_(em.DISTINCT) or not chosen:
            chosen.setdefault((guess.target, promising, guess.is_(em.STARK)), guess)
    return list(chosen.values())


def _may_hide_more(guess: Guess) -> bool:
    """A mark that every classifier has learnt looks foreign to none, and passes for the class."""
    whole = guess.target is not None and not guess.apart
    return whole and len(guess.hits) >= em.FEWEST_HITS and not guess.is_(em.STARK)


def _guesses(classifiers: Classifiers) -> Iterator[Guess]:
    """Four starts in each class, and one over all classes for each classifier.

    The strong classifier points best to a rare mark, but learns a loud one. Keeping the detector
    apart from the class's looks helps, unless the mark is on most of the class or its labels are
    right.
    """
    labels, count = classifiers.sample.labels, len(classifiers.active)
    doubts = [
        classifier.foreignness(labels) for classifier in (classifiers.strong, *classifiers.blind)
    ]
    for label in range(len(classifiers.sample.classes)):
        if len(members := classifiers.members(label)) >= em.FEWEST_HITS:
            for odds in doubts:
                yield first_guess(label, members, odds, count, apart=True)
            yield first_guess(label, members, doubts[1], count, apart=False)
    for odds in doubts:
        yield first_guess(None, classifiers.active, odds, count, apart=False)


def _ranked(classifiers: Classifiers, guesses: list[Guess]) -> list[tuple[Guess, bool]]:
    """By evidence, discounted as far as the hits look like their class or like one thing."""
    ranks = []
    for guess in guesses:
        enough = guess.link.evidence >= em.LEAST_EVIDENCE / 2
        if enough and len(guess.hits) >= em.FEWEST_HITS:
            seen = blind_impressions(classifiers, guess.hits)
            promise = em.promise(seen, guess.is_(em.DISTINCT))
            rank = guess.link.evidence * max(promise, LEAST_RANK) ** 2
            ranks.append((rank, guess, promise >= em.PROMISING))
    return [rank[1:] for rank in sorted(ranks, key=lambda rank: -rank[0])]
