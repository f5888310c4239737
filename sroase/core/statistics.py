"""Statistics of correlated time series: equilibration detection and the standard error of the mean."""

import numpy as np


def estimate_inefficiency(series: np.ndarray) -> np.ndarray:
    """Return the statistical inefficiency, 1 + 2 tau, of each column of ``series`` (n, M).

    The autocorrelation is summed over Geyer's initial positive sequence, and corrected for the estimated mean.
    """
    from scipy import fft

    n = len(series)
    inefficiencies = np.ones(series.shape[1])
    fft_size = fft.next_fast_len(2 * n, real=True)
    for index in np.flatnonzero(np.ptp(series, axis=0) > 0) if n >= 4 else ():
        column = series[:, index] - series[:, index].mean()
        covariance = fft.irfft(np.abs(fft.rfft(column, fft_size)) ** 2, fft_size)[: n - n % 2]
        pair_sums = (covariance[::2] + covariance[1::2]) / covariance[0]
        window = int(np.argmax(np.append(pair_sums, 0) <= 0))
        inefficiencies[index] = (2 * pair_sums[:window].sum() - 1) / max(1 - 4 * window / n, 0.25)
    return np.clip(inefficiencies, 1, n)


def estimate_standard_error(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the standard error of each column's mean (NaN for one sample), and its statistical inefficiency."""
    inefficiencies = estimate_inefficiency(series)
    if len(series) < 2:
        return inefficiencies * np.nan, inefficiencies
    return np.sqrt(series.var(axis=0, ddof=1) * inefficiencies / len(series)), inefficiencies


def detect_equilibration(series: np.ndarray) -> int:
    """Return the number of initial samples of ``series`` (n, M) to discard, at most n / 2.

    The marginal standard error rule minimizes, for each column, the variance of the remaining samples divided by their
    count. It truncates where the transient reaches the noise level, so the latest truncation point is doubled.
    """
    n = len(series)
    if n < 4:
        return n // 2
    centered = series - series[n // 2 :].mean(axis=0)
    remaining = np.arange(n, n - n // 2 - 1, -1)[:, None]
    sums, squares = (np.cumsum(values[::-1], axis=0)[::-1][: len(remaining)] for values in (centered, centered**2))
    score = (squares / remaining - (sums / remaining) ** 2) / remaining
    # The score of a stationary series is nearly flat, so take the earliest truncation within 10 % of the minimum.
    is_near_minimum = score <= 1.1 * score.min(axis=0) + 1e-24
    return min(2 * int(is_near_minimum.argmax(axis=0).max()) + n // 50, n // 2)
