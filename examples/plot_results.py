"""Draw a plot of your own from a stored benchmark; this one is the README's.

python examples/plot_results.py results/paper-confounded regret.png
"""

import sys

import matplotlib.pyplot as plt
from scipy import stats

from popbias_gym import Results

COLOURS = {
    "popularity": "#E69F00",
    "oblivious": "#009E73",
    "qp": "#0072B2",
    "dynamic-qp": "#D55E00",
}

folder, picture = sys.argv[1:]
curves = Results.load(folder).curves.query("scenario == 'confounded'")

figure, axes = plt.subplots(figsize=(7, 3.6), layout="constrained")
for ranker, colour in COLOURS.items():
    regret = curves[curves.ranker == ranker].groupby("round").regret
    mean, reach = regret.mean(), regret.sem() * stats.t.ppf(0.975, regret.count() - 1)
    axes.plot(mean, color=colour, label=ranker)
    axes.fill_between(mean.index, mean - reach, mean + reach, color=colour, alpha=0.15, linewidth=0)
    print(f"{ranker}: {mean.iloc[-1]:.1f}")
axes.set(xlabel="Round", ylabel="Regret: utility that users lost", xlim=0, ylim=(0, 1200))
axes.spines[["top", "right"]].set_visible(False)
figure.legend(loc="outside right upper", frameon=False)
figure.savefig(picture, dpi=120)
