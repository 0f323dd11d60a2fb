"""A scan: find what has changed, analyse it a batch at a time, and commit each batch."""

import hashlib
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

from facerec.library.index import Db, Index
from facerec.library.records import Scan
from facerec.library.scan import store
from facerec.library.scan.files import (
    Exclusions,
    File,
    files_in,
    gone_and_offline,
    has_a_file,
    is_known_folder,
    replaced_twins,
)
from facerec.library.scan.tags import copy_own_tags, read_tags
from imaging.commands.batch import batches, run_batch
from imaging.errors import InputError, explain
from imaging.files.reader import read_bytes

if TYPE_CHECKING:
    from facerec.library.scan.analysis import Analysis

# A batch has up to this many files, or this many bytes. More keep the cores busier, and fewer lose
# less to a kill: these take a few seconds.
_BATCH_FILES = 64
_BATCH_BYTES = 2**26


@dataclass(frozen=True)
class _Task:
    """One file that is new or has changed, on its way to a worker and back."""

    file: File
    companions: list[Path]
    digest: bytes = b""  # of its content, if that need not be read
    content: bytes | None = None  # if the library has not seen it
    with_faces: bool = True  # a library of version 1 has them already, and lacks only the pixels
    analysis: "Analysis | None" = None
    error: str | None = None

    @property
    def path(self) -> Path:
        return Path(os.fsdecode(self.file.path))


@dataclass
class Scanner:
    index: Index
    exclusions: Exclusions
    progress: Callable[[float], None]
    on_error: Callable[[str], None]
    report: Scan = field(default_factory=Scan)
    _photos: dict[bytes, int] = field(default_factory=dict)  # by the digest of a file's content
    _orientations: dict[bytes, int] = field(default_factory=dict)  # by the same
    _without_pixels: set[bytes] = field(default_factory=set)  # such digests, from version 1
    _twins: dict[bytes, bytes] = field(default_factory=dict)  # the paths that new ones replace

    def run(self, inputs: Sequence[Path], scheduler: str | None, n_jobs: int | None) -> Scan:
        with self.index.reading() as db:
            rows = db.execute("SELECT files.*, pixels FROM files JOIN photos ON id = photo")
            known = {row["path"]: row for row in rows}
            self._photos = {row["content"]: row["photo"] for row in known.values()}
            self._orientations = {row["content"]: row["orientation"] for row in known.values()}
            self._without_pixels = {row["content"] for row in known.values() if not row["pixels"]}
            offline = [path for path in inputs if not path.exists() and is_known_folder(db, path)]
        present = [path for path in inputs if path not in offline]
        found = files_in(present, self.exclusions, self.report, self._fail)
        files = {file.path: (file, companions) for file, companions in found}
        self._twins = replaced_twins(files.keys() - known.keys(), known.keys() - files.keys())
        tasks = []
        for file, companions in files.values():
            row = known.get(file.path)
            if row is None or row["stamp"] != file.stamp or row["pixels"] is None:
                tasks.append(_Task(file, companions))
            elif row["sidecar_stamp"] != file.sidecar_stamp:
                tasks.append(_Task(file, companions, row["content"]))
            else:
                self.report.unchanged += 1
        if tasks:
            self._process(tasks, scheduler, n_jobs)
        self._drop_missing(set(files), inputs)
        return self.report

    def _process(self, tasks: list[_Task], scheduler: str | None, n_jobs: int | None) -> None:
        done, sent = 0, set[bytes]()
        read = (task if task.digest else self._read(task, sent) for task in tasks)
        stream = batches(read, _BATCH_FILES, _BATCH_BYTES, lambda task: len(task.content or b""))
        for batch in run_batch(_analysed, n_jobs, stream, scheduler):
            with self.index.writing() as db:
                for task in batch:
                    self._store(db, task)
            done += len(batch)
            self.progress(done / len(tasks))

    def _read(self, task: _Task, sent: set[bytes]) -> _Task:
        """With its digest; and with its content, unless that has been analysed or soon will be."""
        try:
            content = read_bytes(task.path)
        except (InputError, OSError) as error:
            return replace(task, error=explain(error, task.path))
        digest = hashlib.sha256(content).digest()
        is_known = digest in sent or (digest in self._photos and digest not in self._without_pixels)
        sent.add(digest)
        return replace(
            task,
            digest=digest,
            content=None if is_known else content,
            with_faces=digest not in self._photos,
        )

    def _store(self, db: Db, task: _Task) -> None:
        path, *details = task.file
        old = self._twins.get(path, path)
        before = db.execute("SELECT photo, content FROM files WHERE path = ?", [old]).fetchone()
        photo, is_known = self._photos.get(task.digest), True
        if task.analysis:
            photo, is_known = store.photo_for(db, photo, task.digest, task.analysis)
            self._photos[task.digest] = photo
        if photo is None:
            self._fail(task.error or f"{task.path}: a copy of a file that could not be read")
            return
        self._count(db, before and before["photo"], photo if is_known else None)
        if before and before["photo"] != photo:
            store.follow_edit(db, before["photo"], photo)
        if not task.analysis and not (before and before["content"] == task.digest):
            copy_own_tags(db, task.digest, path)
        if task.analysis:
            self._orientations[task.digest] = task.analysis.orientation
        row = [path, photo, *details, task.digest, self._orientations[task.digest]]
        db.execute("REPLACE INTO files VALUES (?, ?, ?, ?, ?, ?, ?, ?, NULL)", row)
        if old != path:
            store.remove_files(db, [old])
        read_tags(db, path, task.companions, task.analysis.xmp if task.analysis else None)

    def _count(self, db: Db, at_its_path: int | None, with_its_pixels: int | None) -> None:
        """From the photos that the library had at a file's path, and with its pixels."""
        if at_its_path is not None:
            self.report.unchanged += at_its_path == with_its_pixels
            self.report.edited += at_its_path != with_its_pixels
        elif with_its_pixels is None:
            self.report.new += 1
        elif has_a_file(db, with_its_pixels):
            self.report.duplicate += 1
        else:
            self.report.moved += 1

    def _drop_missing(self, seen: set[bytes], inputs: Sequence[Path]) -> None:
        gone, self.report.offline = gone_and_offline(self.index, seen, inputs, self.exclusions)
        with self.index.writing() as db:
            count = "SELECT count(DISTINCT photo) FROM files"
            (before,) = db.execute(count).fetchone()
            store.remove_files(db, gone)
            self.report.removed = before - db.execute(count).fetchone()[0]

    def _fail(self, line: str) -> None:
        self.report.errors.append(line)
        self.on_error(line)


def _analysed(n_jobs: int | None, batch: list[_Task]) -> list[_Task]:
    """It runs as well on another machine. The networks are loaded only if they are needed."""
    if all(task.content is None for task in batch):
        return batch
    from facerec.library.scan.analysis import analyse
    from facerec.networks import require_models, serial_opencv
    from solvers.runtime import thread_map

    def attempt(task: _Task) -> _Task:
        if task.content is None:
            return task
        try:
            analysis = analyse(str(task.path), task.content, task.with_faces)
            return replace(task, content=None, analysis=analysis)
        except (InputError, MemoryError) as error:
            return replace(task, content=None, error=explain(error, task.path))

    if any(task.content and task.with_faces for task in batch):
        require_models()
    with serial_opencv():
        return thread_map(attempt, batch, n_jobs)
