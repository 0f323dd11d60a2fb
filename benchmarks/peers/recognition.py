"""Every face protocol."""

from benchmarks.harness import Page
from benchmarks.problems import evaluated
from facerec.options import Query, Training


class _AsFolder(Training):
    """The options as `facerec train` applies them to a folder, where `auto` takes the networks."""

    def for_database(self, name: str | None) -> Training:
        return self


_FULL = Training(size=(84, 96))
# Database, protocol, the target, and the rest of the experiment.
_DEFAULTS = [
    ("yaleb", "half", 99.8, {"repeats": 2}),
    ("yaleb", "extreme", 85, {}),
    ("ar", "half", 99, {"repeats": 2}),
    ("ar", "days", 98, {}),
    ("ar", "sunglasses", 99.5, {}),
    ("ar", "scarf", 98, {}),
    ("ar", "disguises", 95, {}),
    ("yaleb", "subsets", 99, {"corrupt": 0.8, "training": _FULL}),
    ("yaleb", "subsets", 70, {"corrupt": 0.9, "training": _FULL}),
    ("yaleb", "subsets", 98, {"block": 0.5, "training": _FULL}),
    ("yaleb", "subsets", 80, {"block": 0.7, "training": _FULL}),
    ("orl", "half", 96, {"repeats": 5}),
    ("yalea", "half", 97, {"repeats": 3}),
    ("yalea", "half", 94, {"repeats": 3, "misalign": 0.1}),
]
_FOLDERS = [
    ("yaleb", "extreme", 85, {"training": _AsFolder(), "every": 2}),
    ("ar", "days", 98, {"training": _AsFolder()}),
    ("ar", "sunglasses", 99.5, {"training": _AsFolder()}),
    ("ar", "scarf", 98, {"training": _AsFolder()}),
    ("yaleb", "subsets", 96, {"corrupt": 0.8, "training": _AsFolder((84, 96)), "every": 2}),
    ("yaleb", "subsets", 96, {"block": 0.5, "training": _AsFolder((84, 96)), "every": 2}),
]
_LEARNED = [
    ("ar", "disguises", 99, {"training": Training(features="learned")}),
    ("yaleb", "extreme", 96, {"training": Training(features="learned")}),
]
_PLAIN, _CAB = (
    {"query": Query(occlusion="none"), "repeats": 3},
    {"query": Query(occlusion="cab"), "every": 2},
)
_PIXELS = [
    ("yaleb", "half", 97.9, _PLAIN | {"training": Training(None, 1 / 4, "pixels")}),
    ("ar", "half", 97, _PLAIN | {"training": Training((60, 80), None, "pixels")}),
    (
        "yaleb",
        "subsets",
        90,
        _CAB | {"corrupt": 0.7, "training": Training((84, 96), None, "pixels")},
    ),
    ("yaleb", "subsets", 90, _CAB | {"block": 0.4, "training": Training((84, 96), None, "pixels")}),
    ("ar", "sunglasses", 85, _CAB | {"training": Training(features="pixels")}),
]


def run(page: Page) -> None:
    page.say("# Face recognition")
    page.say(
        "Each row is what `facerec evaluate` reports, in percent. Rank 1 counts the probes whose"
        " nearest person is right; they are named only if the confidence is high enough too."
        " [The protocols](../databases.md#protocols) are the published ones. The"
        " defaults were chosen on these same databases, so expect less on your own photos."
        " Nothing tells the gallery that a probe is a crop. Yale A's photos are searched by YuNet."
    )
    page.say("## With `--db`, which takes gradients")
    accuracy(page, page.pick(_DEFAULTS, _DEFAULTS[4:5]))
    if not page.quick:
        page.say("## As a folder of crops, with the networks installed")
        accuracy(page, _FOLDERS)
        page.say("## With `--features learned`")
        accuracy(page, _LEARNED)
    page.say("## The papers' pipeline: `--features pixels`")
    accuracy(page, page.pick(_PIXELS, _PIXELS[:1]))
    strangers(page)


def accuracy(page: Page, experiments: list) -> None:
    rows = []
    for database, protocol, target, options in experiments:
        record = evaluated(
            database, protocol, **options | page.pick({}, {"repeats": 1, "every": 10})
        )
        flags = [
            f"--{key} {options[key]}" for key in ("corrupt", "block", "misalign") if key in options
        ]
        flags += [f"--occlusion {record['occlusion']}"] * ("query" in options)
        size = "{}×{}".format(*record["size"])
        runs = f"{record['repeats']} × {record['probes']}"
        spread = f" ± {record['accuracy_std']:.1f}" * (record["repeats"] > 1)
        score = (
            page.check(" ".join([database, protocol, *flags]), record["accuracy"], target) + spread
        )
        named, title = f"{record['named_right']:.1f}", " ".join([protocol, *flags])
        rows.append([database, title, size, runs, score, named, record["ms_per_probe"]])
    header = ["Database", "Protocol", "Size", "Runs × probes", "Rank 1", "Named", "ms per probe"]
    page.table(header, rows)


def strangers(page: Page) -> None:
    rows = []
    runs = [("orl", 5, Training()), ("ar", 2, Training()), ("yaleb", 2, Training())]
    for database, repeats, training in page.pick([*runs, ("ar", 1, _AsFolder())], runs[:1]):
        repeats, every = page.pick((repeats, 1), (1, 3))
        record = evaluated(database, "strangers", training=training, repeats=repeats, every=every)
        strict = page.check(f"{database} at 1%", record["accuracy"], 94 * (database == "ar"))
        passed = page.check(f"{database}, strangers", record["strangers_named"], 3, at_most=True)
        named = page.check(f"{database}, named right", record["named_right"], 85)
        title = f"{database}, as a folder" if isinstance(training, _AsFolder) else database
        rows.append([title, repeats, passed, named, strict])
    page.say("## Strangers")
    page.table(
        ["Database", "Runs", "Strangers named", "Others named right", "Right, if 1% may pass"], rows
    )
    page.say("The middle columns are at the default threshold.")
