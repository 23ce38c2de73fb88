"""The two places that a log can go: an event file of our own, or the user's SummaryWriter."""

from __future__ import annotations

import os
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

ChartLayout = dict[str, dict[str, list[Any]]]  # as SummaryWriter.add_custom_scalars takes it

FLUSH_SECONDS = 1.0  # often enough for a live view


class Histogram(NamedTuple):
    """The fields of TensorBoard's histogram, in the order of SummaryWriter.add_histogram_raw."""

    min: float
    max: float
    num: int
    sum: float
    sum_squares: float
    bucket_limit: list[float]
    bucket: list[int]

    @classmethod
    def of(cls, edges: np.ndarray, counts: np.ndarray) -> Histogram:
        """Make one without the empty buckets at either end.

        A value counts as the lower edge of its bucket.
        """
        filled = counts.nonzero()[0]
        first, last = int(filled[0]), int(filled[-1]) + 1
        buckets, borders = counts[first:last].astype(int).tolist(), edges[first : last + 1].tolist()
        pairs = list(zip(buckets, borders[:-1], strict=True))
        total = sum(count * value for count, value in pairs)
        squares = sum(count * value * value for count, value in pairs)
        return cls(borders[0], borders[-1], sum(buckets), total, squares, borders[1:], buckets)


class EventFile:
    """Appends one event for each row, and holds no file or thread in between.

    A SummaryWriter sends each scalar through a thread as an event of its own, which costs more than
    an iteration does.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        if "://" in os.fspath(folder):
            raise ValueError(
                f"`log_dir` must be a local folder, but got {folder!r}; pass writer=SummaryWriter(address)"
            )
        self._folder, self._name = os.path.abspath(folder), ""
        try:
            os.makedirs(self._folder, exist_ok=True)
        except OSError as error:
            raise ValueError(
                f"`log_dir` is {os.fspath(folder)!r}, where no folder can be made ({error.strerror}); "
                "give another path"
            ) from error

    def write_row(self, step: int, scalars: Mapping[str, float], histograms: Mapping[str, Histogram]) -> None:
        from tensorboard.compat.proto.summary_pb2 import Summary

        summary = Summary()
        for tag, value in scalars.items():
            summary.value.add(tag=tag, simple_value=value)
        for tag, histogram in histograms.items():
            summary.value.add(tag=tag, histo=histogram._asdict())
        self._append(step, summary)

    def write_text(self, step: int, tag: str, text: str) -> None:
        from torch.utils.tensorboard import summary

        self._append(step, summary.text(tag, text))

    def write_layout(self, layout: ChartLayout) -> None:
        from torch.utils.tensorboard import summary

        self._append(0, summary.custom_scalars(layout))

    def flush(self) -> None:
        """Do nothing, since every event is in the file already."""

    def _append(self, step: int, summary: Any) -> None:
        from tensorboard.compat.proto.event_pb2 import Event

        from .checksum import frame_record

        now = time.time()
        # TensorBoard reads a folder's files in the order of their names.
        self._name = self._name or f"events.out.tfevents.{now:017.6f}.{os.getpid()}.{id(self)}"
        if not os.path.isdir(self._folder):  # People clear out their logs while a run goes on.
            os.makedirs(self._folder, exist_ok=True)
        with open(os.path.join(self._folder, self._name), "ab") as file:
            if not file.tell():
                file.write(
                    frame_record(Event(wall_time=now, file_version="brain.Event:2").SerializeToString())
                )
            file.write(frame_record(Event(wall_time=now, step=step, summary=summary).SerializeToString()))


class BorrowedWriter:
    """The user's writer, which is never closed. It needs only `add_scalar`, and gets what else it takes."""

    def __init__(self, writer: Any) -> None:
        self._writer = writer
        self._flushed = -FLUSH_SECONDS

    def write_row(self, step: int, scalars: Mapping[str, float], histograms: Mapping[str, Histogram]) -> None:
        for tag, value in scalars.items():
            self._writer.add_scalar(tag, value, step)
        for tag, histogram in histograms.items():
            if hasattr(self._writer, "add_histogram_raw"):
                self._writer.add_histogram_raw(tag, *histogram, step)
            else:
                values = np.repeat([histogram.min, *histogram.bucket_limit[:-1]], histogram.bucket)
                self._call("add_histogram", tag, values, step)
        # A training loop that only calls `step` may never come to an ending.
        if time.monotonic() - self._flushed >= FLUSH_SECONDS:
            self.flush()

    def write_text(self, step: int, tag: str, text: str) -> None:
        self._call("add_text", tag, text, step)

    def write_layout(self, layout: ChartLayout) -> None:
        """Do nothing. TensorBoard keeps one layout for a run, and that is the user's."""

    def flush(self) -> None:
        self._call("flush")
        self._flushed = time.monotonic()

    def _call(self, method: str, *arguments: Any) -> None:
        if hasattr(self._writer, method):
            getattr(self._writer, method)(*arguments)
