"""The library: everything that can be done with an index of photos."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from datetime import date
from pathlib import Path
from typing import Self, TypeAlias

from facerec.library import decisions, names, queries
from facerec.library.export.links import export_links, remove_links
from facerec.library.export.sidecars import export_sidecars
from facerec.library.index import Index
from facerec.library.records import Export, Pair, Person, Photo, Scan
from facerec.library.scan.files import Exclusions
from facerec.library.scan.run import Scanner
from facerec.library.scan.tags import tag_box
from imaging.errors import InputError, explain
from imaging.files.atomic import locked

PathLike: TypeAlias = str | os.PathLike[str]


class Library:
    """An index of photos, in which people are found, named and corrected. Photos never change.

    Every change is saved at once, and several processes may have one library open.

    Parameters
    ----------
    path : str or Path
        The library's one file. If there is none it is made, for its owner alone to read.
    n_jobs : int, optional
        Threads; by default, one per core.

    Raises
    ------
    InputError
        If the file is not a library, is damaged, or is from a newer release.

    Examples
    --------
    >>> with Library("library.db") as library:
    ...     library.scan(["."]).new, library.people()
    (0, [])
    """

    def __init__(self, path: PathLike, *, n_jobs: int | None = None) -> None:
        self._index, self._n_jobs = Index.open(Path(path)), n_jobs

    def close(self) -> None:
        self._index.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def scan(
        self,
        paths: PathLike | Iterable[PathLike],
        *,
        model: PathLike | None = None,
        scheduler: str | None = None,
        progress: Callable[[float], None] | None = None,
        on_error: Callable[[str], None] = warnings.warn,
        exclude: Iterable[str] = (),
        include: Iterable[str] = (),
    ) -> Scan:
        """Read the new and changed photos, name the faces of known people, and group the rest.

        A photo is known by its pixels, wherever it moves. One that is gone is dropped, unless its
        whole drive is. Names in XMP and Picasa regions count as confirmed. It needs the models.

        Parameters
        ----------
        paths : str or Path, or iterable of them
            Images, and folders with their subfolders.
        model : str or Path, optional
            A gallery with learned features, whose faces count as confirmed too.
        scheduler : str, optional
            The address of a Dask cluster, to find the faces on.
        progress : callable, optional
            Called now and then with the fraction that is done.
        on_error : callable, optional
            Called with one line on each file that cannot be read. The scan goes on.
        exclude, include : iterable of str
            Patterns to pass over from now on, and earlier ones to drop. Each matches the name of a
            file or a folder, or its path from the scanned folder.
        """
        inputs = list(map(_absolute, [paths] if isinstance(paths, str | os.PathLike) else paths))
        patterns = ([each] if isinstance(each, str) else each for each in (exclude, include))
        exclusions = Exclusions.updated(self._index, inputs, *patterns)
        if model is not None:
            from facerec.library.export.galleries import confirm_enrolled_shots, import_gallery

            import_gallery(self._index, Path(model))
        scanner = Scanner(self._index, exclusions, progress or (lambda _: None), on_error)
        report = scanner.run(inputs, scheduler, self._n_jobs)
        if model is not None:
            with self._index.writing() as db:
                confirm_enrolled_shots(db)
        update(self._index, self._n_jobs)
        return report

    def people(self, *, hidden: bool = False) -> list[Person]:
        """Those with a name and then the unnamed groups, each with the most faces first.

        With `hidden`, it lists those who are hidden instead.
        """
        with self._index.reading() as db:
            return queries.people(db, hidden)

    def find(
        self,
        *people: str | Iterable[str],
        like: PathLike | None = None,
        since: date | str | None = None,
        until: date | str | None = None,
    ) -> list[Photo]:
        """The photos that hold all of these people or groups, by path. With none, every photo.

        Parameters
        ----------
        *people : str, or lists of them
        like : str or Path, optional
            An image. Only photos of whoever has its largest face are listed, the most alike first.
        since, until : date or str, optional
            The first and the last day on which they were taken, as in "2015-06-30". A month or a
            year will do. Photos with no date are then left out.
        """
        wanted = [name for each in people for name in ([each] if isinstance(each, str) else each)]
        first, last = queries.checked_day(since), queries.checked_day(until)
        among = None if like is None else queries.photos_like(self._index, like)
        with self._index.reading() as db:
            photos = queries.photos_with(db, [names.known(db, name) for name in wanted], among)
        if not (first or last):
            return photos
        return [x for x in photos if x.taken and first <= x.taken and x.taken[: len(last)] <= last]

    def name(self, old: str, new: str) -> str:
        """Name a group, which confirms its faces; or rename a person.

        If `new` is a person or a group already, the two are merged. The other faces are then
        classified again. Like the other decisions, it returns a sentence on what was done.
        """
        return self._decide(decisions.name, old, new)

    def merges(self) -> list[Pair]:
        """Pairs that may be one person, likeliest first. Answer with `name` or `keep_apart`."""
        from facerec.library.pairs import likely_merges

        with self._index.reading() as db:
            return likely_merges(db)

    def keep_apart(self, first: str, second: str) -> str:
        """Say that two groups or names are different people. `merges` will not ask again."""
        return self._decide(decisions.keep_apart, first, second)

    def split(self, name: str) -> str:
        """Cut a person or a group in two, where the faces are least alike.

        The smaller part becomes a new group, and the two never join again by themselves.
        """
        from facerec.library.pairs import split

        return self._decide(split, name)

    def hide(self, name: str, *, undo: bool = False) -> str:
        """Keep a person or a group out of `people`, the page and the exports. Nothing is erased."""
        return self._decide(decisions.hide, name, not undo)

    def tag(self, image: PathLike, name: str, box: Sequence[int]) -> str:
        """Name a face that was not found, by its x, y, width and height in a scanned photo."""
        return self._decide(tag_box, _absolute(image), name, box)

    def assign(
        self,
        faces: int | Iterable[int],
        to: str | None = None,
        *,
        reject: bool = False,
        ignore: bool = False,
    ) -> str:
        """Decide on faces, by their ids. Give one of the three options.

        Parameters
        ----------
        faces : int, or iterable of them
        to : str, optional
            They are this person, who may be new; or they belong in this group.
        reject : bool
            They are not the person, or in the group, that they now have; nor are they ignored.
        ignore : bool
            They are not faces, or are nobody who is wanted. `find` no longer lists them.
        """
        ids = faces if isinstance(faces, Iterable) else [faces]
        return self._decide(decisions.assign, ids, to, reject, ignore)

    def forget(self, name: str) -> int:
        """Erase a person's name, embeddings and thumbnails from the file. It cannot be undone.

        Later scans pass over those faces, and the next export of any kind takes the name out of
        all earlier ones. Return how many faces there were.
        """
        update(self._index, self._n_jobs)  # so that every face which looks like them has their name
        with self._index.writing() as db:
            count = decisions.forget(db, name)
        self._index.vacuum()
        update(self._index, self._n_jobs)
        return count

    def export(
        self, *, xmp: bool = False, links: PathLike | None = None, gallery: PathLike | None = None
    ) -> Export:
        """Make the names portable. A file that cannot be written is reported, and the rest go on.

        Parameters
        ----------
        xmp : bool
            Write confirmed names as face regions in each photo's sidecar, and keep all else in it.
        links : str or Path, optional
            In this folder, make one for each person, of links to the photos that `find` lists;
            or of copies, where links cannot be made.
        gallery : str or Path, optional
            Save the confirmed faces as this gallery.
        """
        if not xmp and links is None and gallery is None:
            raise InputError("give at least one of xmp, links and gallery")
        report, index = Export(), self._index
        if gallery is not None:
            from facerec.library.export.galleries import export_gallery

            report.gallery_faces = export_gallery(index, _absolute(gallery), self._n_jobs)
        export_sidecars(index, report, only_to_forget=not xmp)
        update(index, self._n_jobs)  # the sidecars may have held corrections
        if links is not None:
            named = [person.label for person in self.people() if person.label]
            photos = {name: [photo.input for photo in self.find(name)] for name in named}
            export_links(index, _absolute(links), photos, report)
        self._remove_forgotten(report)
        return report

    def _remove_forgotten(self, report: Export) -> None:
        """From the galleries and the folders of links that earlier exports made."""
        with self._index.reading() as db:
            query = (
                "SELECT DISTINCT path, kind FROM exports WHERE name IS NULL AND kind != 'sidecar'"
            )
            places = [(Path(os.fsdecode(path)), kind) for path, kind in db.execute(query)]
        for path, kind in places:
            try:
                if kind == "links":
                    remove_links(self._index, path)
                else:
                    from facerec.library.export.galleries import remove_forgotten

                    remove_forgotten(self._index, path, self._n_jobs)
            except (InputError, OSError) as error:
                report.errors.append(f"{explain(error, path)}; it may still hold a forgotten name")

    def _decide(self, decision: Callable[..., str], *arguments: object) -> str:
        with self._index.writing() as db:
            done = decision(db, *arguments)
        update(self._index, self._n_jobs)
        return done


def update(index: Index, n_jobs: int | None) -> None:
    """Relabel, if anything calls for it. The solvers are imported only then."""
    with index.reading() as db:
        query = "SELECT 1 FROM faces WHERE stale UNION ALL SELECT 1 FROM people WHERE stale LIMIT 1"
        if not db.execute(query).fetchone():
            return
    from facerec.library.labelling import relabel

    with locked(index.path):
        relabel(index, n_jobs)


def _absolute(path: PathLike) -> Path:
    return Path(os.path.normpath(Path(path).absolute()))
