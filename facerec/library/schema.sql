-- Version 2 of the library file. docs/library-format.md describes it.

CREATE TABLE photos (
    id INTEGER PRIMARY KEY,
    state TEXT NOT NULL,
    width INTEGER NOT NULL,
    height INTEGER NOT NULL,
    digest BLOB NOT NULL,
    pixels TEXT,
    frame TEXT,
    fingerprint BLOB,
    taken TEXT
);
CREATE INDEX photos_by_digest ON photos (digest);
CREATE INDEX photos_by_pixels ON photos (pixels);

CREATE TABLE files (
    path BLOB PRIMARY KEY,
    photo INTEGER NOT NULL REFERENCES photos,
    stamp TEXT NOT NULL,
    sidecar_stamp TEXT NOT NULL,
    root BLOB NOT NULL,
    mount BLOB NOT NULL,
    content BLOB,
    orientation INTEGER,
    dated TEXT
);
CREATE INDEX files_by_photo ON files (photo);
CREATE INDEX files_by_content ON files (content);

CREATE TABLE exclusions (
    root BLOB NOT NULL,
    pattern BLOB NOT NULL,
    UNIQUE (root, pattern)
);

CREATE TABLE people (
    id INTEGER PRIMARY KEY,
    name TEXT UNIQUE,
    stale INTEGER NOT NULL DEFAULT 0,
    hidden INTEGER NOT NULL DEFAULT 0
);

CREATE TABLE clusters (
    id INTEGER PRIMARY KEY,
    hidden INTEGER NOT NULL DEFAULT 0
);

CREATE TABLE faces (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    photo INTEGER NOT NULL REFERENCES photos ON DELETE CASCADE,
    x INTEGER NOT NULL,
    y INTEGER NOT NULL,
    width INTEGER NOT NULL,
    height INTEGER NOT NULL,
    quality REAL NOT NULL,
    status TEXT NOT NULL DEFAULT 'open',
    person INTEGER REFERENCES people,
    cluster INTEGER REFERENCES clusters,
    confidence REAL NOT NULL DEFAULT 0,
    stale INTEGER NOT NULL DEFAULT 1,
    decided INTEGER NOT NULL DEFAULT 0,
    former_person INTEGER REFERENCES people,
    fingerprint BLOB
);
CREATE INDEX faces_by_photo ON faces (photo);
CREATE INDEX faces_by_person ON faces (person);
CREATE INDEX faces_by_cluster ON faces (cluster);

CREATE TABLE embeddings (
    face INTEGER PRIMARY KEY REFERENCES faces ON DELETE CASCADE,
    vector BLOB NOT NULL
);

CREATE TABLE pictures (
    face INTEGER PRIMARY KEY REFERENCES faces ON DELETE CASCADE,
    thumbnail BLOB NOT NULL,
    crop BLOB NOT NULL
);

CREATE TABLE rejections (
    face INTEGER NOT NULL REFERENCES faces ON DELETE CASCADE,
    person INTEGER REFERENCES people,
    cluster INTEGER REFERENCES clusters
);
CREATE INDEX rejections_by_face ON rejections (face);

-- Two who are not one person. A person is given by their id, and a group by minus its number.
CREATE TABLE apart (
    first INTEGER NOT NULL,
    second INTEGER NOT NULL,
    UNIQUE (first, second) ON CONFLICT REPLACE
);

CREATE TABLE tags (
    path BLOB NOT NULL,
    source BLOB NOT NULL,
    name TEXT NOT NULL,
    face INTEGER REFERENCES faces ON DELETE SET NULL,
    x REAL,
    y REAL,
    drawn_on TEXT
);
CREATE INDEX tags_by_path ON tags (path);
CREATE INDEX tags_by_face ON tags (face);

CREATE TABLE keywords (
    path BLOB NOT NULL,
    source BLOB NOT NULL,
    person INTEGER NOT NULL REFERENCES people
);
CREATE INDEX keywords_by_path ON keywords (path);

-- A row with no name stands for a place that may still hold a forgotten one.
CREATE TABLE exports (
    path BLOB NOT NULL,
    kind TEXT NOT NULL,
    person INTEGER REFERENCES people,
    name TEXT,
    UNIQUE (path, name) ON CONFLICT IGNORE
);

CREATE TABLE forgotten (
    digest BLOB PRIMARY KEY ON CONFLICT IGNORE
);

-- A person is stale when the faces that teach the classifier their name have changed.
CREATE TRIGGER face_decided AFTER UPDATE OF status, person ON faces
WHEN old.status != 'open' OR new.status != 'open' BEGIN
    UPDATE people SET stale = stale + 1 WHERE id IN (old.person, new.person);
END;
CREATE TRIGGER embedding_removed BEFORE DELETE ON embeddings BEGIN
    UPDATE people SET stale = stale + 1
    WHERE id = (SELECT person FROM faces WHERE id = old.face AND status != 'open');
END;

-- The faces that users see: those of photos that have a file. A name hides a face's group.
CREATE VIEW shown AS
SELECT
    faces.id, photo, x, y, width, height, quality, status, person, name,
    CASE WHEN name IS NULL THEN cluster END AS cluster,
    name IS NOT NULL AND status != 'open' AS confirmed,
    CASE WHEN name IS NULL THEN 0 WHEN status = 'open' THEN confidence ELSE 1 END AS confidence,
    CASE WHEN name IS NULL THEN ifnull(clusters.hidden, 0) ELSE people.hidden END AS hidden
FROM faces LEFT JOIN people ON people.id = person LEFT JOIN clusters ON clusters.id = faces.cluster
WHERE status != 'forgotten' AND EXISTS (SELECT 1 FROM files WHERE files.photo = faces.photo);
