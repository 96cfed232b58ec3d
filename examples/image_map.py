"""Map a decay time over an image, by a fit for each pixel, and draw it in image_map.png."""

import matplotlib.pyplot as plt
import numpy as np

from optkit import SumOfSquares, minimize_batch

# A disc whose decay time rises from left to right, with a slowly decaying spot, at twelve times.
rows, columns = np.mgrid[-1:1:128j, -1:1:128j]
true_time = np.where(np.hypot(rows + 0.3, columns + 0.3) < 0.2, 160.0, 70 + 30 * columns)
t = 10.0 * np.arange(1, 13)
frames = 1000 * np.exp(-t[:, None, None] / true_time)
frames += np.random.default_rng(0).normal(0, 20, frames.shape)
inside = np.hypot(rows, columns) < 0.95


def residuals(p, t, signal):
    return p[0] * np.exp(-t / p[1]) - signal


def image_of(values):
    image = np.full(inside.shape, np.nan)
    image[inside] = np.where(fits.success, values, np.nan)
    return image


# frames[:, inside] has shape (12, k): the pixels lie along the last axis.
fits = minimize_batch(
    SumOfSquares(residuals),
    [500, 50],
    args=(t[:, None], frames[:, inside]),
    bounds=[(0, None), (1, 1000)],
)
print(fits)

maps = {"Decay time (ms)": fits.x[1], "Its standard error (ms)": np.sqrt(fits.covariance[1, 1])}
figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
for ax, (title, values) in zip(axes, maps.items(), strict=True):
    figure.colorbar(ax.imshow(image_of(values)))
    ax.set(title=title, xticks=[], yticks=[])
figure.savefig("image_map.png", dpi=80)
