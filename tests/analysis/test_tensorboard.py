from pathlib import Path

import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import torchrel as tr
from tests.support import Counted, cli, half_space


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"scalars": 0}).Reload()


def hparams(folder):
    content = events(folder).PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
    values = metadata.parse_session_start_info_plugin_data(content).hparams
    return {key: getattr(value, value.WhichOneof("kind")) for key, value in values.items()}


@pytest.mark.parametrize(
    ("method", "diagnostics"),
    [
        ("subset", {"method/threshold", "method/acceptance"}),
        ("nis", {"method/effective_size", "method/em_log_likelihood", "mode_weight/1"}),
    ],
)
def test_the_event_files_hold_the_history(method, diagnostics, tmp_path):
    problem = tr.Problem(model := Counted(half_space().limit_state), 2)
    result = tr.estimate(problem, method, seed=0, callbacks=[tr.TensorBoard(tmp_path)])
    read, steps = events(tmp_path / f"{method}_seed_0"), result.history
    bounded = [step for step in steps if step.pf > 0 and step.cov is not None]
    expected = {
        "estimate/pf": [(step.n_calls, step.pf) for step in steps if step.pf > 0],
        "estimate/cov": [(step.n_calls, step.cov) for step in bounded],
        "interval/low": [(step.n_calls, step.low) for step in bounded],
        "interval/high": [(step.n_calls, step.high) for step in bounded],
    }
    for tag in diagnostics:
        name = tag.removeprefix("method/")
        expected[tag] = [(s.n_calls, s.metrics[name]) for s in steps if name in s.metrics]
    for tag, pairs in expected.items():
        assert [(e.step, pytest.approx(e.value, rel=1e-6)) for e in read.Scalars(tag)] == pairs
    assert read.Images("modes")[-1].step == result.n_calls == model.points


def test_steps_are_on_disk_at_once_and_runs_keep_apart(tmp_path):
    board = tr.TensorBoard(tmp_path, plots=False)
    for folder in ("subset_seed_0", "subset_seed_0_run_2"):
        steps = tr.steps(half_space(), "subset", seed=0, callbacks=[board])
        next(steps)
        assert len(events(tmp_path / folder).Scalars("estimate/pf")) == 1
        steps.close()


def test_the_command_line_logs_settings_as_hparams(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("a.yaml").write_text("{problem: {benchmark: quartic}, method: mc, seed: 3}")
    cli("run", "a.yaml", "method.target_cov=0.2", "--tensorboard", "one")
    assert hparams("one/a_mc_seed_3") == {"study": "a", "method": "mc", "method.target_cov": "0.2"}
    cli("sweep", "a.yaml", "grid.method.target_cov=[0.2, 0.3]", "--tensorboard", "all")
    assert [hparams(folder) for folder in sorted(Path().glob("all/*/*"))] == [
        {"problem": "quartic", "method": "mc", "method.target_cov": cov} for cov in (0.2, 0.3)
    ]
