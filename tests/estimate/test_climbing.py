"""The loop that a pool, its many sets and a wide ellipsoid all climb by."""

import numpy as np

from fasttrunc._estimate.climbing import CLIMBED, FELL, Climbers


class Coins(Climbers):
    """The log odds of some coins, with these shares of heads. From far away, plain Newton steps diverge."""

    def __init__(self, heads, start):
        self.heads, self.at = np.array(heads), np.array(start)
        self.information, self.step = self.variance(slice(None)), np.zeros(len(heads))

    def variance(self, which):
        return 1 / (2 + 2 * np.cosh(self.at[which]))

    def aim(self, which, renew):
        self.information[which[renew]] = self.variance(which[renew])
        score = self.heads[which] - 1 / (1 + np.exp(-self.at[which]))
        self.step[which] = score / self.information[which]
        return score * self.step[which]

    def move(self, which, share):
        before, after = self.at[which], self.at[which] + share * self.step[which]
        gained = self.heads[which] * (after - before) >= np.logaddexp(0, after) - np.logaddexp(0, before)
        self.at[which[gained]] = after[gained]
        return np.where(gained, CLIMBED, FELL)


def test_each_set_reaches_its_own_maximum_whatever_the_others_do():
    coins = Coins([0.5, 0.4, 0.7, np.nan, 0.3], [0.0, 8.0, -6.0, 0.0, 1.0])
    arrived = coins.ascend(np.full(5, 1e-12))
    assert arrived.tolist() == [True, True, True, False, True]
    np.testing.assert_allclose(coins.at[arrived], np.log(coins.heads / (1 - coins.heads))[arrived], atol=1e-4)
