"""A hypothesis, as the user wrote it, turned into the linear constraints ``R params = q``."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from coxformula.common.messages import suggest_names
from coxformula.common.types import Array, Hypothesis
from coxformula.design.aliases import Aliases
from coxformula.design.spelling import model_spelling, normalize_spelling
from coxformula.formula.constraints import linear_constraint


class LinearHypothesis(NamedTuple):
    """The hypothesis ``matrix @ params == values``."""

    matrix: Array  # R, shape (n_constraints, n_params)
    values: Array  # q, shape (n_constraints,)


@dataclass
class HypothesisParser:
    """Reads hypotheses about the parameters of one model.

    Attributes
    ----------
    names, terms : list of str
        The name and the term of each parameter.
    omitted : list of str
        The columns that were omitted as redundant.
    aliases : Aliases or None
        How those columns depend on the others.
    other_labels : list of lists of str
        Further ways to label the parameters. In a multi-state model, "x" labels its coefficient in
        every transition.
    """

    names: list[str]
    terms: Sequence[str]
    omitted: Sequence[str]
    aliases: Aliases | None
    other_labels: Sequence[Sequence[str]] = ()

    def parse(self, hypothesis: Hypothesis) -> LinearHypothesis:
        """The constraints as they were written, in any of the forms that the results take."""
        if isinstance(hypothesis, str):
            return self._from_texts([hypothesis])
        if hasattr(hypothesis, "coefs"):  # patsy's LinearConstraint
            return self._from_arrays(hypothesis.coefs, hypothesis.constants)
        if isinstance(hypothesis, dict):
            hypothesis = [f"{name} = {float(value)!r}" for name, value in hypothesis.items()]

        is_numeric_array = isinstance(hypothesis, np.ndarray) and hypothesis.dtype.kind not in "UO"
        if is_numeric_array or not np.iterable(hypothesis):
            return self._from_arrays(hypothesis, 0.0)

        items = list(hypothesis)
        are_texts = len(items) > 0 and all(isinstance(item, str) for item in items)
        if are_texts and not isinstance(hypothesis, pd.DataFrame):  # which yields its columns
            return self._from_texts(items)
        is_pair = isinstance(hypothesis, tuple) and len(items) == 2 and np.ndim(items[0]) > 0
        if is_pair:
            return self._from_arrays(*items)
        return self._from_arrays(hypothesis, 0.0)

    def parse_joint(self, hypothesis: Hypothesis) -> LinearHypothesis:
        """As ``parse``, but a list of whole terms stands for the fit without those terms.

        The two differ only where an omitted column would come back in their place.
        """
        texts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
        are_texts = isinstance(texts, list) and all(isinstance(text, str) for text in texts)
        if self.aliases is None or not are_texts:
            return self.parse(hypothesis)

        pieces = [piece for text in texts for piece in self._split(text)]
        wanted = [normalize_spelling(self._as_in_model(piece)) for piece in pieces]
        terms = [term for term in dict.fromkeys(self.terms) if normalize_spelling(term) in wanted]
        are_whole_terms = len(terms) == len(pieces)
        are_single_coefficients = set(terms) <= set(self.names)
        if are_whole_terms and not are_single_coefficients:
            return self.parse(self.without_terms(terms))
        return self.parse(hypothesis)

    def without_terms(self, terms: list[str]) -> Array:
        """R, such that ``R params = 0`` is the fit without these terms."""
        columns = np.flatnonzero([term in terms for term in self.terms])
        matrix = np.eye(len(self.names))[columns]
        if self.aliases is None:
            return matrix
        are_all_coefficients = np.all(columns < len(self.aliases.combinations))
        if not are_all_coefficients:
            return matrix
        return self.aliases.constraints(terms, columns) @ matrix

    def _from_arrays(self, matrix: Any, values: Any) -> LinearHypothesis:
        if isinstance(matrix, pd.Series):
            matrix = matrix.to_frame().T
        if isinstance(matrix, pd.DataFrame) and any(isinstance(name, str) for name in matrix):
            unknown = matrix.columns.difference(self.names)
            if len(unknown):
                name = unknown[0]
                raise ValueError(f"{name!r} is no coefficient. {suggest_names(name, self.names)}")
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
        return LinearHypothesis(matrix, np.broadcast_to(values, len(matrix)).copy())

    def _from_texts(self, texts: list[str]) -> LinearHypothesis:
        parts = [self._from_piece(piece) for text in texts for piece in self._split(text)]
        matrix = np.vstack([part.matrix for part in parts])
        values = np.concatenate([part.values for part in parts])
        return LinearHypothesis(matrix, values)

    def _split(self, text: str) -> list[str]:
        """The pieces between the commas, apart from those commas within a name or in brackets."""
        longest_first = sorted({*self.names, *self.terms}, key=len, reverse=True)
        names_with_comma = [re.escape(name) for name in longest_first if "," in name]
        pattern = "|".join([*names_with_comma, r"[][(),]"])

        pieces = []
        piece_start = 0
        depth = 0
        for match in re.finditer(pattern, text):
            if match[0] in ("(", "["):
                depth += 1
            elif match[0] in (")", "]"):
                depth -= 1
            elif match[0] == "," and depth == 0:
                pieces.append(text[piece_start : match.start()])
                piece_start = match.end()
        return [*pieces, text[piece_start:]]

    def _from_piece(self, text: str) -> LinearHypothesis:
        """The constraints of one term, one coefficient or one equation."""
        columns = self._columns_named(text)
        if not columns:
            columns = self._columns_named(re.sub(r"=\s*0\s*$", "", text))
        if columns:
            return LinearHypothesis(np.eye(len(self.names))[columns], np.zeros(len(columns)))

        equation = linear_constraint(text.replace("`", ""), self.names)
        if equation is not None:
            return LinearHypothesis(*equation)

        omitted = [name for name in self.omitted if name in text]
        if omitted:
            raise ValueError(f"{omitted[0]!r} was omitted as redundant, and cannot be tested.")
        labels = dict.fromkeys([*self.terms, *self.names])
        raise ValueError(
            f"{text.strip()!r} is no term, coefficient or linear constraint of this model. "
            + suggest_names(text.split("=")[0], labels)
        )

    def _columns_named(self, text: str) -> list[int]:
        """The parameters that a label stands for, matched exactly or else apart from spacing."""
        text = self._as_in_model(text)
        for normalize in (str.strip, normalize_spelling):
            wanted = normalize(text)
            for labels in (self.terms, self.names, *self.other_labels):
                columns = [i for i, label in enumerate(labels) if normalize(label) == wanted]
                if columns:
                    return columns
        return []

    def _as_in_model(self, text: str) -> str:
        others = [label for labels in self.other_labels for label in labels]
        return str(model_spelling(text, [*self.terms, *self.names, *others]))
