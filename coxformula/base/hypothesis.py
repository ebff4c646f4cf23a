"""A hypothesis, as the user wrote it, turned into ``R params = q``."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coxformula.common.messages import nearest
from coxformula.common.types import Array, Hypothesis
from coxformula.design.aliases import Aliases
from coxformula.design.spelling import as_in_model, squeezed
from coxformula.formula.constraints import linear_constraint


@dataclass
class Coefficients:
    """The names by which a hypothesis can refer to the parameters."""

    names: list[str]
    terms: Sequence[str]
    omitted: Sequence[str]
    aliases: Aliases | None
    families: Sequence[Sequence[str]] = ()  # further labels, each of which picks several parameters

    def without_terms(self, terms: list[str]) -> Array:
        """``R`` such that ``R params = 0`` is the fit without these terms."""
        columns = np.flatnonzero([term in terms for term in self.terms])
        matrix = np.eye(len(self.names))[columns]
        if self.aliases is None or np.any(columns >= len(self.aliases.weights)):
            return matrix
        return self.aliases.constraints(terms, columns) @ matrix

    def joint(self, hypothesis: Hypothesis) -> tuple[Array, Array]:
        """As ``constraints``, but terms that are named as wholes are left out as in a refit."""
        texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
        if self.aliases and isinstance(texts, list) and all(isinstance(t, str) for t in texts):
            pieces = [
                squeezed(self._as_in_model(piece)) for text in texts for piece in self._split(text)
            ]
            terms = [term for term in dict.fromkeys(self.terms) if squeezed(term) in pieces]
            if len(terms) == len(pieces) and not set(terms) <= set(self.names):
                hypothesis = self.without_terms(terms)
        return self.constraints(hypothesis)

    def constraints(self, hypothesis: Hypothesis) -> tuple[Array, Array]:
        if isinstance(hypothesis, str):
            return self._from_text([hypothesis])
        if hasattr(hypothesis, "coefs"):  # patsy's own
            hypothesis = (hypothesis.coefs, hypothesis.constants)
        elif isinstance(hypothesis, dict):
            hypothesis = [f"{name} = {float(value)!r}" for name, value in hypothesis.items()]
        is_listed = not isinstance(hypothesis, np.ndarray) or hypothesis.dtype.kind in "UO"
        items = list(hypothesis) if is_listed and np.iterable(hypothesis) else []
        if items and all(isinstance(item, str) for item in items) and np.ndim(hypothesis) < 2:
            return self._from_text(items)
        is_pair = isinstance(hypothesis, tuple) and len(items) == 2 and np.ndim(items[0]) > 0
        return self._from_arrays(*(items if is_pair else (hypothesis, 0.0)))

    def _from_arrays(self, matrix: Any, values: Any) -> tuple[Array, Array]:
        if isinstance(matrix, pd.Series):
            matrix = matrix.to_frame().T
        if isinstance(matrix, pd.DataFrame) and any(isinstance(name, str) for name in matrix):
            for name in matrix.columns.difference(self.names):
                raise ValueError(f"{name!r} is no coefficient. {nearest(name, self.names)}")
            matrix = matrix.reindex(columns=self.names, fill_value=0)
        matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
        values = np.asarray(values, dtype=float).ravel()
        if matrix.shape[1:] != (len(self.names),) or len(values) not in (1, len(matrix)):
            raise ValueError(
                f"R needs a column for each of the {len(self.names)} parameters, and q a value for "
                f"each row of R; got shapes {matrix.shape} and {values.shape}."
            )
        if not np.isfinite(matrix.sum() + values.sum()):
            raise ValueError("R and q must be finite.")
        return matrix, np.broadcast_to(values, len(matrix)).copy()

    def _from_text(self, texts: list[str]) -> tuple[Array, Array]:
        parts = [self._piece(piece) for text in texts for piece in self._split(text)]
        return np.vstack([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def _as_in_model(self, text: str) -> str:
        families = (label for labels in self.families for label in labels)
        return str(as_in_model(text, [*self.terms, *self.names, *families]))

    def _columns(self, text: str) -> list[int]:
        """The coefficients that a name stands for, matched exactly or else apart from spacing."""
        text = self._as_in_model(text)
        for spelling in (str.strip, squeezed):
            for labels in (self.terms, self.names, *self.families):
                found = [i for i, label in enumerate(labels) if spelling(label) == spelling(text)]
                if found:
                    return found
        return []

    def _split(self, text: str) -> list[str]:
        """Split at commas, but not at those inside a name."""
        known = sorted({*self.names, *self.terms}, key=len, reverse=True)
        with_comma = [re.escape(name) for name in known if "," in name]
        pieces, first, depth = [], 0, 0
        for match in re.finditer("|".join([*with_comma, r"[][(),]"]), text):
            depth += (match[0] in ("(", "[")) - (match[0] in (")", "]"))
            if match[0] == "," and depth == 0:
                pieces.append(text[first : match.start()])
                first = match.end()
        return [*pieces, text[first:]]

    def _piece(self, text: str) -> tuple[Array, Array]:
        subject = re.sub(r"=\s*0\s*$", "", text)
        if columns := self._columns(text) or self._columns(subject):
            return np.eye(len(self.names))[columns], np.zeros(len(columns))
        found = linear_constraint(text.replace("`", ""), self.names)
        if found is not None:
            return found
        if omitted := [name for name in self.omitted if name in text]:
            raise ValueError(f"{omitted[0]!r} was omitted as redundant, and cannot be tested.")
        known = dict.fromkeys([*self.terms, *self.names])
        raise ValueError(
            f"{text.strip()!r} is no term, coefficient or linear constraint of this model. "
            + nearest(text.split("=")[0], known)
        )
