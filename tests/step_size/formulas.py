"""The learner as the manual states it, in float64 NumPy, for leaves that all move."""

import numpy as np

from tests import reference

MATRIX, EMBEDDING, HEAD, VECTOR, TREE = range(5)
EPSILON, LATE_GAIN = 1e-10, 0.75


def norm(leaves):
    return np.sqrt(sum(np.sum(leaf**2) for leaf in leaves))


class Learner:
    def __init__(self, start, kinds, total_steps=None, has_units=False):
        self.start, self.kinds = start, np.array(kinds)
        self.total_steps, self.has_units = total_steps, has_units
        self.theta = np.full(5, 2 * np.log(2 / EPSILON) + 2)
        self.s_squared, self.q = np.full(5, 4.0), np.zeros(5)
        self.usual, self.mean, self.n = np.zeros(5), -np.ones(5), np.zeros(5)
        self.largest, self.carried = np.zeros(5), np.zeros(5)
        self.unit = self.largest_grad = self.largest_updates = self.done = 0
        self.usual_grad, self.rates = 0, np.full(len(start), 1e-5)

    def bets(self, cap):
        """Returns them as they are, and within their limits."""
        sums = self.theta, self.s_squared, self.q
        free = EPSILON * np.array([*map(reference.offset, *sums)])
        tree = min(free[TREE], (cap / 1e-5) ** 0.25)
        most = min(10**0.5 * tree, (cap / 1e-5) ** 0.5 / tree)
        return free, np.clip(free, tree, most)

    def decay(self):
        if self.total_steps is None:
            return (1 + self.done / 100) ** -0.5
        return max(1 - self.done / self.total_steps, 0)

    def weights(self, alike):
        """Returns ‖x‖ for the optimism, and the share of the rise that counts in it."""
        scales = [min(norm([x]), 3 * norm([x - x.mean()])) for x in self.start]
        start, rise = norm(np.array(scales)[alike]), norm(self.rises[alike])
        by_length = rise**2 / (2 * start**2) - 1 if start else 1
        share = min(max(by_length, (250 / (self.total_steps or 5000)) ** 4), 1)
        return np.sqrt(start**2 + 10 * share * rise**2), share

    def vote(self, kind, ratio):
        """Returns z for a slope that is `ratio` times the usual one."""
        if ratio < 0:
            net = ratio + self.carried[kind]
            ratio, self.carried[kind] = min(net, 0), max(net, 0)
        elif ratio > 10:
            self.carried[kind] = min(self.carried[kind] + ratio - 10, self.done / 4)
        return np.clip(ratio, -2, 2)

    def step(self, x, grads, updates, given=None, cap=np.inf):
        """Returns d_t and each leaf's rate."""
        offsets = [now - then for now, then in zip(x, self.start, strict=True)]
        lengths = np.array([norm([u]) for u in updates])
        unit = 1
        if self.has_units:
            unit = max(self.unit, *(np.sqrt(np.mean(u**2)) for u in updates))
        if self.n[TREE] == 0:
            self.unit = unit
            self.rises = np.array([norm([x]) for x in offsets])
        self.largest_grad = max(self.largest_grad, norm(grads))
        self.largest_updates = np.maximum(self.largest_updates, lengths)
        usual = self.usual_grad or norm(grads)
        seen, mixing = min(norm(grads), 2 * usual), 16 / (self.done + 16)
        self.usual_grad = np.sqrt((1 - mixing) * usual**2 + mixing * seen**2)
        urge = self.usual_grad / self.largest_grad
        reaches = np.maximum(lengths, min(urge, 0.5) * self.largest_updates)

        decay = self.decay() if given is None else given
        pace = decay / max(decay, self.decay(), 1e-300)
        first_gain = min((self.total_steps or 300) ** -0.5, 0.15)
        free, bets = self.bets(cap * unit)
        most = 0.7 / np.sqrt(1 + self.done / 500)
        probe = max(np.sqrt(np.mean(leaf**2)) / 32 for leaf in self.start)
        is_probing = min(self.rates) * unit < np.clip(probe, 0.003, 0.03)
        has_moved = norm(offsets) > 0
        ell = 2 * np.log(free / bets) * has_moved
        for kind in {*self.kinds, TREE} if has_moved else ():
            own = np.flatnonzero((self.kinds == kind) | (kind == TREE))
            slope = sum(np.vdot(grads[i], offsets[i]) for i in own)
            usual = self.usual[kind] or abs(slope)
            self.usual[kind] = usual + (min(abs(slope), 10 * usual) - usual) / 20
            vote = self.vote(kind, slope / self.usual[kind])
            self.mean[kind] += (vote - self.mean[kind]) / 10

            alike = self.kinds == (kind if kind < VECTOR else self.kinds.min())
            walk = 1e-5 * bets[kind] ** 4 * np.linalg.norm(lengths[alike]) / unit
            walk *= np.sqrt(self.total_steps or 5000)
            weights, share = self.weights(alike)
            shortfall = np.log(0.5 * weights / walk)
            optimism = np.clip(0.35 * shortfall, 0.35 * share - 0.5, most)
            if self.carried[kind] and self.n[kind]:
                optimism = min(optimism, 0)
            offset = norm([offsets[i] for i in own])
            is_stalled = self.done * norm([(self.rates * lengths)[own]]) < offset / 2
            hold = 1 + is_stalled - optimism
            vote -= optimism + hold * np.clip(self.mean[kind], 0, 1) ** 2
            self.largest[kind] = max(self.largest[kind], self.usual[kind])
            if self.n[kind] == 0:
                vote *= min(20 * abs(slope) / self.largest[kind], 1)
            if norm([(self.rates * reaches)[own]]) >= offset / 2 and not is_probing:
                vote = abs(vote)
            ell[kind] += pace * vote / (1 / first_gain + self.n[kind] / LATE_GAIN)
            self.n[kind] += self.mean[kind] > optimism and not is_stalled

        ell = np.clip(ell, -1, 1)
        self.theta, self.s_squared = self.theta - ell, self.s_squared + ell**2
        self.q, self.done = self.q + ell**2 / self.s_squared, self.done + 1
        _, bets = self.bets(cap * unit)
        self.rates = 1e-5 * (bets[self.kinds] * bets[TREE]) ** 2 / unit
        return decay, self.rates
