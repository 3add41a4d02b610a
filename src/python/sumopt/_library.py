"""The public headers, as ctypes sees them."""

import ctypes as c
import os
from importlib.resources import files
from typing import Any

# In an editable installation the library is in the build folder, not beside this file.
lib = c.CDLL(str(files(__package__) / "libsumopt.so"))
# hwloc loads its plugins for the first topology and unloads them after the last, which would add
# milliseconds to each call that starts threads. So one is kept open.
if hasattr(lib, "hwloc_topology_init"):
    lib.hwloc_topology_init(c.byref(c.c_void_p()))

CHOICES = (
    *("loss", "method", "outer", "mode", "sampling", "schedule", "pin", "isa", "status"),
    *("format", "missing", "scale", "metric", "damping", "reason", "rule", "errors", "fate"),
)
ERROR_DATA = 2
_EXCEPTIONS = {3: OSError, 4: MemoryError}
LIBSVM_FORMAT = 1
ROLE_NUMBER, ROLE_TEXT = 2, 3
OUTPUT_LABELS, OUTPUT_SCORES, OUTPUT_PROBABILITIES = range(3)


def fields(*groups: tuple[Any, str]) -> list[tuple[str, Any]]:
    return [(name, kind) for kind, names in groups for name in names.split()]


class Error(c.Structure):
    _fields_ = fields((c.c_int, "code"), (c.c_char * 508, "message"))


class Data(c.Structure):
    _fields_ = fields(
        (c.c_size_t, "size"),
        (c.c_int64, "rows features"),
        (c.c_void_p, "values indices offsets"),
        (c.c_int, "value_type offset_type"),
        (c.c_void_p, "labels weights schema score_offsets label_offsets mapping keys"),
    )


class Progress(c.Structure):
    _fields_ = fields(
        (c.c_double, "epochs seconds check_seconds objective gap"),
        (c.c_int, "certified problem"),
    )


ProgressCallback = c.CFUNCTYPE(c.c_int, c.py_object, c.POINTER(Progress))
InterruptCallback = c.CFUNCTYPE(c.c_int, c.py_object)
ReadCallback = c.CFUNCTYPE(c.c_int64, c.c_void_p, c.c_void_p, c.c_int64, c.POINTER(c.c_char_p))
EvaluateCallback = c.CFUNCTYPE(None, c.c_void_p, c.c_int64, *[c.c_void_p] * 5)
AllReduceCallback = c.CFUNCTYPE(c.c_int, c.c_void_p, c.POINTER(c.c_double), c.c_int64)


class Cluster(c.Structure):
    _fields_ = fields(
        (c.c_size_t, "size"),
        (c.c_int, "rank ranks"),
        (AllReduceCallback, "all_reduce"),
        (c.c_void_p, "context"),
        (c.c_int64, "messages bytes"),
        (Error, "failure"),
    )


class OwnLoss(c.Structure):
    _fields_ = fields((c.c_size_t, "size"), (c.c_void_p, "evaluate context"))


class Options(c.Structure):
    _fields_ = fields(
        (c.c_size_t, "size"),
        (c.c_int, "loss intercept"),
        (c.c_double, "epsilon l1 l2 C"),
        (c.c_int, "nonnegative standardize"),
        (c.c_void_p, "penalty_factors"),
        (c.c_int, "balance_classes class_weight_count"),
        (c.c_void_p, "class_weight_labels class_weights"),
        (c.c_int, "method outer sampling schedule"),
        (c.c_double, "step kappa"),
        (c.c_int64, "inner_length"),
        (c.c_int, "random_inner_length average mode threads pin isa"),
        (c.c_int64, "flush_every batch"),
        (c.c_double, "batch_growth"),
        (c.c_int, "local_steps check_every"),
        (c.c_double, "tol"),
        (c.c_int64, "max_epochs"),
        (c.c_double, "max_seconds"),
        (c.c_uint64, "seed"),
        (c.c_void_p, "warm_start"),
        (ProgressCallback, "progress"),
        (InterruptCallback, "interrupt"),
        (c.py_object, "context"),
        (c.c_int, "measure_cpu"),
        (c.c_double, "power delta quantile lower upper"),
        (c.c_void_p, "lower_bounds upper_bounds groups"),
        (c.c_int64, "memory"),
        (c.c_void_p, "cluster checkpoint"),
        (c.c_double, "checkpoint_seconds"),
        (c.c_int, "scale simulate"),
        (c.POINTER(OwnLoss), "own_loss"),
        (c.c_int, "textbook check_start"),
        (c.c_double, "theta l1_ratio"),
    )


class Change(c.Structure):
    _fields_ = fields((c.c_double, "epochs"), (c.c_int, "from to reason"))


class Plan(c.Structure):
    _fields_ = fields(
        (c.c_double, "step kappa"),
        (c.c_int, "sampling skips_rows shards damping"),
        (c.c_double, "sigma rows_per_round"),
        (c.c_int, "precision restarts momentum_restarts change_count"),
        (Change * 8, "changes"),
        (c.c_int64, "barriers bytes"),
        (c.c_double, "cycles critical_cycles barrier_cycles"),
    )


