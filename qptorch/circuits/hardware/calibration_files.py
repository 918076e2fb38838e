"""Each qubit's and pair's errors, from a table or from Qiskit's backend properties."""

import collections
import json
import math
import statistics
from pathlib import Path
from typing import Any

from qptorch.base.errors import InputError, first_line
from qptorch.files.atomic import PathLike
from qptorch.files.tables import read_sections
from qptorch.files.text import read_text

_US = {"us": 1.0, "µs": 1.0, "μs": 1.0, "ns": 1e-3, "usec": 1.0, "microseconds": 1.0, "ms": 1e3, "s": 1e6}
_TIMES = {f"{time}_{unit}": (f"{time}_us", scale) for time in ("t1", "t2") for unit, scale in _US.items()}
_COLUMNS: dict[str, list[str]] = {
    "qubit": ["q", "index", "id", "qubit index", "qubit 1", "qubit a", "control"],
    "partner": ["qubit 2", "qubit b", "target"],
    **{name: [name[:2]] * name.endswith("_us") for name in _TIMES},
    "readout_error": ["readout", "readout assignment error", "measurement error"],
    "one_qubit_error": ["1q error", "single qubit error", "sx error", "√x (sx) error"],
    "two_qubit_error": ["2q error", "cz error", "cx error", "cnot error", "ecr error"],
}
# Of Qiskit's gates, the first that a chip has stands for all of its kind.
_GATES = {"one_qubit": ("sx", "x", "u2", "rx", "id"), "two_qubit": ("cz", "ecr", "cx", "rzz"), "reset": ("reset",)}


def read_calibration(path: PathLike) -> dict[str, Any]:
    """`qubits` and `pairs` as in a hardware file, and any `times` of gates."""
    if Path(path).suffix.lower() == ".toml":
        raise InputError(f"{path} is a whole hardware file, and no table of errors; give it as `hardware`")
    if Path(path).suffix.lower() != ".json":
        return _from_table(path)
    try:
        return _from_qiskit(json.loads(read_text(path)))
    except json.JSONDecodeError as error:
        raise InputError(f"{path} is not valid JSON: {error}") from None
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        cause = f"{type(error).__name__}: {first_line(error)}"
        raise InputError(f"{path} is not Qiskit's backend properties, with `qubits` and `gates` ({cause})") from None


def _from_table(path: PathLike) -> dict[str, Any]:
    found: dict[str, Any] = {"qubits": collections.defaultdict(dict), "pairs": collections.defaultdict(dict)}
    headerless = "qubit", "t1_us", "t2_us", "readout_error", "one_qubit_error"
    for titles, lines, values in read_sections(path, _COLUMNS, headerless, _COLUMNS.keys() - {"qubit"}, True):
        if not titles.keys() - {"qubit", "partner"}:
            raise InputError(f"{path} has no column of {', '.join(headerless[1:])} or two_qubit_error")
        for line, row in zip(lines.tolist(), values.tolist(), strict=True):
            cells = {name: value for name, value in zip(titles, row, strict=True) if not math.isnan(value)}
            qubits = [cells.pop(name) for name in ("qubit", "partner") if name in cells]
            if any(qubit < 0 or qubit % 1 for qubit in qubits):
                raise InputError(f"{path}, line {line}: a qubit's index must be a whole number from 0")
            own = found["qubits" if len(qubits) == 1 else "pairs"]["-".join(str(int(each)) for each in qubits)]
            for column, value in cells.items():
                name, scale = _TIMES.get(column, (column, 0.01 if "%" in titles[column] else 1))
                if own.setdefault(name, value * scale) != value * scale:
                    raise InputError(f"{path}, line {line}: an earlier line gives another {name} for the same qubit")
    if not any(own for table in found.values() for own in table.values()):
        raise InputError(f"{path} has no values under its header")
    return found


def _from_qiskit(properties: dict[str, Any]) -> dict[str, Any]:
    def by_name(entries: list[dict]) -> dict[str, float]:
        """With times in microseconds."""
        known = (each for each in entries if each["value"] is not None and not math.isnan(float(each["value"])))
        return {each["name"].lower(): float(each["value"]) * _US.get(each.get("unit", ""), 1) for each in known}

    qubits, pairs, lengths = {}, dict[str, dict](), collections.defaultdict(list)
    for index, values in enumerate(map(by_name, properties["qubits"])):
        names = {"t1": "t1_us", "t2": "t2_us", "readout_error": "readout_error"}
        qubits[str(index)] = {ours: values[name] for name, ours in names.items() if values.get(name)}
        lengths["measure"].append(values.get("readout_length"))
    present = {gate["gate"] for gate in properties["gates"]}
    kinds = {next((name for name in names if name in present), None): kind for kind, names in _GATES.items()}
    for gate in properties["gates"]:
        if kind := kinds.get(gate["gate"]):
            values, key = by_name(gate["parameters"]), "-".join(str(int(qubit)) for qubit in gate["qubits"])
            lengths[kind].append(values.get("gate_length"))
            if "gate_error" in values and kind != "reset":
                (pairs if kind == "two_qubit" else qubits).setdefault(key, {})[f"{kind}_error"] = values["gate_error"]
    known = {kind: list(filter(None, values)) for kind, values in lengths.items()}
    times = {f"{kind}_ns": round(1000 * statistics.median(values), 3) for kind, values in known.items() if values}
    return {"qubits": qubits, "pairs": pairs, "times": times}
