"""The random choices from which a scenario is drawn, and the writing of its data files."""

import random


class Dice(random.Random):
    """A seeded source of choices. It writes the scenario's data files into `folder`."""

    def __init__(self, seed, folder):
        super().__init__(seed)
        self.folder = folder
        self.encoding = self.choice([None, None, None, "cp1250"])

    def chance(self, probability):
        return self.random() < probability

    def some(self, probability, **choices):
        """Draws each key with this probability, and gives the key one of its listed values."""
        return {
            key: self.choice(values) for key, values in choices.items() if self.chance(probability)
        }

    def one(self, **choices):
        """Draws exactly one of the keys, and gives the key one of its listed values."""
        key = self.choice(list(choices))
        return {key: self.choice(choices[key])}

    def time_s(self, earliest_s, latest_s):
        """Draws a time, in whole tenths of a second."""
        return round(self.uniform(earliest_s, latest_s), 1)

    def write(self, name, rows):
        """Writes rows of cells as a CSV file. Returns the name for the scenario's file key."""
        lines = (",".join(map(str, row)) + "\n" for row in rows)
        (self.folder / name).write_text("".join(lines), encoding=self.encoding or "utf-8")
        return name
