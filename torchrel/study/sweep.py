"""A sweep: a grid of studies, each stored as it ends, so that a restart skips what is done."""

import hashlib
import json
import time
from collections import defaultdict
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Any

from pydantic import Field

from torchrel.benchmarks.scores import score
from torchrel.runtime.summary import scalars
from torchrel.study.config import Schema, checked
from torchrel.study.study import Study


class _Sweep(Schema):
    problems: list[dict[str, Any]] = Field(default_factory=list)
    methods: list[str | dict[str, Any]] = Field(default_factory=list)
    studies: list[dict[str, Any]] = Field(default_factory=list)
    seeds: int | list[int] = 1
    max_calls: int | None = None


def run_sweep(config: dict[str, Any], folder: Path, out: Path) -> list[dict[str, Any]]:
    """Run what is not yet stored in ``out``, and score each problem and method over its seeds."""
    sweep = checked(_Sweep, config, "the sweep")
    seeds = range(sweep.seeds) if isinstance(sweep.seeds, int) else sweep.seeds
    groups = defaultdict(list)
    out.mkdir(parents=True, exist_ok=True)
    grid = [{"problem": p, "method": m} for m, p in product(sweep.methods, sweep.problems)]
    for seed, case in product(seeds, grid + sweep.studies):
        study = {"max_calls": sweep.max_calls, **case, "seed": seed}
        groups[json.dumps(case)].append(_stored_run(study, folder, out))
    return [
        {"study": case}
        | asdict(score([run["result"] for run in runs], runs[0]["reference"]))
        | {"seconds": sum(run["seconds"] for run in runs) / len(runs)}
        for case, runs in groups.items()
    ]


def _stored_run(config: dict[str, Any], folder: Path, out: Path) -> Any:
    key = hashlib.sha256(json.dumps(config, sort_keys=True).encode()).hexdigest()[:16]
    path = out / f"{key}.json"
    if not path.exists():
        study, start = Study.from_config(config, folder), time.process_time()
        result = study.run(progress=False)
        record = {"config": config, "reference": study.reference}
        record |= {"seconds": time.process_time() - start, "result": scalars(result)}
        path.with_suffix(".new").write_text(json.dumps(record))
        path.with_suffix(".new").replace(path)
    return json.loads(path.read_text())
