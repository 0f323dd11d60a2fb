-- What version 2 takes from the old tables, beyond the columns that kept their names.

UPDATE files SET (content, orientation) = (SELECT digest, orientation FROM old_photos WHERE id = photo);
-- The times of its decisions are not known, so any tag that changes from now on is later.
UPDATE faces SET decided = 1 WHERE status != 'open' OR id IN (SELECT face FROM rejections);
INSERT INTO tags (path, source, name, face)
SELECT x'', x'', tag, id FROM old_faces WHERE tag IS NOT NULL;
-- It kept no record of its exports, but it always wrote PHOTO.EXT.xmp.
INSERT INTO exports
SELECT DISTINCT CAST(path || '.xmp' AS BLOB), 'sidecar', person, tag
FROM old_faces JOIN files USING (photo) WHERE tag IS NOT NULL AND status = 'confirmed';
INSERT INTO exports
SELECT DISTINCT CAST(path || '.xmp' AS BLOB), 'sidecar', NULL, NULL
FROM faces JOIN files USING (photo) WHERE status = 'forgotten' AND sidecar_stamp != '';
