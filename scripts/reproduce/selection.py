"""Experiments 1 and 8: one dimension, where equilibria are a potential's critical points."""

import numpy as np
from matplotlib.figure import Figure

from mfg_tf.learning.training.loop import training_iterations
from mfg_tf.views.figures import panels
from scripts.running import begin

_SHOWN = (2, 3, 5, 10, 15)


def potentials() -> Figure:
    """the potential β² + G(β) and its critical points"""
    figure, (left, middle, right) = panels(3, width=4)
    beta, x0 = np.linspace(-1, 1, 200_001), -0.38374671064990407
    curves = [
        (left, f"κ = {kappa}", beta**2 + np.sin(kappa * beta) / kappa) for kappa in range(2, 11)
    ]
    curves.append((right, "selection", beta**2 + np.sin(10 * (beta - x0)) / 10 - 2 * x0 * beta))
    for axes, label, potential in curves:
        slope = np.gradient(potential, beta)
        critical = np.flatnonzero(np.diff(slope > 0))
        (line,) = axes.plot(beta[::200], potential[::200], label=label, linewidth=1)
        axes.plot(beta[critical], potential[critical], "o", color=line.get_color(), markersize=4)
        if axes is left:
            middle.plot(beta[::200], slope[::200], linewidth=1)
        print(
            f"  {label}: critical points {beta[critical].round(4)}, "
            f"least at {beta[potential.argmin()]:.4f}"
        )
    middle.axhline(0, color="k", linewidth=0.5)
    left.set(xlabel="β", title="potential, g = cos(κ m)")
    middle.set(xlabel="β", title="its slope 2β + g(β)")
    right.set(xlabel="β", title="the selection game", xlim=(-0.8, 0.3), ylim=(-0.3, 0.2))
    left.legend(frameon=False, fontsize="x-small", ncols=3)
    return figure


def histograms() -> Figure:
    """selection at ε = 0.2, under the tilted law"""
    figure, axes = panels(len(_SHOWN), 3, width=2.3)
    figure.set_figheight(6)
    for row, rate in enumerate((4, 1.5, 1)):
        records = [
            record
            for _, record in training_iterations(
                *begin("paper/selection", {"averaging_rate": rate})
            )
        ]
        for panel, number in zip(axes[row * len(_SHOWN) :], _SHOWN, strict=False):
            record = records[number - 1]
            panel.hist(record.terminal_quantiles, np.linspace(-0.9, 0.5, 36), density=True)
            panel.axvline(-0.5144, color="C3", linewidth=1)
            panel.set_title(
                f"ϖ = {rate}, n = {number}, ESS {record.effective_sample_size:.0f}",
                fontsize="small",
            )
            print(
                f"  {panel.get_title()}: mean {np.mean(record.terminal_quantiles):.3f} "
                f"± {np.std(record.terminal_quantiles):.3f}"
            )
    figure.supxlabel("terminal mean; red: the potential's minimum")
    return figure
