"""Upgrades of the saved states of older formats, one format at a time.

They work on plain data, before any object is built. So they depend on no class of today.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

Fields = dict[str, Any]
Record = dict[str, Any]  # {"record": tag, "fields": Fields}


def upgrade(state: Any, format: int) -> Any:
    """The state of a file of the given format, in the current format."""
    if format < 2:
        state = _change_records(state, _to_format_2)
    if format < 3:
        state = _change_records(state, _to_format_3)
    return state


def _change_records(state: Any, change: Callable[[str, Fields], Record]) -> Any:
    """Apply ``change(tag, fields)`` to every record in a state, the inner ones first."""
    if isinstance(state, list):
        return [_change_records(item, change) for item in state]
    if not isinstance(state, dict):
        return state
    if "record" not in state:
        return state | {"value": _change_records(state["value"], change)}
    fields = {name: _change_records(item, change) for name, item in state["fields"].items()}
    return change(state["record"], fields)


def _record(tag: str, fields: Fields) -> Record:
    return {"record": tag, "fields": fields}


def _items(state: Any) -> Fields:
    """From the state of a dict whose keys are text, the states of its values by key."""
    return dict(pair["value"] for pair in state["value"])


def _dict(items: Fields) -> Any:
    """The inverse of ``_items``."""
    pairs = [{"type": "tuple", "value": [key, item]} for key, item in items.items()]
    return {"type": "dict", "value": pairs}


def _renamed(fields: Fields, new_names: dict[str, str]) -> Fields:
    return {new_names.get(name, name): item for name, item in fields.items()}


# For each tag, the old name of a field and its new one.
_RENAMED_IN_FORMAT_2 = {"estimate": {"reach": "spans"}, "coding": {"blocks": "subterms"}}


def _to_format_2(tag: str, fields: Fields) -> Record:
    fields = _renamed(fields, _RENAMED_IN_FORMAT_2.get(tag, {}))
    if tag in ("step curves", "group curves", "smooth curves"):  # now within SurvivalCurves
        fields = {name.lstrip("_"): item for name, item in fields.items() if name != "_sizes"}
        return _record("survival curves", {"curves": _record(tag, fields)})
    return _record(tag, fields)


_RENAMED_IN_FORMAT_3 = {
    # The design
    "plan": {
        "formula": "text",
        "intercept": "has_intercept",
        "strata_factors": "interacted_strata",
        "labelled": "has_pandas_labels",
        "groupings": "group_terms",
        "histories": "state_options",
        "time_terms": "tvc_terms",
        "signed_times": "allows_negative_times",
        "infers_subjects": "id_is_inferred",
    },
    "expression": {"portable": "is_row_by_row"},
    "design": {
        "plan": "formula",
        "origin": "date_origin",
        "dropped": "n_dropped_by_reason",
        "fractional_weights": "has_fractional_weights",
        "in_days": "duration_labels",
        "omitted": "omitted_names",
        "cause": "cause_code",
        "zoned": "has_time_zone",
    },
    "coding": {
        "terms": "column_terms",
        "kept": "source_columns",
        "time_columns": "time_function_index",
        "effects": "tvc_covariates",
    },
    "aliases": {
        "coding": "omitted_coding",
        "weights": "combinations",
        "spans": "column_ranges",
        "kept": "kept_coding",
    },
    "new rows": {"known": "complete_rows", "labelled": "has_pandas_labels"},
    # The fit
    "estimate": {"spans": "param_scale", "tested": "is_slope", "null_rules": "null_constraints"},
    "group effects": {
        "slopes": "minus_du_dbeta",
        "variances": "error_variances",
        "sizes": "group_sizes",
    },
    "cox baseline": {"effects": "group_effects", "factors": "time_factors"},
    "period baseline": {
        "certain": "infinite_sign",
        "is_level": "is_intercept",
        "start": "start_params",
        "rule": "extrapolation",
        "unobserved": "empty_pieces",
    },
    "period hazard": {"effects": "group_effects", "mixing_places": "frailty_indices"},
    # Survival curves
    "step table": {"log_variance": "log_jump_variance", "mean": "risk_set_mean"},
    "step curves": {"log_risk": "log_risk_score"},
    "group curves": {"log_risk": "log_risk_score"},
    "marginal curves": {
        "log_risk": "log_risk_score",
        "law": "frailty_dist",
        "variance": "frailty_variance",
    },
    "turnbull curves": {"log_risk": "log_risk_score", "earliest": "lower_ends"},
    "extensible curves": {
        "log_risk": "log_risk_score",
        "hazard": "predictor",
        "linear": "linear_predictor",
    },
    "smooth curves": {"links": "variable_gradients", "survived": "survived_until"},
    "smooth path curves": {"links": "variable_gradients", "survived": "survived_until"},
    "links": {"exogs": "designs", "firsts": "first_params"},
    "covariate paths": {"slopes": "variable_gradients"},
    "averaged curves": {"parts": "row_curves", "fit": "fitted_population"},
    # State probabilities
    "predicted states": {
        "places": "param_indices",
        "baselines": "hazards",
        "starts": "initial_states",
    },
    "predicted incidence": {
        "places": "param_indices",
        "baselines": "hazards",
        "starts": "initial_states",
    },
    "averaged incidence": {"parts": "row_curves"},
}


def _to_format_3(tag: str, fields: Fields) -> Record:
    fields = _renamed(fields, _RENAMED_IN_FORMAT_3.get(tag, {}))
    if tag == "grouping":
        return _group_term_in_format_3(fields)
    if tag == "period baseline":  # format 2 kept the kind of baseline only in its title
        fields["is_stepwise"] = fields["title"] in ("each period", "piecewise")
    if tag == "population":
        return _population_in_format_3(fields)
    if tag == "group curves":
        fields = _group_curves_in_format_3(fields)
    if tag == "aalen-johansen":
        fields["sampling"] = _cluster_sample_of(fields["sample"])
    if "kept" in fields and "model" in fields:  # the results of any regression
        fields["retained"] = _retained_in_format_3(fields.pop("kept"))
    if tag in ("aft model", "parametric ph model"):
        fields["options"] = _dict(_renamed(_items(fields["options"]), {"law": "arguments"}))
    if "law_name" in fields:  # smooth curves, of fixed covariates or along paths
        form, name, *arguments = fields.pop("law_name")["value"]
        key = {"form": form, "name": name, "arguments": {"type": "tuple", "value": arguments}}
        fields["key"] = _record("distribution key", key)
    if "mixing_name" in fields:  # those, and the hazard of a discrete-time model
        fields["frailty"] = _frailty_in_format_3(*fields.pop("mixing_name")["value"])
    return _record(tag, fields)


def _cluster_sample_of(sample: Record) -> Record:
    """Format 2 had no sampling design, and took a sample's clusters, or else its rows."""
    stop = sample["fields"]["stop"]
    return _record(
        "cluster sample", {"n_rows": _length(stop), "clusters": sample["fields"]["clusters"]}
    )