class Report(c.Structure):
    _fields_ = fields(
        (c.c_size_t, "size"),
        (c.c_int, "status method first_method outer mode isa pin threads"),
        (c.c_double, "objective gap l1 l2"),
        (c.c_int64, "epochs"),
        (c.c_double, "solve_seconds epoch_seconds cpu_seconds critical_seconds serial_seconds"),
        (c.c_int, "separable"),
        (c.c_int64, "stall_feature"),
        (c.c_int, "inconsistent is_paged"),
        (c.c_int64, "memory ranks exchanges budget"),
        (Plan, "plan"),
    )


class Metrics(c.Structure):
    _fields_ = fields(
        (c.c_size_t, "size"),
        (c.c_int64, "rows"),
        (c.c_double, "accuracy log_loss auc rmse r2 deviance"),
    )


class Split(c.Structure):
    _fields_ = fields((c.c_void_p, "train test"), (c.c_int64, "train_count test_count"))


class Search(c.Structure):
    _fields_ = fields(
        (c.c_size_t, "size"),
        (c.c_int, "metric points"),
        (c.c_double, "ratio"),
        (c.c_void_p, "penalties"),
        (c.c_int, "folds"),
        (c.c_void_p, "uses"),
        (c.POINTER(Split), "splits"),
        (c.c_int, "paths target_per_path summed"),
        (c.POINTER(c.c_void_p), "models"),
        (c.POINTER(Report), "reports"),
        (c.POINTER(Metrics), "metrics"),
        (c.c_int, "rule"),
    )


class Selection(c.Structure):
    _fields_ = fields((c.c_int, "status metric points folds best"))


class RowNumbers(c.Structure):
    _fields_ = fields((c.c_char_p, "name"), (c.c_void_p, "values"), (c.c_int64, "count"))


class Source(c.Structure):
    _fields_ = fields(
        (c.c_size_t, "size"),
        (c.c_char_p, "name"),
        (ReadCallback, "read"),
        (c.c_void_p, "context"),
        (c.c_int, "format value_type threads header zero_based missing"),
        (c.c_char, "delimiter decimal"),
        (c.c_char_p, "encoding label ignore categorical"),
        (c.c_void_p, "schema summary"),
        (c.c_size_t, "summary_size"),
        (c.c_void_p, "rewind next"),
        (c.c_int64, "hash_bits"),
        (c.c_char_p, "weights offset"),
        (c.c_int64, "multilabel memory"),
        (c.c_char_p, "spill_folder"),
        (c.c_int, "part parts"),
        (c.c_int64, "defer_checks"),
        (c.c_void_p, "cluster"),
        (c.c_int64, "keep_order"),
        (c.c_char_p, "exposure"),
        (c.POINTER(RowNumbers), "row_weights row_offsets"),
        (c.c_void_p, "warn warn_context arrow"),
    )


class Column(c.Structure):
    _fields_ = fields(
        (c.c_size_t, "size"),
        (c.c_char_p, "name"),
        (c.c_int, "role hash_bits"),
        (c.c_int64, "first_feature features"),
        (c.c_double, "mean fill"),
        (c.c_char_p, "unit"),
        (c.c_char, "decimal"),
        (c.c_int, "is_offset"),
    )


class Key(c.Structure):
    _fields_ = fields(
        (c.c_char_p, "name"), (c.c_void_p, "levels"), (c.c_int64, "count"), (c.c_void_p, "texts")
    )


class Design(c.Structure):
    _fields_ = fields(
        (c.c_size_t, "size"),
        (c.POINTER(Key), "absorbed"),
        (c.c_int, "absorbed_count"),
        (c.POINTER(Key), "clusters"),
        (c.c_int, "cluster_count errors"),
        (c.c_double, "confidence"),
    )


class Estimate(c.Structure):
    _fields_ = fields(
        (c.c_double, "coef se statistic p low high exp_coef exp_low exp_high"),
        (c.c_int, "fate"),
    )


class Regression(c.Structure):
    _fields_ = fields(
        (c.c_int, "status errors has_intercept iterations threads"),
        (c.c_int64, "count"),
        (c.POINTER(Estimate), "estimates"),
        (c.POINTER(c.c_double), "covariance weights"),
        (c.c_int64, "rows"),
        (c.POINTER(c.c_uint8), "row_fates"),
        (c.POINTER(c.c_double) * 8, "effects"),
        (c.POINTER(c.c_uint8) * 8, "level_fates"),
        (c.c_int64 * 2, "clusters"),
        (c.c_double, "freedom dispersion r2 objective gap solve_seconds"),
    )


class Sequences(c.Structure):
    _fields_ = fields(
        (c.c_size_t, "size"),
        (c.c_int64, "count"),
        (c.c_void_p, "starts offsets indices values labels"),
        (c.c_int64, "attribute_count label_count"),
        (c.POINTER(c.c_char_p), "attribute_names label_names"),
        (c.c_int, "all_possible_states all_possible_transitions"),
        (c.c_double, "min_frequency"),
    )


