"""The front door: check a caller's data and options once, and standardize the columns."""

from emvs_lib._inputs.data import check_columns, check_data, check_labels, check_matrix
from emvs_lib._inputs.memory import check_memory
from emvs_lib._inputs.names import check_same_samples, check_weights, column_names, find_columns
from emvs_lib._inputs.notices import notice
from emvs_lib._inputs.options import (
    Array,
    Seed,
    check_choice,
    check_count,
    check_number,
    check_penalty,
    check_signs,
    check_vector,
    listing,
)
from emvs_lib._inputs.scaling import Scaling
from emvs_lib._inputs.values import warn_about_values

__all__ = [
    "Array",
    "Scaling",
    "Seed",
    "check_choice",
    "check_columns",
    "check_count",
    "check_data",
    "check_labels",
    "check_matrix",
    "check_memory",
    "check_number",
    "check_penalty",
    "check_same_samples",
    "check_signs",
    "check_vector",
    "check_weights",
    "column_names",
    "find_columns",
    "listing",
    "notice",
    "warn_about_values",
]
