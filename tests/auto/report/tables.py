"""Made-up tables of the sorts that get a chart of their own."""

import numpy as np
import pandas as pd

HOURS = [f"h{hour:02}" for hour in range(24)]
ITEMS = ["price", "speed", "staff", "range", "parking"]


def days(rows=364, seed=0):
    """Bicycles by the hour: two rushes on a workday, and one hump on other days."""
    random, hours = np.random.default_rng(seed), np.arange(24)

    def hump(at, width):
        return np.exp(-(((hours - at) / width) ** 2) / 2)

    is_workday = np.arange(rows) % 7 < 5
    shapes = np.where(
        is_workday[:, None], 400 * hump(8, 1) + 450 * hump(17, 1.5), 250 * hump(14, 3)
    )
    counts = random.poisson((shapes + 20) * random.lognormal(0, 0.12, (rows, 1)))
    is_workday[[5, 7]] ^= True  # A public holiday, and a Saturday that was worked.
    return pd.DataFrame(counts, columns=HOURS).assign(workday=is_workday.astype(int))


def stops(rows=600, seed=0, towns=((60.2, 24.9), (61.5, 23.8), (60.5, 22.3))):
    random = np.random.default_rng(seed)
    town = np.arange(rows) % len(towns)
    lat, lon = (np.array(towns)[town] + random.normal(0, [0.12, 0.25], (rows, 2))).T
    riders = random.normal(100 + 20 * town, 25).round()
    return pd.DataFrame({"lat": lat, "lon": (lon + 180) % 360 - 180, "riders": riders})


def survey(rows=800, seed=0):
    """Five ratings from 1 to 5 that follow one attitude, with weights that follow it too."""
    random = np.random.default_rng(seed)
    mood = random.normal(size=rows)
    answers = (3 + mood[:, None] + random.normal(0, 0.7, (rows, 5))).round().clip(1, 5)
    return pd.DataFrame(answers, columns=ITEMS).assign(
        age=random.normal(45 + 4 * mood, 12),
        region=random.choice(["north", "south", "west"], rows),
        weight=random.lognormal(0.4 * mood, 0.6),
    )
