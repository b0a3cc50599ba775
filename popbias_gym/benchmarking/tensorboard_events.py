"""Writing a benchmark's curves as TensorBoard event files, without torch."""

import hashlib
import importlib.util
import struct
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from popbias_gym._files import PathLike, atomic_path
from popbias_gym.benchmarking.folder.file_names import numbered, slug
from popbias_gym.benchmarking.paired_runs import Group, measurements
from popbias_gym.reporting.ranker_style import ranker_colours


def log_folder(folder: PathLike) -> Path:
    """Check, before any run, that events can be written to `folder`."""
    if importlib.util.find_spec("tensorboard") is None:
        raise ValueError("logging needs TensorBoard; install it with: pip install tensorboard")
    path = Path(folder).expanduser()
    if path.exists() and not path.is_dir():
        raise NotADirectoryError(f"{path} is a file; give a folder for TensorBoard's events")
    return path


def write_events(folder: Path, groups: list[Group]) -> None:
    """Log each ranker's means over seeds as the TensorBoard run `scenario/ranker`."""
    colours = ranker_colours(group.ranker for group in groups)
    for group in groups:
        if group.paired:
            names = ("regret", "welfare", *measurements([group]))
            curves = b"".join(group.stacked(name).tobytes() for name in names)
            checksum = hashlib.sha256(group.ranker.encode() + curves).hexdigest()[:16]
            base = folder / slug(group.condition) / slug(group.ranker)
            path = _event_path(base, f"events.out.tfevents.{checksum}")
            if not path.exists():
                _write(path, _summaries(group, colours[group.ranker]))


def _event_path(base: Path, name: str) -> Path:
    """The same results go to the same file; others to `_2`, `_3`, so that charts never mix."""
    folders = map(base.with_name, numbered(base.name, "_"))
    return next(run / name for run in folders if (run / name).exists() or not run.exists())


def _summaries(group: Group, colour: str) -> Iterator[tuple[int, list[dict[str, Any]]]]:
    from popbias_gym.reporting.plot_style import png_bytes
    from popbias_gym.reporting.tensorboard_tags import (
        FIGURE_TAG,
        MEASUREMENT_PREFIX,
        SCALAR_TAGS,
        selections_figure,
    )

    first, rounds = group.paired[0].items, group.paired[0].curves["round"]
    tags = SCALAR_TAGS | {name: MEASUREMENT_PREFIX + name for name in measurements([group])}
    means = {tag: group.stacked(name).mean(0) for name, tag in tags.items()}
    regret = SCALAR_TAGS["regret"]
    means[regret] = np.diff(means[regret], prepend=0) / np.diff(rounds, prepend=0)
    for point, step in enumerate(rounds.tolist()):
        yield step, [{"tag": tag, "simple_value": mean[point]} for tag, mean in means.items()]

    labels = group.record.item_labels
    png = png_bytes(selections_figure(first["quality"], first["selections"], labels, colour))
    width, height = struct.unpack(">II", png[16:24])  # From the PNG's header.
    image = {"width": width, "height": height, "colorspace": 4, "encoded_image_string": png}
    yield int(rounds[-1]), [{"tag": FIGURE_TAG, "image": image}]


def _write(path: Path, summaries: Iterable[tuple[int, list[dict[str, Any]]]]) -> None:
    from tensorboard.compat.proto.event_pb2 import Event
    from tensorboard.summary.writer.record_writer import RecordWriter

    now = time.time()
    events = [Event(wall_time=now, file_version="brain.Event:2")]
    events += [Event(wall_time=now, step=step, summary={"value": v}) for step, v in summaries]
    with atomic_path(path) as scratch, scratch.open("wb") as file:
        writer = RecordWriter(file)
        for event in events:
            writer.write(event.SerializeToString())
