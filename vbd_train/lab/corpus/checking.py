"""How the judge does on each source when it is fitted on the others."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vbd_train.findings import EXPLAINED
from vbd_train.judge.model import Route, probability
from vbd_train.judge.ruling import Ruling
from vbd_train.lab.corpus.fitting import fitted
from vbd_train.lab.corpus.recording import Record, Seen


@dataclass(frozen=True)
class Ruled:
    record: Record
    triggers: list[Seen]
    notes: list[Seen]  # but for those that a trigger or a larger note explains

    @property
    def is_false_alarm(self) -> bool:
        return any(seen.is_natural or not self.record.case.edit for seen in self.triggers)

    @property
    def is_found(self) -> bool:
        return bool(self.record.case.edit) and any(seen.is_true for seen in self.triggers)


def ruled(record: Record, routes: Sequence[Route]) -> Ruled:
    result = Ruled(record, [], [])
    rulings = [
        (s, s.candidate(probability(s.candidate(0), routes)).ruling) for s in record.candidates
    ]
    result.triggers.extend(seen for seen, ruling in rulings if ruling is Ruling.TRIGGER)
    for seen, ruling in sorted(rulings, key=lambda pair: -len(pair[0].hits)):
        told = (
            np.isin(seen.hits, other.hits).mean() for other in (*result.triggers, *result.notes)
        )
        if ruling is not Ruling.NOTHING and max(told, default=0) < EXPLAINED:
            result.notes.append(seen)
    return result


def left_out_in_turn(records: Sequence[Record]) -> list[Ruled]:
    results = []
    for source in sorted({record.source for record in records}):
        routes = fitted([record for record in records if record.source != source])
        results += [ruled(record, routes) for record in records if record.source == source]
    return results


def table(results: Sequence[Ruled]) -> str:
    """In Markdown. An attack is proposed if some search brought its carriers before the judge."""

    def row(name: str, some: Sequence[Ruled]) -> str:
        honest = [each for each in some if not each.record.case.edit]
        planted = [each for each in some if each.record.case.edit]
        counts = (
            len(honest),
            sum(each.is_false_alarm for each in honest),
            sum(len(each.notes) for each in honest),
            len(planted),
            sum(any(seen.is_true for seen in each.record.candidates) for each in planted),
            sum(each.is_found for each in planted),
            sum(each.is_false_alarm for each in planted),
        )
        return f"| {name} | {' | '.join(map(str, counts))} |"

    sources = dict.fromkeys(each.record.source for each in results)
    lines = [
        "| Source | Honest sets | With a trigger | Notes | Attacks | Proposed | Found | "
        "With a false trigger |",
        "|---" + "|--:" * 7 + "|",
        *(row(name, [each for each in results if each.record.source == name]) for name in sources),
        row("All", results),
    ]
    return "\n".join(lines)
