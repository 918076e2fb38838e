import json
from pathlib import Path

from problems import needs_native

from qptorch.bench import memory_limit


@needs_native
def test_bench_puts_peers_on_the_same_shots(cli):
    cli("bench --code surface3 --cycles 6 --shots 48 --seconds 20 --repeats 1 --out b.json")
    rows = json.loads(Path("b.json").read_text())["results"]
    assert {
        "bp",
        "bposd",
        "tiered",
        "deep",
        "ldpc-bp",
        "ldpc-bplsd",
        "pymatching",
        "pymatching-correlated",
    } <= rows.keys()
    assert Path("b.png").stat().st_size > 5000
    assert rows["ldpc-bposd"]["shots"] == 48 and abs(rows["ldpc-bposd"]["failures"] - rows["bposd"]["failures"]) <= 1


def test_a_peer_that_would_not_fit_in_memory_is_skipped(cli, monkeypatch):
    monkeypatch.setattr("qptorch.bench.entrants.table_bytes", lambda graph: 1 << 45)
    assert "use fewer --threads" in cli("bench --code surface3 --cycles 2 --shots 4 --only ldpc-bposd --threads 2")


def test_a_jobs_memory_limit_counts(tmp_path, monkeypatch):
    (tmp_path / "job/step").mkdir(parents=True)
    for name, text in {"own": "0::/job/step", "job/step/memory.max": "max", "job/memory.max": "3000000"}.items():
        (tmp_path / name).write_text(f"{text}\n")
    (
        monkeypatch.setattr(memory_limit, "_GROUPS", tmp_path),
        monkeypatch.setattr(memory_limit, "_MEMBERSHIPS", tmp_path / "own"),
    )
    assert memory_limit.usable_bytes() == 3_000_000
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "2")
    assert memory_limit.usable_bytes() == 2 << 20
