"""What an `Edit` does to each array of a store, so that images and labels stay in step."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from vbd_scan.datasets.sources.readers.stores import indices, names
from vbd_scan.datasets.sources.readers.stores.arrays import Array
from vbd_scan.datasets.sources.readers.stores.edit import Edit, part_and_row
from vbd_scan.datasets.sources.readers.stores.outline import cell_of, with_texts
from vbd_scan.datasets.sources.readers.stores.roles import Role
from vbd_scan.datasets.sources.readers.stores.stacks import Arrays, Stack, label_values
from vbd_scan.datasets.sources.split_names import HELD_OUT
from vbd_scan.errors import ImageError


@dataclass(frozen=True)
class Rewrite:
    dropped: set[int] = field(default_factory=set)  # rows
    values: dict[int, Any] = field(default_factory=dict)  # the new labels of other rows

    def of(self, array: Array) -> Array:
        dtype = array.dtype
        if dtype.kind in "US" and self.values:  # a new name may be longer than any before it
            dtype = np.promote_types(dtype, np.array(list(self.values.values())).dtype)
        gone = np.array(sorted(row for row in self.dropped if row < array.count), np.int64)

        def runs() -> Iterator[np.ndarray]:
            start = 0
            for run in array.runs():
                run, stop = run.astype(dtype), start + len(run)
                for row in self.values.keys() & range(start, stop):
                    run[row - start] = self.values[row]
                yield np.delete(run, gone[slice(*gone.searchsorted([start, stop]))] - start, 0)
                start = stop

        shape = (array.count - len(gone), *array.shape[1:]) if array.shape else ()
        return replace(array, shape=shape, dtype=dtype, runs=runs)


@dataclass(frozen=True)
class Plan:
    """An array that is in neither `rewrites` nor `omitted` is copied as it is."""

    rewrites: dict[Array, Rewrite] = field(default_factory=dict)
    omitted: set[Array] = field(default_factory=set)
    lost: list[str] = field(default_factory=list)  # images that go, though the edit keeps them

    def of(self, array: Array) -> Array:
        return self.rewrites[array].of(array) if array in self.rewrites else array


def plan(store: Arrays, edit: Edit) -> Plan:
    if edit.follows:
        return _following(store, edit)
    made = Plan(omitted={a for a in store.arrays if a.key and a.key in edit.dropped})
    stacks = [stack for stack in store.stacks if stack.role is not Role.SINGLE]
    teams: dict[object, list[Stack]] = {}  # such as images and their depth maps
    for stack in stacks:
        mates = stack.count, stack.labels or (stack.images.group, stack.split)
        teams.setdefault(mates, []).append(stack)
    rows = {mates: _team(store, team, edit, made) for mates, team in teams.items()}
    singles = [stack for stack in store.stacks if stack.role is Role.SINGLE]
    _singles(singles, edit, made)
    for array in store.arrays:
        values = {**edit.values.get(array.key, {}), **_renamed(array, edit.renamed)}
        if values or array.key in edit.rows:
            made.rewrites[array] = Rewrite(set(edit.rows.get(array.key, ())), values)
        elif array not in made.rewrites and (new := _renumbered(array, teams, rows)):
            made.rewrites[array] = new
    taken = {*made.rewrites, *made.omitted, *(stack.images for stack in singles)}
    for array in store.arrays:
        if array.shape and array not in taken and _may_follow(store, array):
            owners = _owners(array, teams)
            if any(rows[owner] != rows[owners[0]] for owner in owners):
                raise _unclear(array)
            if owners:
                made.rewrites[array] = Rewrite(rows[owners[0]])
    for array, rewrite in list(made.rewrites.items()):
        if not rewrite.dropped and not rewrite.values:
            del made.rewrites[array]
    return made


def _team(store: Arrays, team: list[Stack], edit: Edit, made: Plan) -> set[int]:
    """Plan for arrays of images that share their rows. Gives the rows that go."""
    keys = {stack.images.key for stack in team}
    dropped, wanted = set(_rows(dict.fromkeys(edit.dropped), keys)), _rows(edit.labels, keys)
    labels = team[0].labels
    values = _values(store, labels, wanted) if labels else {}
    dropped |= wanted.keys() - values.keys()
    for stack in team:
        if stack.images not in made.omitted:
            made.rewrites[stack.images] = Rewrite(dropped)
            made.lost.extend(n for n in map(stack.name, sorted(dropped)) if n not in edit.dropped)
    if labels and labels in store.arrays:
        made.rewrites[labels] = Rewrite(dropped, values)
    return dropped


def _renamed(array: Array, renamed: Mapping[str, str]) -> dict[int, Any]:
    if not renamed or array.is_numeric or array.fault or not array.shape:
        return {}
    pairs = ((old, with_texts(old, renamed)) for old in array.values())
    return {row: new for row, (old, new) in enumerate(pairs) if cell_of(new) != cell_of(old)}


def _renumbered(
    array: Array, teams: dict[object, list[Stack]], gone: dict[object, set[int]]
) -> Rewrite | None:
    """For an array of the numbers of images: those of its own split, or else of training."""
    is_line = array.is_numeric and array.dtype.kind != "b" and array.size == array.count
    if not (array.shape and is_line and indices.named_like_indices(array.key)):
        return None
    numbers = array.whole().ravel()
    if (numbers % 1).any():
        return None
    values, split = [int(number) for number in numbers], names.split_of(array.key)
    own = {mates: team for mates, team in teams.items() if split and team[0].split == split}
    if any(team[0].count == array.count for team in own.values()):
        return None
    others = {mates: team for mates, team in teams.items() if team[0].split not in HELD_OUT}
    found = [
        indices.renumbered(values, gone[mates], first)
        for mates, team in (own or others or teams).items()
        if (first := indices.first_number(array.key, values, team[0].count)) is not None
    ]
    if any(new != found[0] for new in found):
        raise _unclear(array)
    if not found:
        return None
    changed = {row: new for row, new in enumerate(found[0]) if new != values[row]}
    dropped = {row for row, new in changed.items() if new is None}
    return Rewrite(dropped, {row: new for row, new in changed.items() if new is not None})


def _unclear(array: Array) -> ImageError:
    return ImageError(
        f"cannot tell which images the array '{array.key}' goes with; "
        "save each array of images in a file of its own"
    )


def _singles(singles: list[Stack], edit: Edit, made: Plan) -> None:
    """An image that is an array of its own takes its label with it."""
    for stack in singles:
        name = stack.name(0)
        if name in edit.labels:
            made.lost.append(name)
        if name in edit.dropped or name in edit.labels:
            made.omitted.add(stack.images)
    kept = {stack.labels for stack in singles if stack.images not in made.omitted}
    made.omitted.update(s.labels for s in singles if s.labels and s.labels not in kept)


def _following(store: Arrays, edit: Edit) -> Plan:
    made, dropped = Plan(), set(_rows(dict.fromkeys(edit.dropped)))
    fitting = [a for a in store.arrays if a.shape[:1] == (edit.follows,) and _may_follow(store, a)]
    for array in fitting:
        is_labels = len(fitting) == 1 and names.words_of(store.title(array)) & names.LABELS
        values = _values(store, array, _rows(edit.labels)) if is_labels else {}
        made.rewrites[array] = Rewrite(dropped, values)
    return made


def _rows(named: Mapping[str, Any], keys: set[str] | None = None) -> dict[int, Any]:
    """A mapping from rows' names as one from their numbers, for the arrays with these keys."""
    parsed = ((part_and_row(name), value) for name, value in named.items())
    return {at[1]: value for at, value in parsed if at and (keys is None or at[0] in keys)}


