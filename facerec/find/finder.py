"""Whether an image is one crop or a photo, and which detector searches it."""

from dataclasses import dataclass, replace
from functools import cached_property

from facerec.find import yunet
from facerec.find.framing import SMALL_IMAGE, FoundFace, Framing, chip_in
from facerec.find.photo import Photo
from facerec.find.template import Template
from facerec.frames import box_of, composed, whole_frame, width_of
from facerec.networks import YUNET, is_present
from imaging.files.picture import Array

# Likenesses of a whole image to the template, from which it is a crop, and may be one.
_CROP_LIKENESS, MIN_FACE_LIKENESS = 0.3, 0.08
_BETTER_LIKENESS = 0.08  # by which a face within a possible crop must beat the whole image
# A detection below the score of a face is passed on as uncertain from this score and this width.
# Less catches more masked faces, and costs an embedding for each false alarm.
_UNCERTAIN_SCORE, _UNCERTAIN_WIDTH = 0.6, 24
# A crop's own landmarks are used from this score; the gallery's mean ones are better than less.
_OWN_LANDMARKS_SCORE = 0.9


@dataclass(frozen=True, eq=False)
class Finder:
    framing: Framing
    examples: Array  # faces in that framing, of anyone: the template is their mean

    def find(self, photo: Photo, is_crop: bool = False) -> list[FoundFace]:
        """The faces of an image, largest first."""
        if photo.is_blank:
            return []
        if self.framing.square is not None and not self.framing.crop_size:
            faces = self._by_landmarks_alone(photo, is_crop)
        elif is_crop or self.framing.has_crop_size(photo.size):
            faces = [self._whole(photo)]
        else:
            faces = self._as_crop_or_photo(photo)
        return sorted(faces, key=lambda face: -face.box[2] * face.box[3])

    @cached_property
    def _template(self) -> Template:
        return Template(self.examples)

    def _as_crop_or_photo(self, photo: Photo) -> list[FoundFace]:
        if not self.framing.could_be_crop(photo.size):
            return self._search(photo)
        likeness = self._template.likeness(photo.grey)
        is_shaped, is_like = self.framing.has_crop_shape(photo.size), likeness >= MIN_FACE_LIKENESS
        if likeness >= _CROP_LIKENESS or (is_shaped and is_like and max(photo.size) < SMALL_IMAGE):
            return [self._whole(photo)]
        faces = self._search(photo)
        likenesses = (self._template.likeness(face.pixels) for face in faces if face.is_certain)
        if (is_shaped or is_like) and max(likenesses, default=-1) < likeness + _BETTER_LIKENESS:
            return [self._whole(photo)]
        return faces

    def _by_landmarks_alone(self, photo: Photo, is_crop: bool) -> list[FoundFace]:
        """A learned gallery of whole photos has no crops of its own to compare an image with."""
        faces = [] if is_crop else self._search(photo)
        if any(face.is_certain for face in faces):
            return faces
        filling, box = yunet.detect_in_crop(photo), (0, 0, *photo.size)
        if filling and (is_crop or filling.score >= yunet.MIN_FACE_SCORE):
            return [replace(self.framing.in_square(photo, filling.square, box), is_crop=True)]
        return [self._whole(photo)] if is_crop else faces

    def _whole(self, photo: Photo) -> FoundFace:
        face = self.framing.whole(photo)
        if self.framing.square is None:
            return face
        square = composed(whole_frame(photo.size), self.framing.square)
        if (own := yunet.detect_in_crop(photo)) and own.score >= _OWN_LANDMARKS_SCORE:
            square = own.square
        return replace(face, chip=chip_in(photo, square), surroundings=None)

    def _search(self, photo: Photo) -> list[FoundFace]:
        if self.framing.square is None and not is_present(YUNET):
            return self._by_cascade(photo)
        return [
            replace(self._framed(photo, face), is_certain=face.score >= yunet.MIN_FACE_SCORE)
            for face in yunet.detect(photo)
            if face.score >= yunet.MIN_FACE_SCORE
            or (face.score >= _UNCERTAIN_SCORE and width_of(face.outline) >= _UNCERTAIN_WIDTH)
        ]

    def _framed(self, photo: Photo, face: yunet.Detection) -> FoundFace:
        box = box_of(face.outline, face.aspect, photo.size)
        if self.framing.square is not None:
            return self.framing.in_square(photo, face.square, box)
        small, scale = photo.reduced
        place = self._template.near(small, scale * composed(face.square, yunet.SQUARE_IN_CHIP))
        return self.framing.in_frame(small, place.frame, box)

    def _by_cascade(self, photo: Photo) -> list[FoundFace]:
        (small, scale), faces = photo.reduced, []
        for place in self._template.find_faces(small):
            box = box_of(place.frame / scale, self.framing.aspect, photo.size)
            face = self.framing.in_frame(small, place.frame, box)
            faces.append(replace(face, is_certain=place.is_certain))
        return faces
