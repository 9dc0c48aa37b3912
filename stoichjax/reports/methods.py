"""The methods paragraph, which names only what this report did, and how to repeat it."""

from collections.abc import Iterator

from stoichjax.analysis.forecast.validation import TITLES
from stoichjax.analysis.thresholds.result import Thresholds
from stoichjax.inference.bayes.posterior import Posterior
from stoichjax.inference.fit_result import Fit
from stoichjax.inference.study.study import outline_of
from stoichjax.numerics.steppers.choice import chosen_stepper
from stoichjax.reports.blocks import Block, Code, Heading, Items, Text
from stoichjax.reports.findings import Findings
from stoichjax.reports.wording import listed

# A reference is listed if the paragraph cites its key.
_REFERENCES = {
    "Chaloner and Verdinelli 1995": "Chaloner K, Verdinelli I (1995). Bayesian experimental design: a review. "
    "Statistical Science 10, 273-304.",
    "Cornuet et al. 2012": "Cornuet J-M, Marin J-M, Mira A, Robert CP (2012). Adaptive multiple importance sampling. "
    "Scandinavian Journal of Statistics 39, 798-812.",
    "Dunn and Smyth 1996": "Dunn PK, Smyth GK (1996). Randomized quantile residuals. Journal of Computational and "
    "Graphical Statistics 5, 236-244.",
    "Hoffman and Gelman 2014": "Hoffman MD, Gelman A (2014). The No-U-Turn Sampler: adaptively setting path lengths "
    "in Hamiltonian Monte Carlo. Journal of Machine Learning Research 15, 1593-1623.",
    "Keller 1977": "Keller HB (1977). Numerical solution of bifurcation and nonlinear eigenvalue problems. In "
    "Rabinowitz PH (ed.), Applications of Bifurcation Theory, 359-384. Academic Press.",
    "Raue et al. 2009": "Raue A, Kreutz C, Maiwald T, Bachmann J, Schilling M, Klingmüller U, Timmer J (2009). "
    "Structural and practical identifiability analysis of partially observed dynamical models by exploiting the "
    "profile likelihood. Bioinformatics 25, 1923-1929.",
    "Tsitouras 2011": "Tsitouras C (2011). Runge-Kutta pairs of order 5(4) satisfying only the first column "
    "simplifying assumption. Computers & Mathematics with Applications 62, 770-775.",
    "Vehtari et al. 2021": "Vehtari A, Gelman A, Simpson D, Carpenter B, Bürkner P-C (2021). Rank-normalization, "
    "folding, and localization: an improved R-hat for assessing convergence of MCMC. Bayesian Analysis 16, 667-718.",
}


def methods_section(found: Findings) -> Iterator[Block]:
    settings = found._settings
    paragraph = " ".join(_sentences(found))
    if paragraph:
        yield Text(paragraph)
    if cited := [reference for key, reference in _REFERENCES.items() if key in paragraph]:
        yield Heading("References")
        yield Items(cited)

    yield Heading("To repeat this report")
    if settings["from_python"]:
        yield Text('It was made in Python. Save its fit with report.fit.save("fit.nc"), and run:')
    else:
        yield Text("Run this in the same folder, with the same files:")
    yield Code(settings["command"])
    seeds = f"The seed of the random numbers was {settings['seed']}"
    if found.fit is not None and (own := found.fit._settings.get("seed")) not in (None, settings["seed"]):
        seeds += f", and that of the fit was {own}"
    versions = ", ".join(f"{name} {version}" for name, version in settings["versions"].items())
    yield Text(f"{seeds}. The versions were {versions}.")


def _sentences(found: Findings) -> Iterator[str]:
    if found.fit is None:
        return
    yield from _estimation(found.fit, found._settings["versions"]["stoichjax"])
    if (validation := found.validation) is not None:
        withheld = listed(f"the {TITLES[split]}" for split in validation.splits)
        yield (
            f"To test the model, we estimated it again without {withheld} and scored its forecasts of them by their "
            "log density, beside noise around a constant and a first-order autoregression."
        )
    if isinstance(found.fit, Fit) and any(part is not None for part in (found.thresholds, found.risk, found.design)):
        yield (
            "Uncertainty was carried forward by draws from the normal approximation at the optimum, corrected by "
            "adaptive importance sampling (Cornuet et al. 2012)."
        )
    if found.thresholds is not None:
        yield from _tipping_points(found.thresholds)
    if (risk := found.risk) is not None:
        yield f"The risk is the share of {risk.runs:,} simulated jars of each treatment, over the parameters' draws."
    if found.design is not None:
        yield (
            "Further experiments were ranked by the expected fall in the target's standard deviation, from their "
            f"Fisher information averaged over {found.design.draws} draws (Chaloner and Verdinelli 1995)."
        )


def _estimation(fit: Fit | Posterior, version: str) -> Iterator[str]:
    study = fit.study
    options = study._options
    noise = listed(f"{one.kind} for {one.name}" for one in outline_of(study).channels)
    yield (
        f"We analysed {study.observations:,} measurements in {len(study.data.series_names)} series with the model "
        f"{study.model.name} in stoichjax {version}. The measurement noise was {noise}."
    )
    if options.process:
        yield (
            f"Environmental noise acted on {listed(options.process)}, and the likelihood was approximated by a "
            "Gaussian filter."
        )
    elif (stepper := chosen_stepper(options.solver)) is None:
        yield (
            "The equations were solved by an adaptive Runge-Kutta method (Tsitouras 2011), and by a Rosenbrock method "
            "wherever they were stiff."
        )
    else:
        yield f"The equations were solved by the method {stepper.name}."
    if isinstance(fit, Posterior):
        chains, draws, _ = fit._samples.shape
        yield (
            "We sampled the posterior, under the priors in the table of estimates, with the No-U-Turn Sampler "
            f"(Hoffman and Gelman 2014) in {chains} chains of {draws:,} draws, and checked them by R-hat and the "
            f"effective sample size (Vehtari et al. 2021). There were {fit.divergences} divergent transitions."
        )
        if fit._settings.get("surrogate"):
            yield "Its proposals followed a surrogate of the likelihood, and were accepted by the likelihood itself."
    else:
        yield "The likelihood was maximised by local searches from many starts."
        if fit.effects:
            yield "Values that belong to single jars or segments were integrated out by Laplace's method."
        by_curvature = [name for name, one in fit.parameters.items() if one.method != "profile"]
        if len(by_curvature) == len(fit.parameters):
            yield "The 95% intervals come from the curvature of the likelihood."
        else:
            others = f", but those of {listed(by_curvature)} from its curvature" if by_curvature else ""
            yield f"The 95% intervals come from profiles of the likelihood (Raue et al. 2009){others}."
            if options.process:
                yield "The profile intervals were widened by a first-order correction for the estimated noise."
    yield "The fit was checked with quantile residuals (Dunn and Smyth 1996)."


def _tipping_points(result: Thresholds) -> Iterator[str]:
    ranges = listed(f"{name} from {low:g} to {high:g}" for name, (low, high) in result.ranges.items())
    if len(result.ranges) == 1:
        kinds = "cycles" if result.model.depends_on_time else "equilibria" + " and cycles" * result.cycles
        yield (
            f"Bifurcations of {kinds} were located for {ranges} by pseudo-arclength continuation (Keller 1977), in "
            f"each of {result.draws:,} draws."
        )
    yield f"Regimes were found for {ranges} by running the model from the fitted start until it settled."