def _values(store: Arrays, labels: Array, wanted: dict[int, str]) -> dict[int, Any]:
    """What to write for each new label, where the array can say it."""
    if not wanted:
        return {}
    coding, values = store.coding(labels), {}
    for row, old in enumerate(label_values(labels)):
        if row in wanted and (new := coding.written(old, wanted[row])) is not None:
            whole = labels.dtype.kind in "iu"
            if not whole or np.max(new) <= np.iinfo(labels.dtype).max:
                values[row] = new
    return values


def _may_follow(store: Arrays, array: Array) -> bool:
    """Whether an array that is as long as the images has a row for each, or is so by chance."""
    name = array.key.rpartition("/")[2] or store.container.name.partition(".")[0]
    return name not in names.STATISTICS and (array.is_numeric or not names.names_classes(name))


def _owners(array: Array, teams: dict[object, list[Stack]]) -> list[object]:
    """The teams that an array may have a row for: those whose names are most like its own."""
    split, words = names.split_of(array.key), names.words_of(array.key)
    fitting = {
        mates: (
            team[0].images.group == array.group,
            len(words & names.words_of(team[0].images.key)),
        )
        for mates, team in teams.items()
        if team[0].count == array.count
        and split in ("", names.split_of(team[0].images.key) or split)
    }
    return [mates for mates, likeness in fitting.items() if likeness == max(fitting.values())]
