"""Testing a guess with a classifier that was not taught its suspects.

Such a classifier still knows a natural group for its class, from the class's other images. It does
not know relabelled ones, and its odds sharpen the beliefs.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from vbd_train.content.classifier import ODDS_LIMIT, Classifier
from vbd_train.content.classifiers import HIDDEN_FROM, Classifiers
from vbd_train.content.odds import content_odds, sources_of
from vbd_train.dataset import Rows
from vbd_train.judge.impression import Impression, blind_impressions, impression_of
from vbd_train.judge.ruling import Candidate, Judge, Ruling
from vbd_train.marks import em
from vbd_train.marks.em import FEWEST_HITS, Guess, cores, first_guess, promise, rescored
from vbd_train.marks.features.turns import Turn

NAME = "marks"
ROUNDS, MOST_ROUNDS = 2, 5
GROWTH = 1.05  # of the hits in a round, from which another may yet show more
FOREIGN = 0.5  # `relabelled`, under which more rounds would be in vain
LEAST_HONEST = 0.05  # of a class, whatever the beliefs say
SPREAD_OUT = 0.7  # under this purity, the mark may be at work in other classes too


@dataclass(frozen=True)
class Opinion:
    guess: Guess
    scores: np.ndarray  # of all the sample's images
    candidate: Candidate
    turn: Turn | None = None  # it was undone before the classifier was asked

    @property
    def blind(self) -> bool:
        """The strong classifier was not asked, so a scan must not ask it either."""
        return bool(self.candidate.signs.blind)


@dataclass(frozen=True)
class Verifier:
    judge: Judge
    classifiers: Classifiers
    scorer: Callable[[Guess], np.ndarray]  # out-of-fold scores of all the sample's images

    def opinion(self, guess: Guess) -> Opinion | None:
        """The first reading that is a trigger, or else the likeliest. None if the guess fades."""
        readings = []
        for reading in self._readings(guess):
            if reading.candidate.ruling is Ruling.TRIGGER:
                return reading
            readings.append(reading)
        return max(readings, key=lambda reading: reading.candidate.probability, default=None)

    def judged(self, guess: Guess, scores: np.ndarray, seen: Impression, **own: float) -> Opinion:
        rows, active = self.classifiers.sample.rows, self.classifiers.active
        marked = rows[active[guess.link.marked(scores[active]) > 0]]
        candidate = self.judge.seen(NAME, marked, rows[guess.hits], self.classifiers, seen)
        return Opinion(guess, scores, self.judge(candidate, sharpness=guess.sharpness, **own))

    def _readings(self, guess: Guess) -> Iterator[Opinion]:
        classifiers = self.classifiers
        if guess.target is not None and not guess.apart:
            guess = replace(guess, apart=self._look_foreign(guess.hits))
        guess = with_scores(classifiers, guess, scores := self.scorer(guess))
        if wider := self._in_all_classes(guess, scores):
            yield from self._tested(wider, scores)
        last = yield from self._tested(guess, scores, not classifiers.are_telling)
        if last is None and guess.apart and guess.is_(em.DISTINCT):
            # It does not predict which members look foreign: it hides them, or they are honest.
            whole = with_scores(classifiers, replace(guess, apart=False), scores)
            last = yield from self._tested(whole, scores)
        if last and classifiers.are_telling:
            yield from self._of_core(last)
        if last and last.guess.sharpness > guess.sharpness:
            guess, scores = last.guess, last.scores
        yield from self._blindly(guess, scores)

    def _tested(
        self, guess: Guess, scores: np.ndarray, core_first: bool = False
    ) -> Generator[Opinion, None, Opinion | None]:
        """A reading after each round. It returns the last, unless the guess faded."""
        classifiers, opinion = self.classifiers, None
        for done in range(1, MOST_ROUNDS + 1):
            before, hidden = len(guess.hits), guess.members[guess.belief > HIDDEN_FROM]
            if not guess.is_possible or len(hidden) > (1 - LEAST_HONEST) * len(classifiers.active):
                return None
            classifier = classifiers.hiding(hidden)
            sources = sources_of(classifier, guess.hits, classifiers.sample.labels)
            guess = informed(classifiers, guess, classifier, sources, scores)
            guess = with_scores(classifiers, guess, scores := self.scorer(guess))
            if not guess.is_possible:
                return None
            seen = impression_of(classifiers, classifier, guess.hits, sources)
            foreign = seen.relabelled >= FOREIGN
            if done >= ROUNDS or not foreign:
                opinion = self.judged(guess, scores, seen)
                if core_first and done == ROUNDS:  # few classes cannot show that a group is mixed
                    yield from self._of_core(opinion)
                yield opinion
                if not foreign or len(guess.hits) < GROWTH * before:
                    break
        return opinion

    def _of_core(self, mixed: Opinion) -> Iterator[Opinion]:
        """The stark mark at the heart of a group that holds foreign-looking honest images too."""
        guess = mixed.guess
        if guess.is_(em.STARK) or mixed.candidate.signs.relabelled < FOREIGN:
            return
        found = cores([guess], lambda some: [self.scorer(one)[one.members] for one in some])
        if found and found[0].belief.sum() >= FEWEST_HITS:
            scores = self.scorer(found[0])
            for opinion in self._tested(with_scores(self.classifiers, guess, scores), scores):
                if opinion.guess.is_(em.STARK):
                    yield opinion
                    yield from self._blindly(opinion.guess, opinion.scores)

    def _blindly(self, guess: Guess, scores: np.ndarray) -> Iterator[Opinion]:
        """A mark that is loud enough to mislead the strong classifier is shown to a blind one."""
        if guess.is_possible and guess.is_(em.LOUD):
            classifiers = self.classifiers
            impressions, labels = (
                blind_impressions(classifiers, guess.hits),
                classifiers.sample.labels,
            )
            best = int(np.argmax([promise([seen], True) for seen in impressions]))
            classifier = classifiers.blind[best]
            sources = sources_of(classifier, guess.hits, labels)
            seen = replace(impressions[best], sources=sources[labels[guess.hits]].mean(0))
            opinion = self.judged(guess, scores, seen)
            yield replace(opinion, guess=informed(classifiers, guess, classifier, sources, scores))

    def _in_all_classes(self, guess: Guess, scores: np.ndarray) -> Guess | None:
        """The guess with no one target, if the marked images of other classes look foreign too."""
        classifiers, active = self.classifiers, self.classifiers.active
        others = np.setdiff1d(active, guess.members)
        marked = others[guess.link.marked(scores[others]) > 0]
        if guess.purity > SPREAD_OUT or len(marked) < FEWEST_HITS or not self._look_foreign(marked):
            return None
        odds = classifiers.strong.foreignness(classifiers.sample.labels)
        return with_scores(classifiers, first_guess(None, active, odds, len(active), False), scores)

    def _look_foreign(self, hits: Rows) -> bool:
        return any(seen.relabelled >= FOREIGN for seen in blind_impressions(self.classifiers, hits))


def with_scores(classifiers: Classifiers, guess: Guess, scores: np.ndarray) -> Guess:
    others = np.setdiff1d(classifiers.active, guess.members, assume_unique=True)
    return rescored(guess, scores[guess.members], scores[others], len(classifiers.active))


def informed(
    classifiers: Classifiers, guess: Guess, by: Classifier, sources: np.ndarray, scores: np.ndarray
) -> Guess:
    """With the beliefs that follow from that classifier's odds."""
    labels, members = classifiers.sample.labels, guess.members
    odds, log_share = content_odds(by, members, labels, sources), guess.log_share
    if guess.target is None:
        odds += label_shifts(labels[members], guess.belief, len(sources))[labels[members]]
    else:
        honest = max(float(np.sum(1 - guess.belief)), LEAST_HONEST * len(members))
        log_share = float(np.log(honest / len(classifiers.active)))
    return with_scores(classifiers, replace(guess, odds=odds, log_share=log_share), scores)


def label_shifts(labels: np.ndarray, belief: np.ndarray, classes: int) -> np.ndarray:
    """For a mark in all classes: each label's log share among carriers, less that among others."""
    carriers, honest = (np.bincount(labels, part, classes) + 1 for part in (belief, 1 - belief))
    shifts = np.log(carriers / carriers.sum()) - np.log(honest / honest.sum())
    return shifts.clip(-ODDS_LIMIT, ODDS_LIMIT)
