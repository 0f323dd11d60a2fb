"""The speed of identification, against dlib and against the two networks with nothing around."""

import importlib.util
from pathlib import Path

import cv2
import dlib
import numpy as np

from benchmarks.harness import Page, timed
from benchmarks.peers.everyday import lfw, whole_gallery
from benchmarks.problems import photos
from facerec import Gallery
from facerec.evaluation import split
from facerec.find.photo import SearchedPhoto
from facerec.images import resized
from facerec.models import SFACE, YUNET, models_folder
from facerec.networks import serial_opencv
from imaging.files.picture import Array


def run(page: Page) -> None:
    package = importlib.util.find_spec("face_recognition_models")  # importing it needs setuptools
    folder = Path(package.origin).parent / "models"
    resnet = dlib.face_recognition_model_v1(
        str(folder / "dlib_face_recognition_resnet_model_v1.dat")
    )
    landmarks = dlib.shape_predictor(str(folder / "shape_predictor_5_face_landmarks.dat"))
    page.say("# The speed of identification")
    whole_photos(page, resnet, landmarks)
    if not page.quick:
        crops(page, resnet)


def whole_photos(page: Page, resnet: object, landmarks: object) -> None:
    hog, gallery, rows = dlib.get_frontal_face_detector(), whole_gallery(), []
    yunet = cv2.FaceDetectorYN.create(str(models_folder() / YUNET.name), "", (250, 250), 0.8)
    sface = cv2.dnn.readNetFromONNX(str(models_folder() / SFACE.name))

    def by_dlib(images: list[Array]) -> None:
        for image in images:
            for box in hog(image, 1):
                resnet.compute_face_descriptor(image, landmarks(image, box))

    def by_bare_networks(images: list[Array]) -> None:
        chip = np.zeros((1, 3, 112, 112), np.float32)
        for image in images:
            found = yunet.detect(cv2.cvtColor(image, cv2.COLOR_RGB2BGR))[1]
            for _ in () if found is None else found:
                sface.setInput(chip, "data")
                sface.forward()

    for name, indices in zip(("Enrolled people", "Strangers"), lfw()[1:], strict=True):
        images = [
            SearchedPhoto(photos("lfw")[i].pixels).colour for i in indices[:: page.pick(8, 80)]
        ]
        rounds = []
        for _ in range(page.pick(3, 1)):  # in turn, so that the machine's drift falls on all alike
            with serial_opencv():
                bare = timed(by_bare_networks, images)[1]
            rounds.append(
                [bare, *(timed(gallery.identify_all, images, n_jobs=n)[1] for n in (1, -1))]
            )
        bare, one, every = np.min(rounds, axis=0)
        theirs = timed(by_dlib, images)[1]
        times = [1000 * seconds / len(images) for seconds in (one, every, bare, theirs)]
        ratios = (
            page.check(f"{name}, over the bare networks", one / bare, 1.2, 2, at_most=True),
            theirs / one,
            page.check(f"{name}, against dlib", theirs / every, 5),
        )
        rows.append([name, *times, *ratios])
    page.say("## Whole photos")
    header = ["LFW photos", "One thread, ms", "All threads, ms", "Bare networks, ms", "dlib, ms"]
    page.table([*header, "One thread ÷ bare", "dlib ÷ one thread", "dlib ÷ all threads"], rows)
    page.say(
        "Times are for a photo, in a batch given to `identify_all`. The bare networks are YuNet"
        " once per photo and SFace once per face, on one thread. dlib is its HOG detector with one"
        " upsampling, its five landmarks and its ResNet, as `face_recognition` calls them."
    )


def crops(page: Page, resnet: object) -> None:
    rows, tries = [], 3
    for database, protocol in [("yaleb", "half"), ("ar", "days")]:
        faces = photos(database)
        known, others = split(faces, protocol, database, np.random.default_rng(0))
        gallery = Gallery.from_images(
            [faces[i].pixels for i in known], [faces[i].label for i in known], features="gradient"
        )
        probes = [faces[i].pixels for i in others]
        ours = 1000 * timed(gallery.identify, probes, repeats=tries)[1] / len(probes)
        chips = [np.dstack([resized(probe, (150, 150))] * 3) for probe in probes[:20]]
        theirs = 1000 * timed(resnet.compute_face_descriptor, chips, repeats=tries)[1] / len(chips)
        rows.append(
            [f"{database} {protocol}", ours, theirs, page.check(protocol, theirs / ours, 20)]
        )
    page.say("## Aligned crops")
    page.table(["Protocol", "`identify`, ms per probe", "dlib, ms per face", "Times as fast"], rows)
    page.say(
        "dlib's time is its ResNet's alone, on a batch of 20 ready-made chips. Ours includes the"
        " few probes of low confidence that are then aligned, which are more on AR."
    )
