"""What every result and study is made of."""

import html
from collections.abc import Mapping
from typing import Any

import pandas as pd


class Record:
    """Tidy tables, and a description that JSON can hold. It keeps no model and no function."""

    def __init__(self, tables: Mapping[str, pd.DataFrame], about: Mapping[str, Any]) -> None:
        self._tables, self._about = dict(tables), dict(about)

    def summary(self) -> pd.DataFrame:
        """Return the main table."""
        return self._tables["summary"].copy()

    @property
    def random_seed(self) -> int:
        """The seed that repeats this run."""
        return self._about["random_seed"]

    @property
    def versions(self) -> dict[str, str]:
        """The versions of Python and of the packages that made it."""
        return dict(self._about["versions"])

    @property
    def seconds(self) -> float:
        """The running time."""
        return self._about["seconds"]

    @property
    def warnings(self) -> list[str]:
        """The reasons to doubt its figures, a sentence each."""
        return list(self._about["warnings"])

    def _title(self) -> str:
        return type(self).__name__

    def _footnotes(self) -> list[str]:
        return self.warnings[:5]

    def __repr__(self) -> str:
        table = self.summary().to_string(index=False, max_rows=60, float_format="{:.4g}".format)
        return "\n".join([self._title(), table, *self._footnotes()])

    def _repr_html_(self) -> str:
        table = self.summary().to_html(index=False, max_rows=60, float_format="{:.4g}".format)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._footnotes())
        # The class keeps MathJax from reading a dollar sign in a name as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore"><p>{html.escape(self._title())}</p>{table}{notes}</div>'
