"""Every run of a sweep's case takes the same route."""

import json

from torchrel.runtime.route import Route
from torchrel.sweeps.sweep import Sweep


def test_a_case_is_timed_once_and_keeps_its_route(monkeypatch, tmp_path):
    timings = iter([100.0])  # A second timing would find the model quick.
    monkeypatch.setattr(Route, "_predicted_seconds", lambda _: next(timings, 0.0))
    settings = {"problem": {"benchmark": "quartic"}, "method": "nms", "max_seconds": 600}
    for seeds in (2, 3):
        Sweep(settings | {"seeds": seeds}, tmp_path / "sweep.yaml", tmp_path).run()
    routes = [json.loads(path.read_text())["route"] for path in tmp_path.glob("runs/*.json")]
    assert routes == ["expensive"] * 3