class CrfWeights(c.Structure):
    _fields_ = fields(
        (c.c_size_t, "size"),
        (c.c_int64, "attribute_count label_count"),
        (c.POINTER(c.c_char_p), "attribute_names label_names"),
        (c.POINTER(c.c_int64), "offsets"),
        (c.POINTER(c.c_int32), "labels"),
        (c.POINTER(c.c_double), "states transitions"),
    )


def _declare(name: str, result: Any, *arguments: Any) -> None:
    function = getattr(lib, f"sumopt_{name}")
    function.restype, function.argtypes = result, arguments


_int, _size, _pointer = c.c_int, c.c_int64, c.c_void_p
_declare("version", c.c_char_p)
_declare("name", c.c_char_p, _int, _int)
_declare("lookup", _int, _int, c.c_char_p, _pointer, _pointer)
_declare("options_init", None, _pointer, c.c_size_t)
_declare("cluster_agree", _int, _pointer, _int, _pointer)
_declare("train", _int, *[_pointer] * 5)
_declare("minimize", _int, *[_pointer] * 5)
_declare("penalty_grid", _int, _pointer, _pointer, _int, c.c_double, _pointer, _pointer)
_declare("path", _int, _pointer, _pointer, _int, *[_pointer] * 4)
_declare("train_targets", _int, _pointer, _pointer, _int, *[_pointer] * 4)
_declare("select", _int, *[_pointer] * 5)
_declare("selection_free", None, _pointer)
_declare("leave_one_out", _int, _pointer, _pointer, _int, _int, *[_pointer] * 4)
_declare("least_norm", _int, _pointer, _pointer, _int, _pointer, _pointer)
_declare("model_create", _int, _int, _int, _pointer, _size, *[_pointer] * 4)
_declare("model_set_names", _int, _pointer, _pointer, _int, _pointer, _pointer)
_declare("model_set_schema", _int, *[_pointer] * 4)
_declare("model_free", None, _pointer)
_declare("model_save", _int, _pointer, c.c_char_p, _pointer)
_declare("model_load", _int, c.c_char_p, _pointer, _pointer)
_declare("model_loss", _int, _pointer)
_declare("model_loss_parameter", c.c_double, _pointer)
_declare("model_features", _size, _pointer)
_declare("model_schema", _pointer, _pointer)
_declare("model_classes", _int, _pointer)
_declare("model_vectors", _int, _pointer)
_declare("model_labels", c.POINTER(c.c_double), _pointer)
_declare("model_intercepts", c.POINTER(c.c_double), _pointer)
_declare("model_coef", None, _pointer, _int, _size, _size, _pointer)
_declare("model_nonzeros", _size, *[_pointer] * 4)
_declare("model_is_multilabel", _int, _pointer)
_declare("model_needs_offsets", _int, _pointer)
_declare("predict_top", _int, _pointer, _pointer, _int, *[_pointer] * 3)
_declare("predict", _int, _pointer, _pointer, _int, _pointer, _pointer)
_declare("read", _int, *[_pointer] * 3)
_declare("dataset_data", c.POINTER(Data), _pointer)
_declare("dataset_warning", c.c_char_p, _pointer, _int)
_declare("dataset_free", None, _pointer)
_declare("data_save", _int, _pointer, c.c_char_p, _pointer)
_declare("data_verify", _int, _pointer, _pointer)
_declare("schema_label", c.c_char_p, _pointer, c.c_double)
_declare("schema_feature", c.c_char_p, _pointer, _size)
_declare("schema_index_base", _int, _pointer)
_declare("schema_describe", _int, _pointer, _size, _pointer)
_declare("regress", _int, *[_pointer] * 5)
_declare("regression_free", None, _pointer)
_declare("crf_train", _int, *[_pointer] * 5)
_declare("crf_free", None, _pointer)
_declare("crf_predict", _int, *[_pointer] * 5)
_declare("crf_get", None, _pointer, _pointer)
_declare("crf_save", _int, _pointer, c.c_char_p, _pointer)
_declare("crf_load", _int, c.c_char_p, _pointer, _pointer)


def call(function: Any, *arguments: Any) -> None:
    """Call a function whose last argument is an error, and raise what it reports."""
    error = Error()
    if function(*arguments, c.byref(error)):
        raise _EXCEPTIONS.get(error.code, ValueError)(error.message.decode(errors="replace"))


def value_of(choice: str, name: str) -> int:
    value = c.c_int()
    call(lib.sumopt_lookup, CHOICES.index(choice), str(name).encode(), c.byref(value))
    return value.value


def name_of(choice: str, value: int) -> str:
    return str(lib.sumopt_name(CHOICES.index(choice), value).decode())


def encode_path(path: str | os.PathLike[str]) -> bytes:
    if b"\0" in (encoded := os.fsencode(path)):
        raise ValueError(f"a path cannot hold a null byte: {path!r}")
    return encoded
