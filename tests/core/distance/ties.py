def near_ties(random, centers, rows):
    """Rows beside the plane halfway between two centers, from a hair to a tenth of the way off."""
    first, second = centers[random.integers(len(centers), size=(2, rows))]
    shares = 0.5 + random.choice([-1, 1], (rows, 1)) * 10.0 ** random.uniform(-11, -1, (rows, 1))
    return first + shares * (second - first)
