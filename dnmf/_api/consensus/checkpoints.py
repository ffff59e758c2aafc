"""A consensus keeps each finished batch of starts as a checkpoint."""

import logging
import sys
import time
from dataclasses import replace

from dnmf._api.consensus.batches import Batch
from dnmf._errors import DamagedStoreError, warn
from dnmf._loop.run import Run
from dnmf._loop.stopping import Stop
from dnmf._run.checkpoints import Checkpoints
from dnmf._store.arrays import CHUNK_BYTES, StoredArray, create_array
from dnmf._store.location import Location

log = logging.getLogger("dnmf")


def write_batch(batch: Batch, place: Location) -> Batch:
    """Write a batch's components, and give the batch with the stored array in their place."""
    rows, columns = batch.components.shape
    chunks = rows, min(CHUNK_BYTES // 4 // (rows * batch.components.dtype.itemsize), columns)
    if batch.columns is not None:
        numbers = create_array(place / "columns", (columns,), (columns,), batch.columns.dtype)
        numbers[...] = batch.columns
    array = create_array(place / "components", (rows, columns), chunks, batch.components.dtype)
    array[...] = batch.components[...]
    return replace(batch, components=array)


class BatchCheckpoints(Checkpoints):
    """Checkpoints that each add a batch, instead of replacing the one before."""

    restored: list[Batch]
    _unsaved: list[tuple[Batch, Location]]

    def has_finished(self, stop: Stop, overwrite: bool) -> bool:
        """Whether the stored result answers this call. Only more time could add starts to it."""
        result = self._output.result or {}
        if result.get("identity") == self._identity and result["stop_reason"] != "max_time":
            return True
        return super().has_finished(replace(stop, max_iter=sys.maxsize), overwrite)

    def restore(self, runs: list[Run]) -> None:
        self.restored = []
        self._unsaved = []
        for entry in self._entries:
            place = self._output.location / entry["path"]
            is_narrow = entry["states"][0]["narrow"]
            try:
                array = StoredArray(place / "components")
                array[...]  # which finds any damage now
                columns = StoredArray(place / "columns")[...] if is_narrow else None
            except DamagedStoreError as error:
                self._output.drop_checkpoint(entry["path"])
                warn(f"Stored starts are damaged, so they run again. {error}")
            else:
                self.restored.append(Batch(entry["states"], array, columns))
        if count := sum(len(batch.starts) for batch in self.restored):
            log.info("Resuming with %d finished starts.", count)

    def add(self, batch: Batch) -> Batch:
        """Write a batch now. It counts from the next `save` on."""
        place = self._output.new_place()
        batch = write_batch(batch, place)
        self._unsaved.append((batch, place))
        return batch

    def save(self, runs: list[Run]) -> None:
        while self._unsaved:
            batch, place = self._unsaved[0]
            more = {"iteration": 0, "passes": self.earlier_passes + self._engine.passes}
            more["narrow"] = batch.columns is not None
            states = [each | more for each in batch.starts]
            self._output.commit_checkpoint(self._identity, place, states, adds=True)
            del self._unsaved[0]
        self._saved_at = time.monotonic()
