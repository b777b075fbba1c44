"""The benchmark's results in Markdown."""

from collections.abc import Iterable, Sequence

from vbd_train.lab.proof.trials import Trial


def tables(trials: Sequence[Trial]) -> str:
    return "\n\n".join(filter(None, (_backdoors(trials), _peers(trials), _times(trials))))


def _backdoors(trials: Sequence[Trial]) -> str:
    never = next((t.as_given for t in trials if t.as_given and not t.attacked), None)
    rows = []
    for trial in trials:
        if never and trial.as_given and trial.sanitized:
            models = trial.as_given, trial.sanitized, never
            shares = [
                *(m.attack_success[trial.name] for m in models),
                *(m.accuracy for m in models),
            ]
            rows.append([trial.name, *(f"{100 * share:.1f}" for share in shares)])
    kinds = "sanitized", "never poisoned"
    return _table(
        ["Attack", "Attack success: poisoned", *kinds, "Accuracy: poisoned", *kinds], rows
    )


def _peers(trials: Sequence[Trial]) -> str:
    """Each tool has the one setting that gives it the best mean F1."""
    attacked, best = [trial for trial in trials if trial.attacked], dict[str, str]()

    def total(setting: str) -> float:
        return sum(trial.scores[setting].f1 for trial in attacked)

    for setting in trials[0].scores if trials else ():
        tool = setting.partition(":")[0]
        best[tool] = max(best.get(tool, setting), setting, key=total)
    rows = [
        [f"F1: {trial.name}", *(f"{100 * trial.scores[s].f1:.1f}" for s in best.values())]
        for trial in attacked
    ] + [
        [f"False alarms: {trial.name}", *(str(trial.scores[s].false_alarms) for s in best.values())]
        for trial in trials
        if not trial.attacked
    ]
    return _table(["", *best.values()], rows)


def _times(trials: Sequence[Trial]) -> str:
    rows = [[tool, f"{value:.0f}"] for trial in trials for tool, value in trial.seconds.items()]
    return _table(["With no cache", "Seconds"], rows)


def _table(head: list[str], rows: list[list[str]]) -> str:
    def line(cells: Iterable[str]) -> str:
        return f"| {' | '.join(cells)} |"

    rule = "|---" + "|--:" * (len(head) - 1) + "|"
    return "\n".join([line(head), rule, *map(line, rows)]) if rows else ""
