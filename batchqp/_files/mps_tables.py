"""The names and the entries of a QPS or MPS file, as they are read."""

from array import array

import numpy as np


def quoted(text: str) -> str:
    text = " ".join(text.split())
    return repr(text if len(text) <= 60 else text[:57] + "...")


class Names(dict[str, int]):
    """Positions by name. Letter case matters only between names that differ by nothing else."""

    def __init__(self, section: str) -> None:
        self._section = section
        self._folded: dict[str, int | None] = {}

    def add(self, name: str) -> None:
        self._folded[name.lower()] = None if name.lower() in self._folded else len(self)
        self[name] = len(self)

    def find(self, name: str) -> int | None:
        return self.get(name, self._folded.get(name.lower()))

    def __missing__(self, name: str) -> int:
        if (position := self.find(name)) is None:
            raise ValueError(f"{quoted(name)} is not declared in {self._section}.")
        return position


class Entries:
    """A sparse matrix as it is read."""

    def __init__(self) -> None:
        self._rows, self._columns, self._values = array("q"), array("q"), array("d")

    def add(self, row: int, column: int, value: float) -> None:
        self._rows.append(row)
        self._columns.append(column)
        self._values.append(value)

    def dense(self, rows: Names, columns: Names) -> np.ndarray:
        """Readers disagree on whether a repeated entry adds or replaces, so it is refused."""
        places = np.array(self._rows) * len(columns) + np.array(self._columns)
        distinct, counts = np.unique(places, return_counts=True)
        if len(distinct) < len(places):
            i, j = divmod(distinct[counts.argmax()], len(columns))
            names = f"{list(columns)[j]!r} and {list(rows)[i]!r}"
            raise ValueError(f"the entry for {names} is given twice.")
        matrix = np.zeros((len(rows), len(columns)))
        matrix.put(places, self._values)
        return matrix
