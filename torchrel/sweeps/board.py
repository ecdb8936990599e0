"""A sweep's TensorBoard runs. Each names its record, so a restart knows which were cut short."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from torchrel.analysis.tensorboard import TensorBoard

_NOTE = "sweep_record.txt"


class SweepBoard(TensorBoard):
    def __init__(self, directory: Path, record: Path, **settings: Any) -> None:
        super().__init__(directory, **settings)
        self.directory = directory
        self._record = record

    def _new_folder(self, name: str) -> Path:
        folder = super()._new_folder(name)
        (folder / _NOTE).write_text(str(self._record), encoding="utf-8")
        return folder


def remove_aborted(directory: Path, records: Path, waiting: Collection[Path]) -> None:
    """Delete the events of this sweep's runs that have no record, or are about to be made again."""
    for note in list(directory.glob(f"*/{_NOTE}")):
        record = Path(note.read_text(encoding="utf-8", errors="replace"))
        if record.parent == records and (record in waiting or not record.exists()):
            # The folder stays if it holds other files, or Windows has one of these open.
            with suppress(OSError):
                for file in [*note.parent.glob("events.out.tfevents.*"), note]:
                    file.unlink()
                note.parent.rmdir()
