"""What a job tells of its progress."""

from diffchain.spec.keys import Values


class Watch:
    """Hears of a job's progress and ignores it. The command line's subclass shows it."""

    def stage(self, caption: str) -> None:
        """The job has begun the work that `caption` describes."""

    def count(self, caption: str, done: int, total: int) -> None:
        """So many of the points of that work are done."""

    def step(self, step: int, value: float, parameters: Values) -> None:
        """The best design so far, after an evaluation. The names carry their units."""
