"""The label of every step (o, a, o'), possible or not, without a table of O x O entries.

L(o, a, .) is a vector over o'. Pairs share vectors, and each vector is stored as its changes from
the one before it. Under `next(x) == x` or `next(x) > x`, that is an entry or two.
"""

from dataclasses import dataclass

import numpy as np

from prmdsl.arrays import Index, Ints, starts_of


@dataclass(frozen=True, eq=False)
class LabelTable:
    """A vector is O wide, or 1 where no label reads `next`. Vector 0 changes every entry."""

    vector_of: Ints
    vectors: int
    width: int
    # By change, in order of `o' * vectors + vector`: that key, and the new label.
    keys: Ints
    labels: Ints

    @staticmethod
    def of_changes(vector_of: Ints, changes: list[tuple[Ints, Ints]]) -> "LabelTable":
        """`changes` has, for each vector, the o' at which it differs and its labels there."""
        count = len(changes)
        keys = np.concatenate([where * count + v for v, (where, _) in enumerate(changes)])
        order = np.argsort(keys)
        labels = np.concatenate([new for _, new in changes])
        return LabelTable(vector_of, count, len(changes[0][0]), keys[order], labels[order])

    @staticmethod
    def without_next(label_of: Ints, labels: int) -> "LabelTable":
        return LabelTable(label_of, labels, 1, np.arange(labels), np.arange(labels))

    def label(self, observation: Index, action: Index, following: Index) -> Index:
        key = following % self.width * self.vectors + self.vector_of[observation, action]
        label: Index = self.labels[self.keys.searchsorted(key, "right") - 1]
        return label

    def changes_by_vector(self) -> tuple[Ints, Ints, Ints]:
        """Where each vector's changes start, then the o' and the label of each change."""
        following, vector = np.divmod(self.keys, self.vectors)
        order = np.argsort(vector, kind="stable")
        return starts_of(vector, self.vectors), following[order], self.labels[order]
