"""The listener to which a job reports its progress."""

from diffchain.spec.keys import Values


class Watch:
    """A listener to a job's progress that ignores it. The command line's subclass shows it."""

    def stage(self, caption: str) -> None:
        """The job has begun the work that `caption` describes."""

    def detail(self, words: str) -> None:
        """The job has come as far in its stage as these words say."""

    def count(self, done: int, total: int) -> None:
        """The job has solved `done` of the `total` points of a batch in its stage."""

    def step(self, step: int, value: float, parameters: Values) -> None:
        """The best design so far, after an evaluation. The names carry their units."""
