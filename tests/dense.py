"""The estimators' errors by brute force: numerical derivatives and dense hat matrices."""

import numpy as np
import pandas as pd
import patsy
from scipy.special import expit


def regression(x, y, w, binary):
    """Coefficients for each line of ``y``, by Newton's method. It may be complex."""
    beta = np.zeros((*y.shape[:-1], x.shape[1]))
    x, y, w = x[w > 0], y[..., w > 0], w[w > 0]
    for _ in range(7 if binary else 1):
        mean = 1 / (1 + np.exp(-beta @ x.T)) if binary else beta @ x.T
        slope = w * mean * (1 - mean) if binary else w
        information, score = (x.T * slope[..., None, :]) @ x, (w * (y - mean)) @ x
        beta = beta + (np.linalg.inv(information) @ score[..., None])[..., 0]
    return beta


def gradient(function, y, rows):
    """The derivative in each of the ``rows`` of y, by a complex step."""
    found = np.zeros(len(y))
    found[rows] = function(y + 1e-20j * np.eye(len(y))[rows]).imag / 1e-20
    return found


class Dense:
    """A model's rows, with its probabilities taken as given and its outcome models redone."""

    def __init__(self, data, model, terms, weights=None, groups=None, split="none"):
        self.rows = rows = data.join(model.nuisance_frame())
        self.x, self.y = np.asarray(patsy.dmatrix(terms, rows)), rows["y"].to_numpy(float)
        self.binary, self.trial = rows["y"].nunique() == 2, rows["in_trial"].to_numpy() == 1
        self.w = rows[weights].to_numpy(float) if weights else np.ones(len(rows))
        self.units = pd.factorize(rows[groups])[0] if groups else np.arange(len(rows))
        self.clustered, everything = groups is not None, np.ones(len(rows), bool)
        self.pairs, self.v = [(everything, everything)], self.w
        if split == "holdout":
            first = rows["fold"].to_numpy() == 0
            self.pairs, self.v = [(first, everything)], self.w * ~first
        elif split != "none":
            fold = rows["fold"].to_numpy()
            self.pairs = [(fold != k, fold == k) for k in range(split)]
        self.v = self.v / self.v[~self.trial].sum()

    def arm(self, arm):
        return self.rows["treat"].to_numpy() == arm

    def chance(self, source, arm):
        treated = self.rows[f"{source}_propensity"].to_numpy()
        return treated if arm else 1 - treated

    def predict(self, y, cell):
        index = sum(
            held * (regression(self.x, y, self.w * (cell & training), self.binary) @ self.x.T)
            for training, held in self.pairs
        )
        return 1 / (1 + np.exp(-index)) if self.binary else index

    def noise(self, y, cell):
        """(I - H)^-½ times the whole cell's residuals, within each unit."""
        x, w, units = self.x[cell], self.w[cell], self.units[cell]
        mean = x @ regression(x, y[cell], w, self.binary)
        variance = expit(mean) * expit(-mean) if self.binary else 1
        residual = y[cell] - (expit(mean) if self.binary else mean)
        z, scale = x * np.sqrt(w * variance)[:, None], np.sqrt(w / variance)
        blocks = (np.eye(len(x)) - z @ np.linalg.pinv(z)) * (units[:, None] == units)
        values, vectors = np.linalg.eigh(blocks)
        noise = np.zeros(len(y))
        noise[cell] = vectors / np.sqrt(values) @ vectors.T @ (scale * residual) / scale
        return noise

    def score(self, y, cell, inverse, prediction=lambda m: m):
        """Σ v prediction(m) over the cohort + Σ v inverse (y - m): value, influence, loadings."""
        own = self.v * ~self.trial

        def value(y):
            mean = self.predict(y, cell)
            return prediction(mean) @ own + (y - mean) @ (self.v * cell * inverse)

        loadings = gradient(value, y, cell)
        predicted, share = prediction(self.predict(y, cell)), np.bincount(self.units, own)
        influence = own * (predicted - own @ predicted) / np.sqrt(1 - share[self.units])
        return value(y), influence + loadings * self.noise(y, cell), loadings

    def trial_mean(self, arm):
        odds = 1 / self.rows["sampling_score"].to_numpy() - 1
        return self.score(self.y, self.trial & self.arm(arm), odds / self.chance("trial", arm))

    def cohort_mean(self, arm):
        return self.score(self.y, ~self.trial & self.arm(arm), 1 / self.chance("cohort", arm))

    def reach(self, arm, sign, gamma):
        """What Dorn, Guo and Kallus's upper bound for sign × Y adds to the AIPW mean."""
        cell, odds = ~self.trial & self.arm(arm), 1 / self.chance("cohort", arm) - 1
        mean = self.predict(self.y, cell)
        if self.binary:  # ρ = min(Γm, 1 - (1 - m)/Γ), for Y or for 1 - Y
            side = (lambda m: m) if sign > 0 else (lambda m: 1 - m)
            high = side(mean) > 1 / (1 + gamma)

            def excess(m):
                return np.where(high, 1 - (1 - side(m)) / gamma, gamma * side(m)) - side(m)

            slope = excess(np.ones(len(mean))) - excess(np.zeros(len(mean)))
            return self.score(self.y, cell, odds * slope, lambda m: ~cell * excess(m))
        residual = sign * (self.y - mean)
        seen = cell & np.any([training for training, _ in self.pairs], axis=0)
        repeated = residual[seen].repeat(self.w[seen].astype(int))
        gap = residual - np.quantile(repeated, gamma / (1 + gamma), method="inverted_cdf")
        excess = gap * np.where(gap > 0, gamma, 1 / gamma) - gap
        return self.score(excess, cell, odds, lambda m: ~cell * m)

    def bound(self, sign, gamma):
        """The lower (-1) or upper (1) bound on the effect, and its influence."""
        control, treated = self.cohort_mean(0), self.cohort_mean(1)
        down, up = self.reach(0, -sign, gamma), self.reach(1, sign, gamma)
        return [treated[k] - control[k] + sign * (up[k] + down[k]) for k in (0, 1)]

    def covariance(self, *influences):
        totals = np.array([np.bincount(self.units, influence) for influence in influences])
        return totals @ totals.T

    def se(self, influence):
        return np.sqrt(self.covariance(influence).item())


def difference(control, treated):
    return [second - first for first, second in zip(control, treated, strict=True)]