def _length(array: Any) -> int:
    """The number of rows of an array, from its state."""
    _, shape, _ = array["value"]
    return int(shape[0])


def _population_in_format_3(fields: Fields) -> Record:
    """Frequency weights counted only where there were no clusters."""
    sampling = {
        "n_rows": _length(fields["weights"]),
        "clusters": fields["clusters"],
        "frequencies": None if fields["clusters"] else fields["repeats"],
    }
    return _record(
        "population",
        {"weights": fields["weights"], "sampling": _record("cluster sample", sampling)},
    )


def _group_curves_in_format_3(fields: Fields) -> Fields:
    """The rows of a robust variance were kept by the curves, and now are by their table."""
    jackknife = fields.pop("jackknife", None)
    if jackknife is None:
        return fields
    table = fields["table"]["fields"]
    rows = jackknife["fields"]
    rows |= {"grid": table["grid"], "sampling": _cluster_sample_of(rows["sample"])}
    # After given(), the grid is only the later part. It becomes the original one.
    table |= {"error_source": jackknife, "source": None}
    return fields


def _retained_in_format_3(state: Any) -> Any:
    """The frailty's two quantities were one pair."""
    retained = _items(state)
    pair = retained.pop("frailty", None)
    if pair is not None:
        retained["frailty variances"], retained["loglike without frailty"] = pair["value"]
    return _dict(retained)


def _frailty_in_format_3(name: str, option: Any, has_cure: bool) -> Record:
    """It was a tuple, whose ``option`` is a fixed variance or the number of mass points."""
    frailties = {
        "none": _record("no frailty", {}),
        "known": _record("known frailty", {}),
        "gamma": _record("gamma frailty", {"variance": option}),
        "invgauss": _record("inverse gaussian frailty", {"variance": option}),
        "discrete": _record("mass points", {"n_points": option}),
    }
    frailty = frailties[name]
    return _record("cured", {"uncured": frailty}) if has_cure else frailty


def _group_term_in_format_3(fields: Fields) -> Record:
    """Fixed effects and frailties were one record."""
    if fields["law"] == "fixed":
        return _record(
            "fixed effects", {"name": fields["name"], "expression": fields["expression"]}
        )
    return _record("frailty", _renamed(fields, {"law": "distribution", "points": "n_points"}))
