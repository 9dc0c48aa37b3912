"""What to write in the place of the functions that are not read."""

from stoichjax.models.desolve.limits import Refusal

WITH_EFFECTS = frozenset({"source", "sys.source", "load", "eval", "evalq", "assign", "list2env", "attach", "detach"})
"""These can change any variable."""

_ADVICE = {
    ("while", "repeat"): "Write a `for` loop of a fixed length.",
    ("lagvalue", "lagderiv", "dede"): "A delay is not solved. Write a chain of stages in its place.",
    ("rnorm", "runif", "rlnorm", "rpois", "rbinom", "rgamma", "rexp", "rbeta", "sample", "jitter"): (
        "Random numbers are not drawn. Write the numbers out; for noise in time, set process.STATE."
    ),
    ("read.csv", "read.csv2", "read.table", "read.delim", "readRDS", "read_csv", "read_excel", "scan", "data"): (
        "No other file is opened. Paste the numbers in, as dput() prints them, or give a series with --input."
    ),
    ("source", "sys.source", "load"): (
        "No other file is opened, and it could change any variable. Paste in what the model needs, or move this line "
        "above the model and its values."
    ),
    ("eval", "evalq", "parse", "get", "assign", "list2env", "attach", "detach", "do.call"): (
        "Name the variables directly, as within with(as.list(parms), ...)."
    ),
    ("splinefun", "spline", "smooth.spline", "loess", "predict"): "Write approxfun().",
    ("which", "which.min", "which.max", "sort", "order"): "Write min(), max() or ifelse().",
    ("stop", "stopifnot"): "Remove this check. A line `# stoichjax: domain NAME` refuses starts at which NAME < 0.",
    ("is.na", "is.nan", "is.finite", "is.infinite"): "Test the divisor, as in ifelse(A > 0, N / A, 0).",
    ("uniroot", "optimize", "optim", "solve", "integrate"): "Write the solution as a formula.",
    ("trunc", "as.integer", "signif"): "Write floor(), or leave it out.",
}


def unknown_function(name: str) -> Refusal:
    advice = next((text for names, text in _ADVICE.items() if name in names), None)
    advice = advice or "Define it in the script, from arithmetic and the functions that docs/guide/desolve.md lists."
    shown = f"{name}()" if name[:1].isalpha() and name not in ("while", "repeat") else f"`{name}`"
    return Refusal(f"{shown} is not read. {advice}", has_effects=name in WITH_EFFECTS)
